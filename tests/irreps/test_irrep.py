import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.linalg import block_diag

import jaxqse as qse
from jaxqse.irreps._level_tables import _pack
from jaxqse.irreps._matrix import matrix_values
from tests.irreps.oracles import awkward, awkward_matrices, exponential, haar

SHAPES = [(-3,), (4, -1), (5, 1, -2), (3, 1, 0, -1), (1, 1, 0, 0, -1), (2, 0, 0, 0, 0, -1)]


def close(actual, expected, tolerance=1e-11):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance, equal_nan=False)


def weyl_character(shape, U):
    x, steps = np.linalg.eigvals(U)[:, None], np.arange(len(shape))[::-1]
    return np.linalg.det(x ** (shape + steps)) / np.linalg.det(x**steps)


@pytest.mark.parametrize("shape", [*SHAPES, (256, 0)], ids=str)
def test_matrix_is_a_unitary_homomorphism_with_weyls_character_and_equals_the_exponential(shape):
    rep, U = qse.Irrep(shape), awkward(len(shape))
    q = np.asarray(rep.matrix(U))
    close(q @ q.conj().mT - np.eye(rep.dim), 0)
    close(rep.matrix(U @ U[0]), q @ q[0])
    close(np.trace(q[0]), weyl_character(shape, U[0]))
    close(q, awkward_matrices(rep))


@pytest.mark.parametrize("shape", [SHAPES[k] for k in (0, 2, 3, 5)], ids=str)
def test_apply_and_character_agree_with_the_matrix(shape):
    rep, U = qse.Irrep(shape), awkward(len(shape))
    q, v = np.asarray(rep.matrix(U)), haar(rep.dim, 7)[0]
    close(rep.apply(U, v), q @ v)
    close(rep.character(U), np.trace(q, axis1=1, axis2=2))


@given(st.integers(0, 2**31), st.integers(0, 13))
def test_matrix_respects_products_inverses_and_transposes(seed, k):
    rep = qse.Irrep((5, 1, -2))
    U, V = haar(3, seed), awkward(3)[k]
    q = np.asarray(rep.matrix(np.resize([U, V, V @ U.conj().T, U.T], (14, 3, 3))))
    close(q[2], q[1] @ q[0].conj().T)
    close(q[3], q[0].T)


@pytest.mark.slow
def test_spin_500_is_right():
    rep, U = qse.Irrep((1000, 0)), awkward(2)[[0, 3, 8, 10]]
    q = np.asarray(rep.matrix(U))
    close(q[0], exponential(rep, U[0]))
    close(q[1], np.eye(1001))
    # The first column is a coherent state: √C(n, k) U_00^(n−k) U_10^k.
    roots, k = np.array([float(math.comb(1000, k)) ** 0.5 for k in range(1001)]), np.arange(1001)
    with np.errstate(under="ignore"):
        close(q[:, :, 0], roots * U[:, 0, :1] ** (1000 - k) * U[:, 1, :1] ** k)
    close(rep.apply(U, np.eye(1001)[300]), q[:, :, 300])


def test_the_defining_representation_is_u_and_its_dual_is_the_signed_conjugate():
    U, signs = haar(3, 0), np.diag([1, -1, 1])[::-1]
    close(qse.Irrep((1, 0, 0)).matrix(U), U, 1e-14)
    close(qse.Irrep((0, 0, -1)).apply(U, np.eye(3)), (signs @ U.conj() @ signs).T, 1e-14)


def test_a_subgroup_acts_block_by_block_as_branching_says():
    rep, B = qse.Irrep((5, 1, -2)), haar(2, 0)
    q = np.asarray(rep.matrix(np.resize(block_diag(B, 1), (14, 3, 3))))[0]
    close(q, block_diag(*(exponential(qse.Irrep(mu), B) for mu in rep.branching())))


@pytest.mark.optimised
def test_apply_handles_a_dimension_above_100_000():
    rep, U = qse.Irrep((20, 13, 6, 0)), haar(4, 0)
    assert rep.dim > 10**5
    highest = np.zeros(rep.dim)
    highest[0] = 1
    image = np.asarray(rep.apply(U, highest))
    # The highest weight's own entry is a product of powers of the leading minors.
    minors = [np.linalg.det(U[:k, :k]) for k in range(1, 4)]
    close(image[0], np.prod(minors ** -np.diff(rep.shape)), 1e-14)
    close(np.linalg.norm(image), 1)


def test_character_needs_no_matrix():
    rep, U = qse.Irrep((100, 50, 0)), haar(3, 0)
    close(rep.character(np.stack([U, np.eye(3)])), [weyl_character(rep.shape, U), rep.dim], 1e-8)


@pytest.mark.optimised
def test_float32_stays_within_1e_4_at_spin_128(float32):
    rep, U = qse.Irrep((256, 0)), awkward(2)
    exact, single = awkward_matrices(rep), U.astype(np.complex64)
    q, column = rep.matrix(single), rep.apply(single, np.eye(257, dtype=np.float32)[3])
    assert q.dtype == column.dtype == np.complex64
    close(q, exact, 1e-4)
    close(column, exact[..., 3], 1e-4)
    close(rep.character(single), np.trace(exact, axis1=1, axis2=2), 257 * 1e-4)


