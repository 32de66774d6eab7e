import jax
import numpy as np
import pytest
from scipy import stats

import jaxqse as qse


@pytest.mark.parametrize("d", [1, 2, 4, 5])
@pytest.mark.slow
def test_unitaries_have_haars_moments(d):
    U = np.asarray(qse.haar_unitary(jax.random.key(d), d, 200_000))
    np.testing.assert_allclose(U[:99].conj().mT @ U[:99] - np.eye(d), 0, atol=1e-14)
    trace = np.trace(U, axis1=1, axis2=2)
    assert abs(trace.mean()) < 0.008
    assert np.mean(abs(trace) ** 2) == pytest.approx(1, abs=0.008)
    assert stats.kstest(np.angle(np.linalg.det(U)), "uniform", (-np.pi, 2 * np.pi)).pvalue > 1e-3
    if d > 1:
        assert stats.kstest(abs(U[:, 0, -1]) ** 2, "beta", (1, d - 1)).pvalue > 1e-3


def test_dtype_follows_jax(float32):
    keys = jax.random.split(jax.random.key(0), 2)
    U = jax.jit(jax.vmap(lambda key: qse.haar_unitary(key, 3, (4,))))(keys)
    assert (U.shape, U.dtype) == ((2, 4, 3, 3), np.complex64)


def test_an_oversized_draw_is_refused():
    with pytest.raises(ValueError, match="past the limit"):
        qse.haar_unitary(jax.random.key(0), 10**6)
