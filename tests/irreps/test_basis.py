import itertools
import math

import numpy as np
import pytest
from hypothesis import given, strategies as st

import jaxqse as qse
from jaxqse.irreps import diagrams
from tests.irreps.oracles import exponential, haar

shapes = st.lists(st.integers(-2, 2), min_size=1, max_size=4).map(
    lambda rows: tuple(sorted(rows, reverse=True))
)


def interlacing(shape):
    """Every μ of one row fewer with λ_1 ≥ μ_1 ≥ λ_2 ≥ … ≥ λ_d, in descending order."""
    return itertools.product(*(range(a, b - 1, -1) for a, b in itertools.pairwise(shape)))


def interlaces(lower, upper):
    """Whether `lower` is among `interlacing(upper)`."""
    return len(lower) + 1 == len(upper) and all(
        a >= m >= b for m, (a, b) in zip(lower, itertools.pairwise(upper), strict=True)
    )


@given(st.integers(0, 9), st.integers(1, 5))
def test_diagrams_are_all_the_partitions_in_descending_order(n, d):
    rows = itertools.combinations_with_replacement(range(n, -1, -1), d)
    assert list(diagrams(n, d)) == [shape for shape in rows if sum(shape) == n]


@pytest.mark.parametrize(("n", "d"), [(7, 3), (30, 6)])
def test_squared_dimensions_count_the_polynomials_of_degree_n(n, d):
    assert sum(qse.Irrep(s).dim ** 2 for s in diagrams(n, d)) == math.comb(n + d * d - 1, n)


def test_dimension_is_exact_beyond_float64():
    assert qse.Irrep((10**6,) + (0,) * 9).dim == math.comb(10**6 + 9, 9)


@given(shapes)
def test_patterns_are_all_the_interlacing_chains_in_descending_order(shape):
    rep = qse.Irrep(shape)
    assert len(set(rep.patterns)) == rep.dim
    assert list(rep.patterns) == sorted(rep.patterns, reverse=True)
    for pattern in rep.patterns:
        assert (pattern[0], len(pattern)) == (shape, rep.d)
        assert all(interlaces(lower, upper) for upper, lower in itertools.pairwise(pattern))


def test_tableaux_are_semistandard_and_their_contents_are_the_weights():
    rep = qse.Irrep((4, 3, 1, 0))
    paper = rep.patterns.index(((4, 3, 1, 0), (3, 3, 1), (3, 1), (2,)))
    assert rep.tableaux[paper] == ((1, 1, 2, 4), (2, 3, 3), (3,))
    for tableau, weight in zip(rep.tableaux, rep.weights, strict=True):
        assert all(list(row) == sorted(row) for row in tableau)
        for upper, lower in itertools.pairwise(tableau):
            assert all(a < b for a, b in zip(upper, lower, strict=False))
        assert np.bincount(np.concatenate(tableau), minlength=5)[1:].tolist() == weight.tolist()


@given(shapes)
def test_branching_cuts_the_basis_by_the_second_row(shape):
    rep = qse.Irrep((3, *shape))
    assert list(rep.branching()) == list(interlacing(rep.shape))
    for mu, stretch in rep.branching().items():
        assert tuple(pattern[1:] for pattern in rep.patterns[stretch]) == qse.Irrep(mu).patterns


@pytest.mark.parametrize(
    "shape",
    [(-3,), (4, -1), (3, 1, -2), (2, 1, 0, -1), (1, 1, 0, 0, -1), (2, 1, 0, 0, 0, -1)],
)
def test_generators_obey_the_commutation_relations(shape):
    rep = qse.Irrep(shape)
    E = {pair: rep.generator(*pair, sparse=True) for pair in np.ndindex(rep.d, rep.d)}
    for (i, j), (k, m) in itertools.combinations_with_replacement(E, 2):
        defect = E[i, j] @ E[k, m] - E[k, m] @ E[i, j] - (j == k) * E[i, m] + (i == m) * E[k, j]
        assert abs(defect).max() < 1e-11
    assert all(E[k, k + 1].min() >= 0 for k in range(rep.d - 1))
    casimir = sum(row * (row + rep.d - 1 - 2 * i) for i, row in enumerate(shape))
    total = sum(E[i, j] @ E[j, i] for i, j in E).toarray()
    np.testing.assert_allclose(total, casimir * np.eye(rep.dim), rtol=0, atol=1e-11)


def test_generators_of_the_defining_representation_are_matrix_units():
    rep, identity = qse.Irrep((1,) + (0,) * 199), np.eye(200)
    for i, j in [(0, 0), (0, 2), (199, 198)]:
        np.testing.assert_allclose(rep.generator(i, j), np.outer(identity[i], identity[j]))


def test_changing_a_returned_generator_leaves_the_next_one_alone():
    rep = qse.Irrep((2, 0))
    rep.generator(0, 1, sparse=True).data[:] = 0
    assert rep.generator(0, 1)[0, 1] == pytest.approx(2**0.5)


@pytest.mark.parametrize(
    "shape", [(2,), (3, -1), (3, 1, 0), (1, 1, 1), (2, 1, 0, -1), (1, 1, 0, 0, 0), (1,) + (0,) * 5]
)
def test_clebsch_gordan_is_orthogonal_and_intertwines(shape):
    rep, U = qse.Irrep(shape), haar(len(shape), 0)
    blocks, product = rep.clebsch_gordan(), np.kron(exponential(rep, U), U)
    stacked = np.concatenate(list(blocks.values()))
    np.testing.assert_allclose(stacked.T @ stacked, np.eye(rep.dim * rep.d), rtol=0, atol=1e-13)
    for nu, C in blocks.items():
        np.testing.assert_allclose(C @ product @ C.T, exponential(qse.Irrep(nu), U), atol=1e-11)
        assert C[:, rep.d - 1 :: rep.d].min() >= 0


@pytest.mark.parametrize(("d", "L", "N"), [(2, 3, 9), (3, 2, 8), (4, 2, 3), (5, 1, 2)])
def test_clebsch_gordan_gives_the_papers_alpha_beta_x_and_y(d, L, N):
    def gamma(i, extra):
        rep = qse.Irrep((N + L - i + extra, *[L] * (d - 2), i))
        return rep, rep.patterns.index((rep.shape, *[(L,) * k for k in range(d - 1, 0, -1)]))

    S = L + N + d
    for i in range(L + 1):
        rep, position = gamma(i, 0)
        blocks = rep.clebsch_gordan(sparse=True)
        plus, row = gamma(i, 1)
        alpha = blocks[plus.shape][row, position * d + d - 1] ** 2
        assert alpha == pytest.approx((N + d - i - 1) / (S - 2 * i - 1), rel=1e-13)
        x2 = (N + d - i - 1) * (N - i + 1) / ((S - 2 * i - 1) * (S - 2 * i))
        assert alpha**2 * rep.dim / plus.dim == pytest.approx(x2, rel=1e-13)
        if (j := i + 1) <= L:
            plus, row = gamma(j, 1)
            beta = blocks[plus.shape][row, position * d + d - 1] ** 2
            assert beta == pytest.approx((L - i) / (S - 2 * i - 1), rel=1e-13)
            y2 = (L - j + 1) * (L + d - j - 1) / ((S - 2 * j + 1) * (S - 2 * j))
            assert beta**2 * rep.dim / plus.dim == pytest.approx(y2, rel=1e-13)
