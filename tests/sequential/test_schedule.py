import itertools

import numpy as np
import pytest
from hypothesis import given, strategies as st

import jaxqse as qse
from jaxqse.sequential import Schedule
from jaxqse.sequential._noise import summarise
from jaxqse.sequential._rounds import Design, input_bases, places


@given(
    d=st.sampled_from([2, 3, 4, 7, 16, 128]),
    queries=st.floats(0, 12).map(lambda x: int(10**x)),
    p=st.sampled_from([None, 1e-12, 1e-3, 0.1, 0.6, 1.0]),
    balanced=st.booleans(),
    max_power=st.none() | st.integers(1, 300),
    max_rounds=st.none() | st.integers(1, 12),
)
def test_a_schedule_keeps_within_its_limits(d, queries, p, balanced, max_power, max_rounds):
    noise = p and qse.Channel.depolarizing(d, p)
    s = Schedule(d, queries, noise, balanced and d < 32, max_power, max_rounds)
    assert 0.85 * queries - 2 <= s.queries <= queries
    assert max(s.powers) <= (max_power or queries)
    assert len(s.powers) <= (max_rounds or 96)
    learning = [r.power for r in s._allocation.rounds if r.tomography or r.target]
    assert learning == sorted(learning)
    assert float(qse.lower_bound(d, queries, method="closed-form")) <= s.infidelity() <= 1
    assert 0 < s.radius(0.5) <= s.radius(0.99) <= 1


@pytest.mark.parametrize(
    "schedule",
    [Schedule(2, 1), Schedule(3, 200), Schedule(2, 5000), Schedule(4, 10**5, None, True)],
)
def test_its_queries_powers_and_circuits_are_those_that_a_learner_asks_for(schedule):
    rounds = [places(schedule._allocation, k) for k in range(len(schedule.powers))]
    shots = [sum(shots for _, shots in circuits) for circuits in rounds]
    assert np.dot(shots, schedule.powers) == schedule.queries
    assert sum(map(len, rounds)) == schedule.circuits


def test_a_real_devices_noise_buys_checks_in_every_round():
    schedule = Schedule(2, 12_000, "dephasing:0.002", balanced=True)
    assert max(schedule.powers) > 30
    assert min(round.checks for round in schedule._allocation.rounds) >= 18


def test_a_small_budget_measures_copies_and_noise_caps_the_power():
    assert set(Schedule(16, 5000).powers) == {1}
    assert max(Schedule(16, 10**6).powers) > 100
    assert max(Schedule(4, 10**10, "depolarizing:0.001").powers) == pytest.approx(500, rel=0.21)


@pytest.mark.parametrize(
    "design", [Design(d, True) for d in (2, 3, 4, 8, 9, 16)] + [Design(d) for d in (2, 5, 6)]
)
def test_the_input_bases_are_mutually_unbiased(design):
    bases, d = input_bases(design), design.d
    assert len(bases) == design.bases
    for (i, A), (j, B) in itertools.product(enumerate(bases), repeat=2):
        expected = np.eye(d) if i == j else 1 / d
        np.testing.assert_allclose(abs(A.conj().T @ B) ** 2, expected, atol=1e-12)


@pytest.mark.parametrize("name", ["dephasing", "amplitude_damping"])
def test_a_channels_decay_is_its_process_infidelity_however_it_is_given(name):
    channel = getattr(qse.Channel, name)(3, 0.02)
    K = np.asarray(channel.kraus())
    infidelity = 1 - (abs(np.trace(K, axis1=1, axis2=2)) ** 2).sum() / 9
    turn = np.diag(np.exp([0.01j, 0, -0.03j]))
    for summary in map(summarise, [channel, qse.Channel(K), qse.Channel(turn @ K)]):
        assert summary.decay * 8 / 9 == pytest.approx(infidelity, rel=1e-9)
    assert summary.turn == pytest.approx(np.sin(0.02))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((1, 10), "d must be at least 2"),
        ((512, 10), "past the limit of 256"),
        ((2, 0), "queries must be at least 1"),
        ((6, 10**6, None, True), "power of a prime"),
        ((64, 10**6, None, True), "at most 32"),
        ((2, 100, None, "yes"), "True or False"),
        ((4, 100, qse.Channel.dephasing(2, 0.1)), "dimension 2"),
        ((2, 100, None, False, 0), "max_power"),
    ],
)
def test_bad_arguments_are_refused_with_the_cause(arguments, cause):
    with pytest.raises(qse.Refusal, match=cause):
        Schedule(*arguments)
