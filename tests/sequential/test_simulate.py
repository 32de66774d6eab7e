import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import chisquare, multinomial, unitary_group

import jaxqse as qse
from jaxqse.sequential import Learner, Schedule, _evolution, _multinomial, _simulate, simulate
from jaxqse.sequential._rounds import CHECK, check_circuits
from tests.sequential import devices

KEY = jax.random.key(0)
GATES = {d: unitary_group.rvs(d, 512, random_state=d) for d in (2, 4)}


def errors(schedule, shots, noise=None):
    return np.ravel(simulate(KEY, GATES[schedule.d], schedule, shots, noise).infidelities)


@pytest.mark.parametrize(("d", "shots"), [(2, 8), (4, 2)])
@pytest.mark.parametrize("budget", [5000, 50_000])
@pytest.mark.optimised
def test_the_error_is_below_7_d_to_the_three_halves_over_n_as_predicted(d, shots, budget):
    schedule = Schedule(d, budget * d * d)
    s = errors(schedule, shots)
    assert budget * d * d * s.mean() ** 0.5 / d**1.5 < 6.3
    assert s.mean() == pytest.approx(schedule.infidelity(), rel=0.15)
    assert 0.93 < np.mean(s < schedule.radius(0.95) ** 2) < 0.98


@pytest.mark.parametrize("n", [30, 120, 500])
@pytest.mark.parametrize("d", [2, 4])
@pytest.mark.slow
def test_small_budgets_do_about_as_well_as_copies_in_random_bases(d, n):
    """The rival measures each copy in a fresh Haar basis, or is given the limit (d−1)/n."""
    rng = np.random.default_rng(n)
    outcomes = rng.standard_normal((1000, n, 2 * d)).view(complex)
    outcomes[..., 0] *= np.sqrt(rng.gamma(2, 2, (1000, n))) / abs(outcomes[..., 0])
    outcomes /= np.linalg.norm(outcomes, axis=-1, keepdims=True)
    top = np.linalg.eigh(outcomes.mT @ outcomes.conj())[1][:, 0, -1]
    rival = (d - 1) / n if n > 100 else 1 - np.mean(abs(top) ** 2)
    schedule = Schedule(d, n)
    mean = errors(schedule, 2).mean()
    assert mean < 1.3**2 * rival
    assert mean == pytest.approx(schedule.infidelity(), rel=0.25)


@pytest.mark.slow
def test_depolarizing_noise_leaves_a_saving_of_013_over_p():
    noise = qse.Channel.depolarizing(2, 0.01)
    schedule = Schedule(2, 1_200_000, noise)
    s = errors(schedule, 8, noise)
    assert 0.13 < 0.01 / s.mean() / schedule.queries < 0.184 * 1.05
    assert 0.93 < np.mean(s < schedule.radius(0.95) ** 2) < 0.98


@pytest.mark.slow
def test_balance_cancels_the_bias_of_relaxation_and_the_other_radius_allows_for_it():
    noise, infidelity = qse.Channel.amplitude_damping(2, 0.01), 0.005
    plain, balanced = (Schedule(2, 10**9, noise, balanced) for balanced in (False, True))
    assert errors(balanced, 1, noise).max() ** 0.5 < infidelity / 50
    assert infidelity / 2 < errors(plain, 1, noise).max() ** 0.5 < plain.radius(0.95)


