import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st

import jaxqse as qse
from jaxqse.inference._combine import combine

KEY = jax.random.key(14)
PROBE = qse.Probe.optimal(2, 100)
TRUTH = np.array([0.6, 0.8j])


def trials(probe, truth, count, runs):
    states = qse.estimate_state(KEY, truth, probe, count * runs).states
    return np.asarray(states).reshape(count, runs, -1)


def infidelity(states, truth):
    return 1 - np.abs(np.asarray(states) @ np.asarray(truth).conj()) ** 2


def eigenvectors(states):
    return np.linalg.eigh(states.mT @ states.conj())[1][..., -1]


def assert_covers(covered, level):
    assert np.mean(covered) > level - 3 * np.sqrt(level * (1 - level) / np.size(covered))


@pytest.mark.parametrize(("runs", "count"), [(1, 20000), (6, 20000), (200, 3000)])
@pytest.mark.slow
def test_the_radius_covers_tightly_and_the_eigenvector_does_no_better(runs, count):
    states = trials(PROBE, TRUTH, count, runs)
    combined = combine(states, PROBE)
    errors = infidelity(combined.state, TRUTH)
    for level in (0.68, 0.95):
        radius = np.asarray(combined.radius(level))[0]
        assert_covers(errors <= radius**2, level)
        assert radius <= 1.15 * np.sqrt(np.quantile(errors, level))
    gain = errors.mean() / infidelity(eigenvectors(states), TRUTH).mean()
    assert gain < {1: 1 + 1e-9, 6: 0.96, 200: 0.86}[runs]
    assert np.asarray(combined.fits).all()


def test_a_radius_covers_where_the_runs_are_fewer_than_the_dimensions():
    probe, truth = qse.Probe.optimal(16, 400), np.full(16, 0.25)
    combined = combine(trials(probe, truth, 3000, 3), probe)
    errors = infidelity(combined.state, truth)
    radii = np.asarray(combined.radius(0.9))
    assert_covers(errors <= radii**2, 0.9)
    assert radii[0] <= 1.02 * np.sqrt(np.quantile(errors, 0.9))


@pytest.mark.slow
@pytest.mark.parametrize("a", [0.0, 0.015, 0.6])
def test_intervals_cover_at_an_eigenstate_near_one_and_far_from_one(a):
    combined = combine(trials(PROBE, np.array([a, np.sqrt(1 - a * a)]), 300, 6), PROBE)
    z, amplitude = combined.expectation("Z"), combined.amplitude("0")
    for value, truth in [(z, 2 * a * a - 1), (amplitude, a)]:
        low, high = value.interval(0.9)
        assert_covers((low <= truth) & (truth <= high), 0.9)
    assert abs(z.value.mean() - (2 * a * a - 1)) < 4 * z.value.std() / np.sqrt(300)
    if a == 0.6:
        assert float(amplitude.error.mean()) == pytest.approx(float(amplitude.value.std()), rel=0.1)
        assert np.mean(high - low) / 2 < 1.15 * np.quantile(abs(amplitude.value - a), 0.9)


@given(st.integers(0, 2**32))
def test_the_estimate_turns_with_the_outcomes_and_ignores_their_order_and_phases(seed):
    rng, states = np.random.default_rng(seed), trials(PROBE, TRUTH, 1, 6)[0]
    U = np.linalg.qr(rng.standard_normal((2, 4)).view(complex))[0]
    moved = rng.permutation(states) @ U.T * np.exp(1j * rng.uniform(0, 7, (6, 1)))
    turned = U @ np.asarray(combine(states, PROBE).state)
    assert infidelity(combine(moved, PROBE).state, turned) < 1e-12


def test_a_result_is_combined_without_its_infidelities_and_under_jit():
    result = qse.estimate_state(KEY, TRUTH, PROBE, 6)
    blind = jax.tree.map(lambda x: x * np.nan if x is result.infidelities else x, result)
    combined = combine(result.states, PROBE)
    assert combine(blind).runs == 6
    np.testing.assert_allclose(combine(blind).state, combined.state, atol=1e-12)
    radius = jax.jit(lambda states: combine(states, PROBE).radius())(result.states)
    assert float(radius) == pytest.approx(float(combined.radius()))
    with pytest.raises(TypeError, match="no gradient"):
        jax.grad(lambda x: combine(x * result.states, PROBE).state[0].real)(1.0)


