import warnings
from functools import cache, reduce

import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st

import jaxqse as qse
from jaxqse.inference._counts_fit import count_model, fit_counts

pytest.importorskip("qiskit_aer")

from qiskit import transpile
from qiskit.circuit.library import RXGate, UGate
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TRUTH = np.array([0.28, 0.96 * np.exp(0.4j)])


@cache
def circuit(n):
    return qse.circuits.experiment(qse.Probe.optimal(2, n), np.eye(2))


def chances_of(e, truth, flips=0.0):
    """Of each value of the register, from the law of the error and a matrix of misreadings."""
    outcomes, bits = e.decode({0: 1}), e.circuit.num_clbits
    s = np.clip(1 - abs(outcomes.nodes @ truth.conj()) ** 2, 1e-12, 1 - 1e-12)
    chances = outcomes.weights * np.asarray(qse.error_distribution(e.probe).pdf(s))
    each = [[[1 - f, f], [f, 1 - f]] for f in np.broadcast_to(flips, bits)[::-1]]
    return reduce(np.kron, each) @ np.pad(chances / chances.sum(), (0, 2**bits - len(chances)))


def drawn(e, chances, shots, rng):
    return e.decode(dict(enumerate(rng.multinomial(shots, chances).tolist())))


def distance(state, truth):
    return np.sqrt(max(1 - abs(np.vdot(np.asarray(state), truth)) ** 2, 0))


def random_state(rng):
    state = rng.standard_normal(4).view(complex)
    return state / np.linalg.norm(state)


def trials(n, shots, flips=0.0, count=200):
    """For each trial: the error, the eigenvector's, the 95 % radius, and whether the counts fit."""
    rng, found = np.random.default_rng(n), []
    for _ in range(count):
        truth = random_state(rng)
        counts = drawn(circuit(n), chances_of(circuit(n), truth, flips), shots, rng)
        with warnings.catch_warnings(action="ignore"):
            estimate = qse.combine(counts)
        plain = np.linalg.eigh((counts.nodes.T * counts.counts) @ counts.nodes.conj())[1][:, -1]
        errors = distance(estimate.state, truth), distance(plain, truth)
        found.append((*errors, float(estimate.radius()), bool(estimate.fits)))
    return np.transpose(found)


def rms(errors):
    return np.sqrt(np.mean(errors**2))


def noise(depolarizing=0.0, flip=0.0):
    model = NoiseModel()
    if depolarizing:
        model.add_all_qubit_quantum_error(depolarizing_error(depolarizing, 1), "U")
    if flip:
        model.add_all_qubit_readout_error(ReadoutError([[1 - flip, flip], [flip, 1 - flip]]))
    return AerSimulator(method="density_matrix", noise_model=model)


@pytest.mark.parametrize(("n", "shots"), [(2, 4), (2, 600), (2, 10**8), (4, 10), (4, 3000)])
@pytest.mark.slow
def test_ideal_counts_fit_and_the_radius_covers_tightly(n, shots):
    errors, plain, radii, fits = trials(n, shots)
    assert np.mean(errors <= radii) >= 0.92
    assert fits.mean() >= 0.99
    assert rms(errors) < (0.96 if shots > 100 else 1.02) * rms(plain)
    assert radii.mean() < (2.1 if shots > 100 else 3.2) * rms(errors)


@pytest.mark.parametrize("flips", [0.01, 0.04, (0.035, 0.02, 0.1)])
def test_misread_bits_are_covered_by_a_radius_of_under_three_errors(flips):
    errors, plain, radii, _ = trials(2, 6000, flips)
    assert np.mean(errors <= radii) >= 0.9
    assert rms(errors) < rms(plain)
    assert radii.mean() < 3 * rms(errors)


@pytest.mark.parametrize("errors", [{"depolarizing": 0.02}, {"flip": 0.01}])
def test_a_few_wrong_shots_near_a_zero_of_the_likelihood_do_not_pull(errors):
    U = RXGate(np.pi + 0.08, label="U")
    e, truth = qse.circuits.experiment(qse.Probe.optimal(2, 2), U), U.to_matrix()[:, 0]
    jobs = [noise(**errors).run(e.circuit, shots=5000, seed_simulator=10**5 * j) for j in range(20)]
    found = [qse.combine(e.decode(job.result())) for job in jobs]
    distances = np.array([distance(estimate.state, truth) for estimate in found])
    assert rms(distances) < 0.013
    assert np.sum(distances <= [float(estimate.radius()) for estimate in found]) >= 18


@pytest.mark.parametrize("n", [3, 4])
def test_the_fit_finds_the_faults_that_aer_made(n):
    U = UGate(1.0, 2.0, 0.0, label="U")
    e = qse.circuits.experiment(qse.Probe.optimal(2, n), U)
    counts = e.decode(noise(0.05, 0.01).run(e.circuit, shots=200_000, seed_simulator=0).result())
    fit = fit_counts(count_model(counts, None))
    np.testing.assert_allclose(fit.faults, [0.05, 0.01, 0], atol=0.005)
    assert distance(fit.state, U.to_matrix()[:, 0]) < 0.003