@pytest.mark.parametrize(
    "kind", ["depolarizing", "amplitude_damping", "dephasing", "squares", "steps"]
)
def test_the_simulated_probabilities_are_those_of_the_settings_matrices(kind, monkeypatch):
    d, rng = 3, np.random.default_rng(1)
    U = unitary_group.rvs(d, random_state=rng)
    if hasattr(qse.Channel, kind):
        channel = getattr(qse.Channel, kind)(d, 0.03)
    else:
        channel = qse.Channel(unitary_group.rvs(2 * d, random_state=rng)[:, :d].reshape(2, d, d))
        monkeypatch.setattr(_evolution, "LARGEST_SQUARED", 2 if kind == "steps" else 3)
    noise, kraus = 0.03 if kind == "depolarizing" else channel, channel.kraus()
    learner = Learner(Schedule(d, 10**5))
    design, _, (round, *_) = learner.schedule._allocation

    start = jax.jit(lambda U: _simulate._start_probabilities(design, U, noise))(U)
    expected = devices.probabilities(learner.ask(), U, kraus)
    np.testing.assert_allclose(start.reshape(-1, d), expected, atol=1e-12)

    learner.tell(devices.counts(learner.ask(), U, rng))
    V, checks = learner._history.records[0].V, check_circuits(design, round, 1)
    chances, back = jax.jit(lambda *x: _simulate._round_probabilities(design, U, noise, *x, 99))(
        V, float(round.power), checks
    )
    settings = learner.ask()
    expected = devices.probabilities(settings, U, kraus)
    np.testing.assert_allclose(chances.reshape(-1, d), expected[:-6], atol=1e-12)
    assert {s._place.phase for s in settings[-6:]} == {CHECK}
    np.testing.assert_allclose(back, expected[-6:, 1], atol=1e-12)


@pytest.mark.parametrize("few", [True, False])
@pytest.mark.optimised
def test_counts_are_multinomial(few):
    p, shots = np.array([0.5, 0, 0.2, 0.3]), jnp.array([3.0, 0.0])
    draw = jax.jit(_multinomial.draw, static_argnums=3)
    counts = np.asarray(draw(KEY, np.tile(p, (200_000, 2, 1)), shots, 3 * few))
    assert not counts[:, 1].any()
    rows, seen = np.unique(counts[:, 0], axis=0, return_counts=True)
    assert len(rows) == 10
    assert chisquare(seen, 200_000 * multinomial.pmf(rows, 3, p)).pvalue > 1e-4


def test_the_chosen_column_is_estimated_and_the_unitary_keeps_its_order():
    U, schedule = GATES[4], Schedule(4, 80_000)
    for column in (None, 1):
        runs = simulate(KEY, U, schedule, 2, column=column)
        truth = U[:, None, :, -1 if column is None else column]
        overlap = abs((truth.conj() * np.asarray(runs.states)).sum(-1))
        np.testing.assert_allclose(runs.infidelities, 1 - overlap**2, atol=1e-13)
        assert np.mean(runs.infidelities) < 1e-6
        traces = (U[:, None].conj() * np.asarray(runs.unitaries)).sum((-2, -1))
        assert abs(traces).min() > 4 - 1e-3


@pytest.mark.slow
def test_float32_under_jit_and_vmap_gives_the_same_law_or_refuses(float32):
    schedule, states = Schedule(2, 200_000), GATES[2][:, :, 0].astype(np.complex64)
    each = jax.vmap(lambda key, state, s: simulate(key, state, s, 4), (0, 0, None))
    runs = jax.jit(each)(jax.random.split(KEY, 512), states, schedule)
    assert (runs.states.dtype, runs.queries) == (np.complex64, schedule.queries)
    assert 0.93 < np.mean(runs.infidelities < schedule.radius(0.95) ** 2) < 0.98
    assert np.median(runs.infidelities) == pytest.approx(schedule.radius(0.5) ** 2, rel=0.2)
    with pytest.raises(qse.LimitError, match="error is below"):
        simulate(KEY, states[0], Schedule(2, 10**8))
    with pytest.raises(qse.LimitError, match="shots"):
        simulate(KEY, states[0], Schedule(2, 10**8, max_power=1))


@pytest.mark.filterwarnings("error")
def test_plain_copies_of_a_single_precision_gate_stay_in_single_precision():
    U, schedule = GATES[2][0].astype(np.complex64), Schedule(2, 100)
    assert jax.eval_shape(lambda key: simulate(key, U, schedule), KEY).states.dtype == np.complex64


def test_bad_arguments_are_refused_with_the_cause():
    schedule = Schedule(2, 100)
    for arguments, cause in [
        ((np.eye(4), schedule), "dimension 4"),
        ((np.eye(2), 100), "must be a Schedule"),
        (([1, 0], schedule, 1, "dephasing:0.1"), "only a state"),
        ((np.eye(2), schedule, 10**10), "fewer at a time"),
    ]:
        with pytest.raises(qse.Refusal, match=cause):
            simulate(KEY, *arguments)
