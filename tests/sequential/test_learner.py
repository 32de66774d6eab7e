import json

import jax
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import ks_2samp, unitary_group

import jaxqse as qse
from jaxqse.sequential import Learner, Schedule, simulate
from tests.sequential.devices import counts, distance, learn

X, Y = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]])
QUBIT, PAIR = Schedule(2, 20_000), Schedule(4, 30_000)
U2, U4 = unitary_group.rvs(2, random_state=0), unitary_group.rvs(4, random_state=0)


@pytest.fixture
def rng():
    return np.random.default_rng(5)


def misfit(learner, words):
    with pytest.warns(UserWarning, match=f"does not fit.*({words})"):
        estimate = learner.estimate()
    assert not estimate.fits
    return estimate


@pytest.mark.slow
def test_counts_from_qiskits_own_simulation_give_the_law_of_simulate():
    from qiskit.quantum_info import Operator, Statevector

    schedule, seeds = Schedule(2, 2500), np.random.default_rng(0)
    assert max(schedule.powers) > 10

    def device(_, settings):
        steps = (Operator(settings[0].between) @ Operator(U2)).power(settings[0].power - 1)
        for s in settings:
            state = Statevector(s.before[:, 0].copy()).evolve(steps).evolve(Operator(s.after @ U2))
            state.seed(seeds)
            yield state.sample_counts(s.shots)

    estimates = [
        learn(schedule, U2, None, device=lambda *x: list(device(*x)))._history.records[-1].V[:, 0]
        for _ in range(120)
    ]
    learned = [distance(state, U2[:, 0]) ** 2 for state in estimates]
    runs = simulate(jax.random.key(0), np.tile(U2, (512, 1, 1)), schedule, 8, column=0)
    assert ks_2samp(learned, np.ravel(runs.infidelities)).pvalue > 0.001


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the model does not fit")
def test_the_radius_and_the_intervals_cover(rng):
    noise = qse.Channel.amplitude_damping(2, 0.015)
    schedule = Schedule(2, 20_000, "depolarizing:0.01", balanced=True)
    found = []
    for U in unitary_group.rvs(2, 300, random_state=1):
        estimate, truth = learn(schedule, U, rng, noise.kraus()).estimate(), U[:, 0]
        low, high = estimate.expectation(X).interval(0.95)
        inside = low <= np.vdot(truth, X @ truth).real <= high
        found.append((distance(estimate.state, truth) <= estimate.radius(), inside, estimate.fits))
    radius, interval, fits = np.mean(found, 0)
    assert 0.92 < radius < 0.99
    assert 0.92 < interval < 0.99
    assert fits > 0.985


def test_any_column_is_learned_after_any_round_with_all_of_u(rng):
    learner, radii = Learner(PAIR, column=2), []
    while not learner.done:
        learner.tell(counts(learner.ask(), U4, rng))
        estimate = learner.estimate()
        assert distance(estimate.state, U4[:, 2]) < estimate.radius(0.9999)
        radii.append(float(estimate.radius()))
    assert radii[-1] == pytest.approx(PAIR.radius(), rel=0.15)
    assert radii[0] > 30 * radii[-1]
    assert (estimate.queries, bool(estimate.fits)) == (PAIR.queries, True)
    assert abs(np.vdot(estimate.unitary, U4)) > 4 - 1e-3
    low, high = estimate.amplitude("1*").interval(0.999)
    assert low < np.linalg.norm(U4[2:, 2]) < high < low + 0.01


def test_a_guess_takes_fewer_circuits_and_a_wrong_one_is_noticed(rng):
    guess = U2 @ expm(0.2j * Y)
    assert len(Learner(PAIR, U4).ask()) < len(Learner(PAIR).ask())
    estimate = learn(QUBIT, U2, rng, guess=guess).estimate()
    assert distance(estimate.state, U2[:, 0]) < estimate.radius(0.999) < 0.007
    assert estimate.queries <= QUBIT.queries
    with pytest.warns(UserWarning, match="guess"):
        wrong = learn(QUBIT, U2, rng, guess=U2 @ X).estimate()
    assert distance(wrong.state, U2[:, 0]) <= wrong.radius()