@pytest.mark.optimised
def test_outcomes_that_belie_the_probe_are_flagged_and_still_covered():
    states = trials(qse.Probe.optimal(2, 10), TRUTH, 3000, 200)
    with pytest.warns(UserWarning, match="do not scatter"):
        combined = combine(states, PROBE)
    assert not np.asarray(combined.fits).any()
    assert_covers(infidelity(combined.state, TRUTH) <= np.asarray(combined.radius()) ** 2, 0.95)


@pytest.mark.parametrize("runs", [3, 10])
@pytest.mark.slow
def test_a_handful_of_random_vectors_do_not_fit_and_true_runs_do(runs):
    probe = qse.Probe.optimal(2, 1000)
    states = np.random.default_rng(runs).standard_normal((200, runs, 4)).view(complex)
    with pytest.warns(UserWarning, match="do not scatter"):
        combined = combine(states / np.linalg.norm(states, axis=-1, keepdims=True), probe)
    assert combined.fits.mean() < {3: 0.1, 10: 0.001}[runs]
    assert combine(trials(probe, TRUTH, 20000, runs), probe).fits.all()


def test_outcomes_that_scatter_too_little_keep_the_models_radius():
    states = trials(qse.Probe.optimal(2, 1000), TRUTH, 1, 200)[0]
    with pytest.warns(UserWarning, match="do not scatter"):
        tight = combine(states, PROBE)
    assert tight.radius() == combine(trials(PROBE, TRUTH, 1, 200)[0], PROBE).radius()


def test_the_same_states_twice_get_a_warning():
    states = trials(PROBE, TRUTH, 1, 6)[0]
    with pytest.warns(UserWarning, match="the same shots twice"):
        combine(states[[0, 1, 2, 3, 4, 0]], PROBE)


def test_a_subsystem_is_the_partial_trace_in_the_circuits_own_numbering():
    qiskit = pytest.importorskip("qiskit")
    circuit = qiskit.QuantumCircuit(3)
    circuit.ry(1.0, 0), circuit.cx(0, 2), circuit.rx(0.7, 1), circuit.cry(0.5, 2, 1)
    result = qse.estimate_state(KEY, circuit, qse.Probe.optimal(8, 400), 6)
    combined = combine(result)
    expected = qiskit.quantum_info.partial_trace(np.asarray(combined.state), [2]).data
    np.testing.assert_allclose(combined.density_matrix([0, 1]), expected, atol=1e-12)
    bare = combine(result.states, result.probe)
    np.testing.assert_allclose(bare.density_matrix([1, 2]), expected, atol=1e-12)
    np.testing.assert_allclose(bare.density_matrix(1, dims=(2, 4)), expected, atol=1e-12)
    for keep, message in [([3], "not a qubit"), ([], "at least one"), ([1, 1], "none twice")]:
        with pytest.raises(ValueError, match=message):
            combined.density_matrix(keep)


@pytest.mark.parametrize(
    ("states", "message"),
    [
        (np.empty((0, 2)), "no run is conclusive.*more runs"),
        (np.eye(3), "probe is for dimension 2"),
        ([[np.nan, 1]], "not finite"),
        ([[1, 1]], "divide each by its norm"),
    ],
)
def test_bad_outcomes_are_refused(states, message):
    with pytest.raises(ValueError, match=message):
        combine(states, PROBE)


def test_a_missing_probe_and_a_confidence_past_the_limit_are_refused():
    states = trials(PROBE, TRUTH, 1, 6)[0]
    with pytest.raises(TypeError, match="no probe"):
        combine(states)
    with pytest.raises(ValueError, match=r"limit of 0\.9999"):
        combine(states, PROBE).radius(1 - 1e-6)


def test_noise_that_is_not_depolarizing_gives_the_eigenvector_and_no_error_bars():
    states = trials(PROBE, TRUTH, 1, 6)[0]
    combined = combine(states, PROBE, qse.Channel.dephasing(2, 0.01))
    assert infidelity(combined.state, eigenvectors(states)) < 1e-12
    for ask in (combined.radius, lambda: combined.expectation("Z")):
        with pytest.raises(ValueError, match="not depolarizing"):
            ask()