@pytest.mark.parametrize(("d", "n", "L"), [(2, 16, None), (4, 4, 1)])
def test_the_model_has_the_law_of_depolarized_runs_at_any_strength(d, n, L):
    probe, s = qse.Probe.optimal(d, n, L=L), np.linspace(0.01, 0.99, 9)
    nodes = np.pad(np.sqrt([1 - s, s]).T, [(0, 0), (0, d - 2)])
    counts = qse.DecodedCounts(probe, nodes, np.ones(9), np.ones(9, int))
    law = qse.error_distribution(probe, qse.Channel.depolarizing(d, 0.03))
    expected = law.conclusive * law.pdf(s) / ((d - 1) * s ** (d - 2))
    for strength, excess in [(None, 0.03), (0.03, 0)]:
        found = count_model(counts, strength).chances(np.eye(d)[:1], np.array([[excess, 0, 0]]))
        np.testing.assert_allclose(found[0, :-1], expected, rtol=1e-5, atol=1e-6)


def test_the_bias_is_apart_from_the_error_and_declared_noise_has_none():
    U = UGate(1.0, 2.0, 0.0, label="U")
    e = qse.circuits.experiment(qse.Probe.optimal(2, 2), U)
    counts = e.decode(noise(0.1).run(e.circuit, shots=50_000, seed_simulator=0).result())
    fitted, declared = qse.combine(counts), qse.combine(counts, noise="depolarizing:0.1")
    assert declared.bias == 0 < fitted.bias < fitted.radius()
    z = fitted.expectation("Z")
    assert np.ptp(z.interval()) / 2 > 1.9 * z.error + 1.5 * fitted.bias
    with pytest.raises(ValueError, match="not depolarizing"):
        qse.combine(counts, noise="dephasing:0.1").radius()


def test_counts_from_a_fake_backends_sampler_are_covered():
    runtime = pytest.importorskip("qiskit_ibm_runtime")
    backend, U = runtime.fake_provider.FakeManilaV2(), UGate(1.9, 0.7, 0.0, label="U")
    e = qse.circuits.experiment(qse.Probe.optimal(2, 2), U)
    with warnings.catch_warnings(action="ignore"):
        sampler = runtime.SamplerV2(backend, options={"simulator": {"seed_simulator": 0}})
        job = sampler.run([transpile(e.circuit, backend, seed_transpiler=0)], shots=6000)
        estimate = qse.combine(e.decode(job.result()))
    assert distance(estimate.state, U.to_matrix()[:, 0]) < estimate.radius() < 0.15
    assert estimate.bias > 0


def test_reversed_bits_are_named_and_allowed_for_even_among_misread_ones():
    e, rng = circuit(4), np.random.default_rng(0)
    for _ in range(20):
        truth = random_state(rng)
        counts = rng.multinomial(300, chances_of(e, truth, 0.01))
        with pytest.warns(UserWarning, match="bit order"):
            found = qse.combine(e.decode({f"{j:07b}"[::-1]: c for j, c in enumerate(counts)}))
        assert not found.fits
        assert distance(found.state, truth) < found.radius()
    with pytest.raises(ValueError, match=r"no run is conclusive.*bit order"):
        qse.combine(e.decode({"1100000": 9}))


def test_counts_that_are_all_noise_do_not_fit():
    with pytest.warns(UserWarning, match="most shots look random"):
        assert qse.combine(circuit(2).decode(dict.fromkeys(range(8), 500))).radius() > 0.5


def test_the_same_shots_count_once_unless_they_could_match_by_chance():
    e = circuit(2)
    many, again = (drawn(e, chances_of(e, TRUTH), 200, np.random.default_rng(0)) for _ in "ab")
    few = e.decode({0: 2, 1: 1})
    for twice in ([many, again], [few, few]):
        with pytest.warns(UserWarning, match="the same shots"):
            assert qse.combine(twice).runs == twice[0].shots
    assert qse.combine([few, e.decode({0: 2, 1: 1})]).runs == 6


def test_twirled_sets_of_any_sizes_are_pooled():
    probe, rng = qse.Probe.optimal(2, 4), np.random.default_rng(0)
    twirls = [qse.circuits.experiment(probe, np.eye(2), jax.random.key(j)) for j in range(3)]
    sizes = zip(twirls, (10**3, 10**5, 10**6), strict=True)
    estimate = qse.combine(
        [drawn(e, chances_of(e, TRUTH, 0.001), shots, rng) for e, shots in sizes]
    )
    assert distance(estimate.state, TRUTH) < estimate.radius(0.99) < 1.5e-3


@given(
    st.sampled_from([2, 3]), st.dictionaries(st.integers(0, 7), st.integers(1, 10**9), min_size=1)
)
def test_any_counts_give_a_unit_state_and_finite_error_bars(n, counts):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the model does not fit")
        estimate = qse.combine(circuit(n).decode(counts))
    assert np.linalg.norm(estimate.state) == pytest.approx(1)
    assert 0 <= estimate.bias <= estimate.radius() <= 1
    low, high = estimate.amplitude("0").interval()
    assert 0 <= low <= high <= 1


def test_float32_gives_the_same_estimate(float32):
    e = qse.circuits.experiment(qse.Probe.optimal(2, 2), np.eye(2))
    estimate = qse.combine(drawn(e, chances_of(e, TRUTH, 0.01), 10**6, np.random.default_rng(0)))
    assert estimate.state.dtype == np.complex64
    low, high = estimate.expectation("Z").interval()
    assert low < 2 * 0.28**2 - 1 < high < low + 0.02