def test_undeclared_noise_is_measured_and_allowed_for(rng):
    schedule, noise = Schedule(2, 10**7, max_power=50), qse.Channel.depolarizing(2, 0.005)
    estimate = learn(schedule, U2, rng, noise.kraus()).estimate()
    assert estimate.decay == pytest.approx(0.005, rel=0.3)
    assert estimate.bias > 0.003
    damping = qse.Channel.amplitude_damping(2, 0.004).kraus()
    estimate = learn(schedule, expm(0.7j * Y), rng, damping).estimate()
    assert (
        10 * schedule.radius() < distance(estimate.state, expm(0.7j * Y)[:, 0]) < estimate.radius()
    )


@pytest.mark.parametrize(
    "schedule", [QUBIT, Schedule(4, 3000, max_power=1), Schedule(4, 3000, max_rounds=1)]
)
@pytest.mark.parametrize("stuck", [False, True])
def test_a_dead_device_never_looks_converged(schedule, stuck, rng):
    p = np.eye(schedule.d)[0] if stuck else np.full(schedule.d, 1 / schedule.d)
    learner = learn(
        schedule, None, rng, device=lambda _, x: rng.multinomial([s.shots for s in x], p)
    )
    assert misfit(learner, "dead|visibility is 0%").radius() == 1


def test_reversed_bits_are_named(rng):
    learner = learn(PAIR, U4, rng, device=lambda _, x: counts(x, U4, rng)[:, [0, 2, 1, 3]])
    assert misfit(learner, "reversed").radius() == 1


def test_the_start_is_fitted_backwards_only_once(rng, monkeypatch):
    learner = Learner(PAIR)
    learner.tell(counts(learner.ask(), U4, rng))
    first = learner.estimate()
    monkeypatch.setattr(type(learner._history), "fitted", None)
    assert learner.estimate().radius() == first.radius()


@pytest.mark.parametrize("fault", ["dies", "drifts", "jumps"])
def test_a_device_that_changes_is_noticed_and_the_radius_still_covers(fault, rng):
    schedule = Schedule(2, 200_000, max_power=200)
    late = len(schedule.powers) - 5

    def device(k, settings):
        if fault == "dies" and k >= late:
            return rng.multinomial([s.shots for s in settings], [0.5, 0.5])
        angle = {"dies": 0, "drifts": 0.002 * k, "jumps": 0.004 * (k >= late + 3)}[fault]
        return counts(settings, U2 @ expm(1j * angle * Y), rng)

    estimate = misfit(learn(schedule, U2, rng, device=device), "drifts|changed")
    assert estimate.radius() > 3 * schedule.radius()
    if fault == "dies":
        assert distance(estimate.state, U2[:, 0]) < estimate.radius() < 0.3


def test_counts_in_any_form_mean_the_same(rng, tmp_path):
    first = Learner(Schedule(4, 300))
    first.save(tmp_path / "start.json")
    table, names = counts(first.ask(), U4, rng), [s.name for s in first.ask()]
    bits = [{f"{k:02b}": int(n) for k, n in enumerate(row)} for row in table]
    named = dict(list(zip(names, bits, strict=True))[::-1])
    (tmp_path / "counts.json").write_text(json.dumps(named))
    forms = [table.tolist(), list(table), jax.numpy.asarray(table), table * 1.0, bits, named]
    forms += [tmp_path / "counts.json", dict(zip(names, table, strict=True))]
    forms += [
        [{"meas": x} for x in bits],
        [[k for k, n in x.items() for _ in range(n)] for x in bits],
    ]
    for form in forms:
        learner = Learner.load(tmp_path / "start.json")
        learner.tell(form)
        assert learner._history.records[0].counts.tolist() == table.tolist()


def test_wrong_counts_are_refused_and_nothing_is_lost(rng):
    learner, other = Learner(QUBIT), Learner(QUBIT)
    old = dict(zip([s.name for s in learner.ask()], counts(learner.ask(), U2, rng), strict=True))
    with pytest.raises(qse.Refusal, match="no round"):
        learner.estimate()
    with pytest.raises(qse.Refusal, match="another experiment"):
        other.tell(old)
    learner.tell(old)
    good, names = counts(learner.ask(), U2, rng), [s.name for s in learner.ask()]
    for wrong, cause in [
        (old, "round 1, and round 2 is due"),
        (good[1:], "sets of counts"),
        (good[::-1], "in another order"),
        (np.pad(good, ((0, 0), (0, 2))), "4 counts"),
        (good / 2, "whole number"),
        (0 * good, "no shot left"),
        (-good, "whole number"),
        (good * np.nan, "whole number"),
        (dict(zip(names[1:], good[1:], strict=True)), "missing"),
        (None, "cannot be read"),
    ]:
        with pytest.raises(qse.Refusal, match=cause):
            learner.tell(wrong)
    learner.tell(good)
    assert learner.rounds == 2


