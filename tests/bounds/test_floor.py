import pytest
from hypothesis import given, strategies as st

import jaxqse as qse
from jaxqse.bounds._floor import proven_floor, quick_bound
from jaxqse.probe._coefficients import best_split, lowest_mode


def optimal(d, n):
    return lowest_mode(best_split(d, n))[0]


@pytest.mark.parametrize(("d", "ratio"), [(16, 1.6), (64, 1.25), (256, 1.1)])
def test_the_optimal_probe_is_near_the_floor_past_the_knee(d, ratio):
    assert 1 < optimal(d, 8 * d * d) / qse.lower_bound(d, 8 * d * d) < ratio


@given(st.integers(2, 2000), st.integers(1, 3000))
def test_no_floor_is_above_what_a_probe_attains(d, n):
    assert proven_floor(d, n) <= optimal(d, n) * (1 + 1e-12)
    exact = qse.lower_bound(d, n, inverse=True, method="exact")
    assert 0.69 * exact < qse.lower_bound(d, n, inverse=True, method="closed-form") < exact


@pytest.mark.parametrize(("d", "n"), [(3, 271), (3, 9000), (4, 106), (64, 44), (64, 5000)])
def test_past_the_exact_range_the_default_is_the_higher_of_two_floors(d, n):
    floors = qse.lower_bound(d, n, method="closed-form"), qse.lower_bound(d, n, inverse=True)
    assert qse.lower_bound(d, n) == quick_bound(d, n) == max(floors)


def test_within_the_exact_range_the_default_is_exact():
    exact = qse.lower_bound(4, 12, method="exact")
    assert qse.lower_bound(4, 12) == quick_bound(4, 12) == exact > proven_floor(4, 12)


def test_the_largest_sizes_give_the_limiting_constants():
    n = 10**12
    assert qse.lower_bound(2, n) * n**2 == pytest.approx(2.404825557695773**2, rel=1e-9)
    assert qse.lower_bound(3, n) * n**2 == pytest.approx(3.831705970207512**2, rel=1e-9)
    assert qse.lower_bound(100, n) * n**2 == pytest.approx(99**3, rel=1e-5)
    d = 2**30
    assert qse.lower_bound(d, n) * n / d == pytest.approx(0.5, rel=3 * d / n)
    assert qse.lower_bound(d, 10**8) == pytest.approx((d / (d + 10**8)) ** 2, rel=1e-6)
