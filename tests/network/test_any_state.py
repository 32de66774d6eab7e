import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxqse as qse
from tests.network import brute

State = qse.MatrixProductState


def random_tensors(seed, d, bonds):
    rng, sizes = np.random.default_rng(seed), [1, *bonds, 1]
    return [
        rng.normal(size=(sizes[j], d, sizes[j + 1], 2)) @ [1, 1j] for j in range(len(sizes) - 1)
    ]


def vector_of(tensors):
    product = np.ones(1)
    for A in tensors:
        product = np.tensordot(product, A, 1)
    return product.ravel()


def unit(vector):
    return vector / np.linalg.norm(vector)


CHAINS = st.integers(0, 99), st.integers(2, 3), st.lists(st.integers(1, 6), max_size=5)


@given(*CHAINS, st.integers(1, 4))
def test_any_chain_has_its_vectors_overlaps_entropies_and_truncation(seed, d, bonds, bond):
    tensors = random_tensors(seed, d, bonds)
    state, vector = State.from_tensors(tensors), vector_of(tensors)
    assert_allclose(state.to_vector(), vector)
    assert_allclose(State.from_vector(vector, d).overlap(state), np.vdot(vector, vector))
    assert_allclose(state.log_norm, np.log(np.linalg.norm(vector)), atol=1e-12)
    spectra = [np.linalg.svdvals(vector.reshape(d**j, -1)) ** 2 for j in range(1, len(tensors))]
    assert_allclose(state.entropies(), [stats.entropy(p, base=2) for p in spectra], atol=1e-10)
    cut, expected = state.truncate(bond), brute.truncated(vector, d, bond)
    assert max(cut.bond_dimensions, default=1) <= bond
    assert_allclose(cut.to_vector(), expected, atol=1e-8)
    assert_allclose(cut.discarded, 1 - abs(np.vdot(expected, unit(vector))) ** 2, atol=1e-12)
    again = cut.truncate(1)
    assert 1 - abs(np.vdot(again.to_vector(), unit(vector))) ** 2 <= again.discarded + 1e-12


@given(*CHAINS, st.integers(0, 5))
def test_the_canonical_form_is_the_same_state_in_isometries(seed, d, bonds, centre):
    tensors = random_tensors(seed, d, bonds)
    centre %= len(tensors)
    state = State.from_tensors(tensors).canonical(centre)
    assert_allclose(state.to_vector(), unit(vector_of(tensors)), atol=1e-8)
    for j, A in enumerate(map(np.asarray, state.tensors())):
        A = A if j < centre else A.T if j > centre else A.reshape(-1, 1, 1)
        assert_allclose(np.einsum("iaj,iak->jk", A.conj(), A), np.eye(A.shape[2]), atol=1e-10)


def test_a_tolerance_bounds_the_weight_lost_and_a_long_chain_does_not_overflow():
    state = qse.network.probe_mps(qse.Probe.optimal(2, 40))
    bonds = []
    for tolerance in (1e-1, 1e-4):
        cut = state.truncate(tolerance=tolerance)
        assert 0 < cut.discarded <= tolerance
        assert_allclose(1 - cut.overlap(state) ** 2, cut.discarded, rtol=1e-6)
        bonds.append(max(cut.bond_dimensions))
    assert bonds[0] < bonds[1] < max(state.bond_dimensions)
    long = State.from_tensors([10 * A for A in random_tensors(0, 2, [3] * 399)])
    assert long.log_norm > 1000
    assert_allclose(long.truncate(2).log_norm, 0, atol=1e-10)


@pytest.mark.slow
def test_jit_vmap_and_grad_agree_with_the_host():
    tensors, step = random_tensors(0, 2, [3, 4, 5, 2]), random_tensors(1, 2, [3, 4, 5, 2])

    def figures(x):
        state = State.from_tensors([A + x * B for A, B in zip(tensors, step, strict=True)])
        cut = state.truncate(2)
        amplitudes = cut.to_vector()[3] + state.canonical(2).to_vector()[7]
        return cut.discarded + state.entropies().sum() + (amplitudes + cut.overlap(state) / 99).real

    points = np.array([0.0, 0.3])
    expected = (
        [figures(x) for x in points],
        [(figures(x + 1e-6) - figures(x - 1e-6)) / 2e-6 for x in points],
    )
    assert_allclose(jax.jit(jax.vmap(jax.value_and_grad(figures)))(points), expected, rtol=1e-6)


@pytest.mark.slow
def test_the_likelihood_is_differentiable_in_a_traced_vector():
    probe, (U, V) = brute.signed(2, 1, 3), brute.unitaries(0, 2, 2)
    eta = brute.apply([U.conj().T @ V] * 4, brute.states(probe)[1])

    def ours(vector):
        return qse.likelihood(probe, U, V, state=State.from_vector(vector, 2))

    def dense(vector):
        return abs(eta.conj() @ vector) ** 2 / (vector @ vector)

    vector = jnp.arange(16.0) - 5
    assert_allclose(jax.jit(jax.grad(ours))(vector), jax.grad(dense)(vector), atol=1e-12)


ONE = np.ones((1, 2, 1))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: State.from_tensors([]), "one array for each qudit"),
        (lambda: State.from_tensors([ONE, np.ones((1, 3, 1))]), r"tensors\[1\] has the shape"),
        (lambda: State.from_tensors([np.ones((1, 2, 2)), ONE]), "right bond of size 2, but"),
        (lambda: State.from_tensors([np.ones((2, 2, 2))] * 3), "outer bonds"),
        (lambda: State.from_tensors([ONE, ONE * np.nan]), r"tensors\[1\] is not finite"),
        (lambda: State.from_tensors([ONE, 0 * ONE]), "is 0, which is no state"),
        (lambda: State.from_vector(np.ones(6), 2), "must have 2ⁿ amplitudes"),
        (lambda: State.from_vector(np.zeros(4), 2), "is 0, which is no state"),
        (lambda: State.from_tensors([ONE]).truncate(), "either bond or tolerance"),
        (lambda: State.from_tensors([ONE]).truncate(0), "at least 1"),
        (lambda: State.from_tensors([ONE]).overlap(np.ones(2)), "must be a MatrixProductState"),
        (lambda: jax.jit(lambda x: x.truncate(tolerance=0.1))(State.from_tensors([ONE])), "fixed"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(qse.Refusal, match=message):
        make()