def test_copies_of_a_learner_share_names_only_while_they_share_circuits(rng, tmp_path):
    Learner(QUBIT).save(tmp_path / "start.json")
    one, same, other = (Learner.load(tmp_path / "start.json") for _ in range(3))
    one.tell(table := counts(one.ask(), U2, rng))
    same.tell({f"{s.name}.qasm": row for s, row in zip(same.ask(), table, strict=True)} | {"a": 1})
    other.tell(counts(other.ask(), U2, rng))
    named = dict(zip([s.name for s in one.ask()], counts(one.ask(), U2, rng), strict=True))
    same.tell(named)
    with pytest.raises(qse.Refusal, match="a copy of this one"):
        other.tell(named)


@pytest.mark.parametrize("guess", [None, U2])
def test_a_learner_saved_after_every_round_gives_the_unbroken_estimate(guess, tmp_path):
    noise = qse.Channel(qse.Channel.amplitude_damping(2, 0.002).kraus())
    schedule, path = Schedule(2, 20_000, noise, True), tmp_path / "learner.json"
    whole = learn(schedule, U2, np.random.default_rng(1), guess=guess, column=1).estimate()
    rng = np.random.default_rng(1)
    Learner(schedule, guess, 1).save(path)
    while not (learner := Learner.load(path)).done:
        learner.tell(counts(learner.ask(), U2, rng))
        learner.save(path)
    assert learner.schedule == schedule
    assert np.array_equal(learner.estimate().unitary, whole.unitary)
    assert learner.estimate().radius() == whole.radius()
    with pytest.raises(qse.Refusal, match="every round is done"):
        learner.ask()


def test_a_saved_learner_survives_an_editor_and_refuses_damage(rng, tmp_path):
    learner, path = learn(Schedule(2, 300), U2, rng), tmp_path / "learner.json"
    learner.save(path)
    text = path.read_text()
    path.write_text(
        json.dumps(json.loads(text), indent=2, sort_keys=True), "utf-16", newline="\r\n"
    )
    assert np.array_equal(Learner.load(path).estimate().state, learner.estimate().state)
    for damaged, cause in [
        (text[:-40], "truncated"),
        (text.replace('"column": 0', '"column": 1'), "checksum"),
        (text.replace('"version": 2', '"version": 3'), "newer"),
        ("[]", "format"),
    ]:
        path.write_text(damaged)
        with pytest.raises(qse.Refusal, match=cause):
            Learner.load(path)


def test_a_few_unlucky_checks_do_not_stop_the_learning(rng):
    schedule, noise = Schedule(2, 10**6, "depolarizing:0.001"), qse.Channel.depolarizing(2, 0.001)

    def device(k, settings):
        table = counts(settings, U2, rng, noise.kraus())
        if 20 < settings[0].power < 70:
            table[-4:] = table[-4:, ::-1]
        return table

    state = learn(schedule, U2, rng, device=device)._history.records[-1].V[:, 0]
    assert distance(state, U2[:, 0]) < schedule.radius(0.9999)


def test_the_start_finds_a_gate_that_is_almost_orthogonal_to_its_first_try(rng):
    d = 16
    first = np.random.RandomState(0).standard_normal((d, 2 * d)).view(complex)
    gates = unitary_group.rvs(d, 3000, random_state=rng)
    for U in gates[np.argsort(abs(np.einsum("ij,kij->k", first.conj(), gates)))[:10]]:
        learner = Learner(Schedule(d, 10**6))
        ideal = [abs(s.after @ U @ s.before[:, 0]) ** 2 for s in learner.ask()]
        learner.tell(rng.multinomial([s.shots for s in learner.ask()], ideal))
        assert abs(np.vdot(learner._history.records[0].V, U)) > 0.95 * d


@pytest.mark.filterwarnings("ignore:the model does not fit")
@pytest.mark.parametrize(("angle", "least", "most"), [(0, 0, 1), (0.1, 13, 15)])
def test_a_drift_too_fast_to_follow_raises_the_alarm(angle, least, most, rng):
    schedule, alarms = Schedule(2, 12_000, "amplitude_damping:0.002"), 0
    for U in unitary_group.rvs(2, 15, random_state=rng):

        def device(k, settings, U=U):
            return counts(settings, expm(-0.5j * angle * k * X) @ U, rng, schedule.noise.kraus())

        alarms += not learn(schedule, U, rng, device=device).estimate().fits
    assert least <= alarms <= most
