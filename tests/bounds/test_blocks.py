from collections import defaultdict
from functools import cache
from itertools import combinations_with_replacement, permutations, product
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st

import jaxqse as qse
from jaxqse.bounds import _blocks
from jaxqse.bounds._blocks import _lies_above


@cache
def weingarten(d, order):
    group = np.array(list(permutations(range(order))))
    indices = np.array(list(product(range(d), repeat=order)))
    images = indices[:, group] @ d ** np.arange(order)
    gram = np.array([(images == image[:, None]).sum(0) for image in images.T])
    return group, np.linalg.pinv(gram, 1e-10, hermitian=True)


def haar_mean(d, plain, conjugated):
    """The mean of Π U_ij over `plain` times Π conj(U_ij) over `conjugated`."""
    group, matrix = weingarten(d, len(plain))
    rows, columns = (np.array(conjugated)[group] == np.array(plain)).all(1).T
    return matrix[np.ix_(rows, columns)].sum()


def polynomial_spectrum(d, forward, backward):
    """Multiplication by 1 − |U_dd|² on monomials in U and conj(U): no representation theory."""
    entries, corner = list(product(range(d), repeat=2)), ((d - 1, d - 1),)
    sectors = defaultdict(list)
    for p, q in product(*(combinations_with_replacement(entries, k) for k in (forward, backward))):
        charge = np.zeros((2, d), int)
        for sign, factors in [(1, p), (-1, q)]:
            for entry in factors:
                charge[(0, 1), entry] += sign
        if (np.diff(charge[:, :-1]) <= 0).all():  # the other sectors are permutations of these
            sectors[charge.tobytes()].append((p, q))
    spectrum = []
    for basis in sectors.values():
        gram, fidelity = (
            np.array(
                [[haar_mean(d, p + s + extra, q + r + extra) for p, q in basis] for r, s in basis]
            )
            for extra in ((), corner)
        )
        values, vectors = np.linalg.eigh(gram)
        unit = vectors[:, values > 1e-10] / np.sqrt(values[values > 1e-10])
        spectrum.extend(1 - np.linalg.eigvalsh(unit.T @ fidelity @ unit))
    return np.array(spectrum)


def mixed_block_minimum(d, forward, backward):
    """The lowest eigenvalue over every block of mixed diagrams, from the unsimplified formula."""

    def dimension(shape):
        return prod((shape[i] - shape[j] + j - i) / (j - i) for j in range(d) for i in range(j))

    def entry(shape, grown, mu, k):
        above = prod(mu[j] - j - shape[k] + k - 1 for j in range(d - 1))
        below = prod(shape[j] - j - shape[k] + k for j in range(d) if j != k)
        return abs(above / below) * np.sqrt(dimension(shape) / dimension(grown))

    blocks = defaultdict(dict)
    for shape in combinations_with_replacement(range(forward, -backward - 1, -1), d):
        if sum(shape) == forward - backward and sum(x for x in shape if x > 0) <= forward:
            for mu in product(*(range(shape[j + 1], shape[j] + 1) for j in range(d - 1))):
                for k in range(d):
                    if k == 0 or shape[k] < mu[k - 1]:
                        grown = (*shape[:k], shape[k] + 1, *shape[k + 1 :])
                        blocks[mu][grown, shape] = entry(shape, grown, mu, k)
    norms = []
    for entries in blocks.values():
        rows, columns = (set(keys) for keys in zip(*entries, strict=True))
        norms.append(np.linalg.norm([[entries.get((r, c), 0) for c in columns] for r in rows], 2))
    return 1 - max(norms) ** 2


@pytest.mark.parametrize(("d", "n"), [(2, 1), (2, 4), (3, 2), (3, 3), (3, 4), (4, 3)])
def test_bound_and_every_block_match_the_operator_on_polynomials(d, n):
    spectrum = polynomial_spectrum(d, n, 0)
    assert qse.lower_bound(d, n) == pytest.approx(spectrum.min(), rel=1e-10)
    for mu in _blocks.block_labels(d, n):
        assert np.abs(spectrum - _blocks.lowest_eigenvalue(_blocks.block(d, n, mu))).min() < 1e-10


