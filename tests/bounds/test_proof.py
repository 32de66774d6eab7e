"""Each step of docs/theory/lower-bound.md, in exact rationals, on random diagrams."""

from fractions import Fraction
from itertools import combinations, product
from math import prod

import numpy as np
import pytest
from hypothesis import given, strategies as st

from jaxqse.bounds import _blocks
from jaxqse.bounds._closed_form import block_floor

POSITIVE = st.fractions(Fraction(1, 20), 30, max_denominator=20)


@st.composite
def interlaced(draw, most_rows=7, longest=12):
    """A diagram λ, and a μ that interlaces it."""
    rows = st.lists(st.integers(0, longest), min_size=2, max_size=most_rows)
    shape = tuple(sorted(draw(rows), reverse=True))
    return shape, tuple(draw(st.integers(*sorted(shape[j : j + 2]))) for j in range(len(shape) - 1))


def shifted(shape):
    return [Fraction(row + len(shape) - 1 - k) for k, row in enumerate(shape)]


def dimension(shape):
    pairs = combinations(enumerate(shifted(shape)), 2)
    return prod((x - y) / (j - i) for (i, x), (j, y) in pairs)


def steps(shape, mu, sign):
    """The walk's steps up (+1) or down (−1) that have a chance other than 0."""
    x, a, chances = shifted(shape), shifted(mu), {}
    for k, here in enumerate(x):
        chance = prod(here - (sign < 0) - y for y in a) / prod(here - y for y in x if y != here)
        if chance:
            chances[(*shape[:k], shape[k] + sign, *shape[k + 1 :])] = chance
    return chances


def phi(shape, mu, z):
    return prod(x + z for x in shifted(shape)) / prod(a + z for a in shifted(mu))


def delta(mu, z):
    return prod(1 + 1 / (a + z) for a in shifted(mu)) - 1


def mean(chances, f):
    return sum(chance * f(shape) for shape, chance in chances.items())


def covariance(chances, f, g):
    return mean(chances, lambda x: f(x) * g(x)) - mean(chances, f) * mean(chances, g)


def variance_of_phi(chances, mu, z):
    return covariance(chances, *[lambda x: phi(x, mu, z)] * 2)


def residues(x, poles):
    return [-prod(y - a for y in x) / prod(b - a for b in poles if b != a) for a in poles]


def block_diagrams(mu, boxes):
    """Every diagram of so many boxes that μ interlaces."""
    lower = product(*(range(low, high + 1) for high, low in zip(mu, [*mu[1:], 0], strict=True)))
    return [(boxes - sum(rest), *rest) for rest in lower if boxes - sum(rest) >= mu[0]]


@given(interlaced())
def test_the_walk_has_probabilities_and_is_reversible(case):
    shape, mu = case
    up, down = steps(shape, mu, +1), steps(shape, mu, -1)
    assert sum(up.values()) == sum(down.values()) == 1
    assert min(*up.values(), *down.values()) > 0
    for grown, chance in up.items():
        assert all(grown[j] >= row >= grown[j + 1] for j, row in enumerate(mu))
        assert dimension(shape) * chance == dimension(grown) * steps(grown, mu, -1)[shape]


@given(interlaced(), POSITIVE)
def test_phi_has_a_constant_drift_that_a_rectangle_makes_least(case, z):
    shape, mu = case
    for sign, drift in [(+1, 1), (-1, -1 - delta(mu, z))]:
        assert mean(steps(shape, mu, sign), lambda x: phi(x, mu, z)) == phi(shape, mu, z) + drift
    m = len(mu)
    assert delta(mu, z) >= m / (Fraction(sum(mu), m) + z)
    assert delta(mu[:1] * m, z) == m / (mu[0] + z)


@given(interlaced(), POSITIVE)
def test_the_variances_are_sums_over_poles_and_are_bounded(case, z):
    shape, mu = case
    x, spare = shifted(shape), sum(shape) - sum(mu)
    # Read as ν, the diagram has `spare` = w + 1, and its poles are at a + 1.
    for sign, offset, constant, scale in [
        (+1, 0, spare + len(mu), 1), (-1, 1, spare, (1 + delta(mu, z)) ** 2),
    ]:  # fmt: skip
        poles = [a + offset for a in shifted(mu)]
        terms = list(zip(residues(x, poles), poles, strict=True))
        ratio = prod(y + z for y in x) / prod(a + z for a in poles)
        assert ratio == z + constant - sum(b / (a + z) for b, a in terms)
        assert all(b > 0 < a or b == 0 for b, a in terms)
        assert sum(b / a for b, a in terms if b) <= constant
        variance = variance_of_phi(steps(shape, mu, sign), mu, z)
        assert variance == scale * sum(b / (a + z) ** 2 for b, a in terms)
        assert variance <= scale * constant / (4 * z)


