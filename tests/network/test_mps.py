from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxqse as qse
from jaxqse.network import measurement_mps, probe_mps
from jaxqse.network._bond_basis import coupling
from jaxqse.probe._split import Split
from tests.network import brute

SIZES = [(d, n) for d in (2, 3, 4) for n in range(1, 20) if d**n <= 10**5]


@pytest.mark.parametrize(("d", "n"), SIZES)
@pytest.mark.slow
def test_every_split_equals_the_brute_force_vector_and_has_the_papers_overlaps(d, n):
    for L in range(n // d + 1):
        probe = brute.signed(d, L, n - (d - 1) * L)
        ket, eta = (np.asarray(f(probe).to_vector()) for f in (probe_mps, measurement_mps))
        expected = brute.states(probe)
        assert np.abs(ket - expected[0]).max() < 1e-12
        assert np.abs(eta - expected[1]).max() < 1e-11
        dimensions = np.array([brute.dimension(rows) for rows in brute.diagrams(d, L, probe.N)])
        assert_allclose([ket @ ket, eta @ eta], [1, dimensions.sum()], rtol=1e-12)
        assert_allclose(eta @ ket, np.sqrt(dimensions) @ np.asarray(probe.coefficients), atol=1e-11)
        brute.basis.cache_clear()


@pytest.mark.parametrize("split", [(2, 2, 4), (3, 2, 3), (4, 1, 3)])
def test_one_more_qudit_splits_as_the_papers_clebsch_gordan_coefficients_say(split):
    d, L, N = split
    small, large = (
        np.array([probe_mps(qse.Probe(d, L, M, f)).to_vector() for f in np.eye(L + 1)])
        for M in (N, N + 1)
    )
    n = (d - 1) * L + N
    for i, vector in enumerate(small):
        joined = np.kron(vector, np.eye(d)[-1]).reshape((d,) * (n + 1))
        # The Jucys–Murphy element gives the content of the new box: first row, or last.
        content = sum(np.vdot(joined, joined.swapaxes(site, n)) for site in range(n))
        alpha, beta = np.array([N + d - i - 1, L - i]) / (L + N + d - 2 * i - 1)
        assert_allclose(content, alpha * (N + L - i) + beta * (i - d + 1), atol=1e-12)
        assert_allclose(
            np.delete(large @ joined.ravel(), range(i, min(i + 2, L + 1))), 0, atol=1e-12
        )


@pytest.mark.parametrize(
    "split", [(2, 3, 5), (2, 3, 3), (3, 2, 3), (4, 2, 2), (3, 0, 4), (2, 0, 1)]
)
@pytest.mark.parametrize("build", [probe_mps, measurement_mps])
def test_tensors_bonds_and_entropies_describe_the_vector(split, build):
    state = build(brute.signed(*split))
    tensors, vector = [np.asarray(A) for A in state.tensors()], np.asarray(state.to_vector())
    product = np.ones(1)
    for A in tensors:
        product = np.tensordot(product, A, 1)
    assert_allclose(product.ravel(), vector, atol=1e-13)
    assert state.bond_dimensions == tuple(A.shape[2] for A in tensors[:-1])
    assert f"largest_bond={max(state.bond_dimensions, default=1)}," in repr(state)
    expected = []
    for cut in range(1, len(tensors)):
        p = np.linalg.svd(vector.reshape(split[0] ** cut, -1), compute_uv=False) ** 2
        expected.append(stats.entropy(p, base=2))
    assert_allclose(state.entropies(), expected, atol=1e-11)


def test_signs_are_right_where_the_first_component_underflows():
    d, L, N = 2, 300, 30000
    c = coupling(Split(d, L, N))
    for i in (0, 1, 150, 299, 300):
        # The recurrence in exact arithmetic, for c_k times a positive number.
        previous, current = 0, Fraction(1)
        for k in range(largest := np.abs(c[i]).argmax()):
            shifted = i * (L + N + d - 1 - i) - k * (k + d - 2) - (N - k) * (L - k)
            square = k * (k + d - 2) * (N - k + 1) * (L - k + 1)
            previous, current = current, shifted * current - square * previous
        assert (c[i, largest] > 0) == (current > 0)
    assert np.abs(c[:, 0]).min() < 1e-100


@given(st.integers(2, 4), st.integers(0, 3), st.integers(1, 30))
def test_the_tensors_have_norm_one_beyond_any_dense_vector(d, L, extra):
    rho = np.ones((1, 1))
    for A in map(np.asarray, probe_mps(brute.signed(d, L, L + extra)).tensors()):
        rho = np.tensordot(A, np.tensordot(rho, A, 1), ([0, 1], [0, 1]))
    assert_allclose(rho, [[1]], rtol=1e-12)


def test_jit_vmap_and_grad():
    def figures(f):
        state = probe_mps(qse.Probe(3, 1, 2, f))
        return state.to_vector()[5] + state.entropies().sum() + state.tensors()[2].sum()

    f, step = np.array([[0.6, -0.8], [1.0, 2.0]]), np.array([1e-6, 0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(figures)))(f)
    assert_allclose(values, [figures(row) for row in f], rtol=1e-10)
    differences = [(figures(row + step) - figures(row - step)) / 2e-6 for row in f]
    assert_allclose(slopes[:, 0], differences, rtol=1e-6)


def test_float32_is_kept(float32):
    probe = qse.Probe.analytic(2, 8)
    vector = probe_mps(probe).to_vector()
    assert vector.dtype == probe_mps(probe).entropies().dtype == jnp.float32
    assert_allclose(vector, brute.states(probe)[0], atol=1e-6)
    with pytest.raises(ValueError, match="overflows float32"):
        measurement_mps(qse.Probe(200, 0, 300, [1]))


def test_oversized_requests_are_refused():
    with pytest.raises(ValueError, match=r"2\^64 amplitudes.*GB.*tensors\(\)"):
        probe_mps(qse.Probe.analytic(2, 64)).to_vector()
    with pytest.raises(ValueError, match=r"dense site tensors.*GB"):
        probe_mps(qse.Probe.analytic(4, 240))
    with pytest.raises(ValueError, match=r"GB.*jacobi"):
        probe_mps(qse.Probe.analytic(8, 4000))
    with pytest.raises(TypeError, match="must be a Probe"):
        measurement_mps(3)