@pytest.mark.parametrize(("d", "n"), [(2, 3), (3, 1), (3, 2), (3, 3), (3, 4), (4, 2)])
def test_inverse_bound_matches_the_operator_on_polynomials(d, n):
    least = min(polynomial_spectrum(d, n - b, b).min() for b in range(n // 2 + 1))
    assert qse.lower_bound(d, n, inverse=True) == pytest.approx(least, rel=1e-10)


@pytest.mark.parametrize(("d", "n"), [(2, 9), (3, 11), (3, 12), (4, 8), (5, 7)])
def test_both_bounds_match_a_plain_enumeration_of_every_block(d, n):
    minima = [mixed_block_minimum(d, n - b, b) for b in range(n + 1)]
    assert qse.lower_bound(d, n) == pytest.approx(minima[0], rel=1e-11)
    assert qse.lower_bound(d, n, inverse=True) == pytest.approx(min(minima), rel=1e-11)


@given(st.integers(2, 7), st.integers(1, 14))
def test_the_optimal_probe_meets_the_bound_and_inverses_never_hurt(d, n):
    bound = qse.lower_bound(d, n)
    assert bound == pytest.approx(float(qse.Probe.optimal(d, n).infidelity()), rel=1e-11)
    assert qse.lower_bound(d, n, inverse=True) <= bound * (1 + 1e-12)


def test_a_block_that_is_not_a_rectangle_would_be_found(monkeypatch):
    true_block = _blocks.block

    def lowered(d, n, mu):
        bands = true_block(d, n, mu)
        if len(mu) == 2 and mu[0] >= 5 and n - sum(mu) >= 6:  # (5, 1) and all that cover it
            bands[0] += 0.01 - _blocks.lowest_eigenvalue(bands)
        return bands

    monkeypatch.setattr(_blocks, "block", lowered)
    assert _blocks.lowest_block(3, 12) == (pytest.approx(0.01), (5, 1))


@given(st.integers(3, 7), st.lists(st.integers(0, 7), min_size=6, max_size=6), st.integers(1, 12))
def test_a_block_never_rises_with_a_row_or_with_the_spare_boxes(d, lengths, spare):
    def lowest(rows, spare):
        mu = tuple(sorted(filter(None, rows), reverse=True))
        return _blocks.lowest_eigenvalue(_blocks.block(d, sum(mu) + spare, mu))

    rows = np.array(lengths[: d - 1])
    larger = [
        lowest(rows, spare + 1),
        *(lowest(rows + box, spare) for box in np.eye(d - 1, dtype=int)),
    ]
    assert max(larger) <= lowest(rows, spare) + 1e-14


@pytest.mark.parametrize(("d", "n"), [(3, 40), (4, 26), (6, 17)])
def test_the_search_builds_few_blocks_and_finds_the_lowest_of_all(d, n, monkeypatch):
    labels, true_block, built = list(_blocks.block_labels(d, n)), _blocks.block, []
    least = min(_blocks.lowest_eigenvalue(true_block(d, n, mu)) for mu in labels)
    monkeypatch.setattr(_blocks, "block", lambda *size: built.append(size) or true_block(*size))
    assert _blocks.lowest_block(d, n)[0] == pytest.approx(least, rel=1e-12)
    assert len(built) < len(labels) / 2


@pytest.mark.parametrize("function", [qse.lower_bound, qse.analytic_infidelity])
def test_an_array_of_queries_gives_what_each_gives_alone(function):
    counts = [[12, 1], [10**6, 12]]
    alone = [[function(300, n) for n in row] for row in counts]
    assert type(alone[0][0]) is float
    for given_as in (counts, np.array(counts), np.array(counts, float), jnp.array(counts)):
        assert function(300, given_as).tolist() == alone
    assert function(3, range(1, 3)).tolist() == [function(3, np.int8(1)), function(3, np.array(2))]
    assert function(3, np.zeros((0, 2), int)).shape == (0, 2)
    for bad in ([4, 2.5], [4, True], [[4], [4, 5]], "12", [np.nan], None):
        with pytest.raises(TypeError, match="n must be an integer"):
            function(3, bad)
    with pytest.raises(ValueError, match="n must be at least 1"):
        function(3, [4, 0])
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda n: function(3, n))(jnp.array([4, 5]))


def test_few_queries_in_a_huge_dimension_do_no_better_than_copies():
    d, n = 10**6, 8
    assert 1 - qse.lower_bound(d, n) == pytest.approx((n + 1) / (n + d), rel=1e-9)


def test_the_size_limit_counts_columns(monkeypatch):
    assert [_blocks.largest_size(d) for d in (3, 4, 6, 2**30)] == [270, 105, 58, 43]
    columns = sum(_blocks.block(4, 9, mu).shape[1] for mu in _blocks.block_labels(4, 9))
    for limit, size in [(columns, 9), (columns - 1, 8)]:
        monkeypatch.setattr(_blocks, "MAX_COLUMNS", limit)
        assert _blocks.largest_size(4) == size


def test_the_bound_is_float64_whatever_jax_is_set_to(float32):
    assert qse.lower_bound(2, 2) == pytest.approx((3 - np.sqrt(3)) / 6, rel=1e-14)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((1, 4), ValueError, "d must be at least 2"),
        ((3, 0), ValueError, "n must be at least 1"),
        ((3, 2.5), TypeError, "n must be an integer"),
        ((3, 271, False, "exact"), ValueError, "past the limit of 270"),
        ((3, 10**8, True, "exact"), ValueError, "past the bound's limit"),
        ((3, 4, "no"), TypeError, "inverse must be True or False"),
    ],
)
def test_bad_arguments_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        qse.lower_bound(*arguments)


def test_a_block_that_is_not_finite_is_never_ruled_out():
    with pytest.raises(ArithmeticError, match="not finite"):
        _lies_above(np.array([[1.0, np.nan], [0.1, 0.0]]), 0.5)