def test_complex64_lowers_in_single_precision_and_stays_on_the_device():
    rep = qse.Irrep((3, 1, 0))

    def total(U):
        return (rep.matrix(U).sum() + rep.apply(U, jnp.ones(15, U.dtype)).sum()).real

    U = jax.ShapeDtypeStruct((2, 3, 3), np.complex64)
    both = jax.jit(lambda U: (jax.grad(total)(U), rep.character(U)))
    text = jax.export.export(both, platforms=["cuda", "tpu"])(U).mlir_module()
    assert not re.search(r"complex<f64>|xf64|callback", text)
    assert text.count("dot_general ") == text.count("precision = [HIGHEST, HIGHEST]") > 0


def test_jit_and_vmap_take_the_irrep_and_any_batch_axes():
    rep, U = qse.Irrep((4, -1)), awkward(2)
    q, v = np.asarray(rep.matrix(U)), haar(6, 0)[:2]

    def everything(rep, U):
        images = jax.vmap(rep.apply, (None, 1))(U, v.T)
        return rep.matrix(U), images, rep.character(U)

    stacked = np.moveaxis(U, 0, -1)
    matrices, images, traces = jax.jit(jax.vmap(everything, (None, 2)))(rep, stacked)
    close(matrices, q)
    close(images, v @ q.mT)
    close(traces, np.trace(q, axis1=1, axis2=2))
    assert len({rep, qse.Irrep([4, -1]), qse.Irrep(np.array([4, -1]))}) == 1


@pytest.mark.parametrize("shape", [(4, -1), (5, 1, -2)], ids=str)
def test_chunks_that_do_not_divide_the_batch_cover_it(shape, monkeypatch):
    rep, U = qse.Irrep(shape), awkward(len(shape))
    whole = rep.matrix(U)
    monkeypatch.setattr("jaxqse.irreps._matrix.block_size", lambda *_: 3)
    close(jax.jit(lambda U: matrix_values(U, shape=shape))(U), whole, 1e-14)


@pytest.mark.optimised
def test_float32_stays_within_1e_5_through_the_recursion(float32):
    rep, U = qse.Irrep((5, 1, -2)), awkward(3)
    q = rep.matrix(U.astype(np.complex64))
    assert q.dtype == np.complex64
    close(q, awkward_matrices(rep), 1e-5)


@given(st.lists(st.integers(1, 40), min_size=1, max_size=30))
def test_packing_seats_each_line_once_and_keeps_each_run_together_in_one_bin(sizes):
    seated, taken, (seats, _, _) = _pack(np.array(sizes))
    assert seated.ravel()[seats].tolist() == list(range(sum(sizes)))
    assert taken.ravel()[seats].all()
    assert taken.sum() == sum(sizes) > seated.size / 2
    for run in np.split(seats, np.cumsum(sizes)[:-1]):
        assert (np.diff(run) == 1).all()
        assert len(set(run // seated.shape[1])) == 1


def test_an_empty_batch_gives_empty_results():
    rep, U = qse.Irrep((1, 0)), np.zeros((0, 2, 2))
    assert (rep.matrix(U).shape, rep.apply(U, [1, 0]).shape) == ((0, 2, 2), (0, 2))
    assert rep.character(U).shape == (0,)


HUGE = (10**6, 10**3, 0)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: qse.Irrep((1, 2)), ValueError, "non-increasing"),
        (lambda: qse.Irrep(()), ValueError, "empty"),
        (lambda: qse.Irrep(3), TypeError, "sequence of integers"),
        (lambda: qse.Irrep((0.5, -0.5)), TypeError, "integer"),
        (lambda: qse.Irrep((1, 0)).matrix(2 * np.eye(2)), ValueError, "not unitary"),
        (lambda: qse.Irrep((1, 0)).character(np.eye(3)), ValueError, "dimension 3"),
        (lambda: qse.Irrep((1, 0)).apply(np.eye(2), np.ones(3)), ValueError, "dim = 2"),
        (lambda: qse.Irrep((1, 0)).apply(awkward(2), np.ones((3, 2))), ValueError, "broadcast"),
        (lambda: qse.Irrep((1, 0)).generator(1, 2), ValueError, "count from 0"),
        (lambda: qse.Irrep((1, -1)).tableaux, ValueError, "negative row"),
        (lambda: qse.Irrep((100, 50, 0)).matrix(np.eye(3)), ValueError, "GB.*use `apply`"),
        (lambda: qse.Irrep((100, 50, 0)).generator(0, 1), ValueError, "GB.*sparse=True"),
        (lambda: qse.Irrep((100, 50, 0)).clebsch_gordan(), ValueError, "GB.*sparse=True"),
        (lambda: qse.Irrep((1,) + (0,) * 64).matrix(np.eye(65)), ValueError, "d ≤ 64.*`apply`"),
        (lambda: qse.Irrep(HUGE).patterns, ValueError, "GB"),
        (lambda: qse.Irrep(HUGE).branching(), ValueError, "GB"),
        (lambda: qse.Irrep(HUGE).character(np.eye(3)), ValueError, "GB"),
    ],
)
def test_bad_input_is_refused_clearly(call, error, message):
    with pytest.raises(error, match=message):
        call()
