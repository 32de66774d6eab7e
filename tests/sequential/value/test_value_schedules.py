import jax
import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp

from jaxqse.sequential import Schedule


def half(d):
    return np.arange(d) < d // 2


def state(d, amplitude):
    return np.where(half(d), amplitude, (1 - amplitude**2) ** 0.5) / (d / 2) ** 0.5


@pytest.mark.parametrize("seed", range(12))
def test_every_ending_keeps_the_budget_and_the_limits(seed):
    rng = np.random.default_rng(seed)
    d, queries = int(rng.choice([2, 3, 4, 16])), int(10 ** rng.uniform(0, 7))
    noise = rng.choice([None, "depolarizing:0.003", "amplitude_damping:0.02", "depolarizing:1"])
    power, rounds = rng.choice([None, 1, 30]), rng.choice([None, 1, 2, 7])
    observables = list(rng.normal(size=(1 + seed % 2 * 4, d)))
    schedule = Schedule(d, queries, noise, False, power, rounds, observable=observables)
    assert 0.8 * queries <= schedule.queries <= queries or noise
    assert schedule.queries <= queries
    for ending in schedule._wanted.endings:
        powers = schedule._powers(ending)
        assert len(powers) <= (rounds or np.inf)
        assert max(powers) <= (power or np.inf)
    assert np.isfinite(schedule.error()).all()


@pytest.mark.parametrize(("d", "n"), [(2, 2e4), (4, 8e5), (16, 1.3e7), (64, 2e9)])
def test_the_forecast_error_is_near_three_over_n_at_any_d(d, n):
    assert 2.3 < n * Schedule(d, int(n), projector=half(d)).error(state(d, 0.6)) < 3.2


def test_a_small_budget_counts_and_an_amplitude_of_zero_stays_with_the_state():
    small = Schedule(16, 5000, projector=half(16))
    assert set(small.powers) == {1}
    assert small.error(state(16, 0.6)) == pytest.approx(0.4 / (0.75 * 5000) ** 0.5, rel=0.02)
    large, whole = Schedule(4, 10**6, projector=half(4)), Schedule(4, 10**6)
    assert large.error(state(4, 0)) == pytest.approx((whole.infidelity() / 3) ** 0.5, rel=0.15)


def test_one_operator_in_any_form_gives_one_schedule_and_a_list_gives_several():
    diagonal = [1, 1, -1, -1]
    forms = "ZI", diagonal, np.diag(diagonal).tolist(), list(np.diag(diagonal)), SparsePauliOp("ZI")
    schedules = {Schedule(4, 10**5, observable=form) for form in forms}
    assert len(schedules) == 1
    assert schedules.isdisjoint([Schedule(4, 10**5), Schedule(4, 10**5, observable="IZ")])
    several = Schedule(4, 10**5, observable=["ZI", np.array(diagonal)], projector="1*")
    assert several.error().shape == (3,)
    assert "observables=2, projectors=1" in repr(several)
    # The first stage is paid for once.
    assert several.error()[0] < Schedule(4, 10**5 // 3, observable="ZI").error()


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"observable": "Z"}, "acts on 1 qubits, but the state has d = 4"),
        ({"observable": np.eye(3)}, r"has shape \(3, 3\), but d = 4"),
        ({"observable": np.triu(np.ones((4, 4)))}, "not Hermitian"),
        ({"observable": ["ZZ", "II"]}, r"observable\[1\] is a multiple of the identity"),
        ({"observable": []}, "lists 0 operators"),
        ({"observable": ["ZZ"] * 33}, "1 to 32"),
        ({"projector": [0.5, 0, 0, 1]}, "not a projector"),
    ],
)
def test_a_wrong_operator_is_refused(options, reason):
    with pytest.raises(ValueError, match=reason):
        Schedule(4, 10**5, **options)


def test_a_traced_observable_and_a_states_error_are_refused():
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda x: Schedule(2, 1000, observable=x).queries)(np.array([1.0, -1]))
    with pytest.raises(ValueError, match="is for the state"):
        Schedule(2, 1000).error()