def test_the_bound_on_the_variance_fails_for_the_diagrams_of_inverse_queries():
    shape, mu, z = (9, 0, -9), (1, 1), Fraction(1)
    assert variance_of_phi(steps(shape, mu, +1), mu, z) > (sum(shape) - sum(mu) + 2 + 20) / (4 * z)


@given(interlaced(4, 5), POSITIVE, st.randoms(use_true_random=False))
def test_the_form_is_a_variance_and_the_drift_is_a_covariance(case, z, random):
    shape, mu = case
    values = {x: random.randint(1, 9) for x in block_diagrams(mu, sum(shape))}
    rows = {grown: steps(grown, mu, -1) for grown in block_diagrams(mu, sum(shape) + 1)}

    def g(x):
        return values.get(x, 0)

    def total(f):
        return sum(dimension(grown) * f(down) for grown, down in rows.items())

    norm = sum(dimension(x) * value**2 for x, value in values.items())
    images = [sum(steps(x, mu, +1).get(v, 0) * dimension(x) * g(x) for x in values) for v in rows]
    image = sum(y**2 / dimension(v) for y, v in zip(images, rows, strict=True))  # ‖Bf‖²
    form = total(lambda down: covariance(down, g, g))
    assert form == norm - image
    drift = total(lambda down: covariance(down, lambda x: phi(x, mu, z), lambda x: g(x) ** 2))
    assert drift == delta(mu, z) * norm

    def spread(down):
        centre = mean(down, lambda x: phi(x, mu, z))
        return mean(down, lambda x: (phi(x, mu, z) - centre) ** 2 * g(x) ** 2)

    assert total(spread) == sum(
        dimension(x) * g(x) ** 2 * (variance_of_phi(steps(x, mu, +1), mu, z) + delta(mu, z) ** 2)
        for x in values
    )


@given(interlaced(5, 5))
def test_the_walk_has_the_eigenvalue_of_the_block(case):
    shape, mu = case
    d, n = len(shape), sum(shape)
    B = [
        [steps(x, mu, +1).get(v, 0) * (dimension(x) / dimension(v)) ** 0.5 for v in rows]
        for rows in [block_diagrams(mu, n + 1)]
        for x in block_diagrams(mu, n)
    ]
    expected = _blocks.lowest_eigenvalue(_blocks.block(d, n, tuple(filter(None, mu))))
    assert 1 - np.linalg.norm(np.array(B, float), 2) ** 2 == pytest.approx(expected, rel=1e-10)


@given(st.integers(1, 50), st.integers(0, 10**4), st.integers(0, 10**4))
def test_the_theorems_choice_of_z_gives_its_simple_forms(m, boxes, w):
    L, n, top = Fraction(boxes, m), boxes + w, w + Fraction(5 * m, 4)
    z = L + m
    assert max((w + m) * (L + z) ** 2 + 4 * z * m**2, (L + z + m) ** 2 * (w + 1)) <= 4 * z**2 * top
    theorem = m**3 / (4 * (boxes + m**2) * top)
    assert theorem == 4 * m**2 * z / (16 * z**2 * top)
    assert theorem >= Fraction(m**3, (n + (m + 1) ** 2) ** 2)
    assert theorem >= m**3 / (4 * (n + m**2) * (n + Fraction(5 * m, 4)))
    assert block_floor(m + 1, boxes, w) >= theorem


@pytest.mark.parametrize(("d", "n"), [(2, 40), (3, 24), (4, 14), (6, 11), (40, 10)])
def test_every_block_lies_above_its_floor(d, n):
    for mu in _blocks.block_labels(d, n):
        floor = block_floor(d, sum(mu), n - sum(mu))
        assert floor <= _blocks.lowest_eigenvalue(_blocks.block(d, n, mu))


@pytest.mark.parametrize("m", [1, 2, 3, 15])
def test_the_theorems_floor_falls_and_is_convex_so_it_holds_for_a_mean_number_of_queries(m):
    n = np.linspace(0, 3 * m**2, 301)[:, None]
    u = n * np.linspace(0, 1, 4001)
    floor = (m**3 / (4 * (u + m**2) * (n - u + 5 * m / 4))).min(1)
    assert np.diff(floor).max() < 0 < np.diff(floor, 2).min()
