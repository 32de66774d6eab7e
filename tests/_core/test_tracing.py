"""The one way to be traced, and the kernels that follow their arrays."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqse as qse
from jaxqse._core import _anp as anp
from jaxqse._core._tracing import constant, is_traced, known, no_derivative, working


def test_only_a_traced_value_is_unknown():
    fixed = jnp.arange(3.0)

    @jax.jit
    def inside(x):
        assert known(fixed, None).sum() == 3
        assert not is_traced(constant(fixed))
        assert known(x, None) is None
        assert is_traced(known([x, 1.0]), constant(x))
        assert [type(a) for a in working((fixed, 1))] == [np.ndarray] * 2
        assert all(isinstance(a, jax.Array) for a in working((np.ones(2), x)))
        return 2 * x

    assert inside(1.0) == 2


@pytest.mark.parametrize("library", [np, jnp])
def test_a_kernel_follows_its_arrays(library):
    x, kind = library.asarray([3.0, 1.0, 4.0]), np.ndarray if library is np else jax.Array
    results = {
        (3, 1, 4, 0): anp.concatenate([x, np.zeros(1)]),
        (0, 1, 2): anp.arange(3, like=x),
        (30, 10, 40): anp.take(10 * np.arange(5), x.astype(int)),
        (3, 3, 4): anp.cummax(x),
        (312, 112, 412): anp.fold(lambda state, digit: 10 * state + digit, x, np.array([1, 2])),
        (6, 2, 8): anp.in_blocks(lambda a, b: a + b, 2, x, x),
        (9, 1, 16): anp.jit(lambda a: a * a)(x),
    }
    for expected, found in results.items():
        assert isinstance(found, kind)
        assert tuple(found.tolist()) == expected


def test_a_refused_derivative_leaves_the_values():
    assert jax.jit(lambda x: no_derivative(x, "not here"))(2.0) == 2
    with pytest.raises(TypeError, match="not here"):
        jax.grad(lambda x: no_derivative(x, "not here"))(2.0)


def test_a_probe_does_not_share_its_maker_s_array():
    # JAX takes an aligned NumPy array without a copy, so one of these offsets would be shared.
    memory = np.zeros(16)
    for offset in range(8):
        f = memory[offset : offset + 2]
        f[:] = 0.6, 0.8
        probe = qse.Probe(2, 1, 3, f)
        f[:] = 1, 0
        np.testing.assert_allclose(probe.coefficients, [0.6, 0.8])


def test_a_result_prints_under_jit_whether_it_is_traced_or_not():
    probe, state = qse.Probe.analytic(2, 4), np.array([0.6, 0.8j])
    result = qse.estimate_state(jax.random.key(0), state, probe, shots=3)
    shown = []
    jax.jit(lambda traced: shown.extend([repr(result), repr(traced)]))(result)
    assert shown[0] == repr(result)
    assert "mean of infidelities" in shown[0]
    assert shown[1].startswith("StateEstimate(")
    assert "mean of" not in shown[1]
