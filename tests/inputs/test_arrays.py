import tracemalloc
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.stats import unitary_group

from jaxqse.inputs._arrays import as_array, as_unitary
from jaxqse.inputs._operators import as_observable, as_projector
from tests.inputs.sources import as_state


@pytest.mark.parametrize(
    "form",
    [np.asfortranarray, np.ndarray.tolist, list, jnp.asarray, sparse.csr_array, sparse.coo_matrix],
)
def test_every_array_type_gives_the_same_matrix_and_column(U, form):
    assert_array_equal(as_unitary("U", form(U), 4), U)
    assert_allclose(as_state("U", form(U)), U[:, -1], atol=1e-15)
    assert_allclose(as_state("U", form(U), 1), U[:, 1], atol=1e-15)


@pytest.mark.parametrize("shape", [(4,), (4, 1), (1, 4)])
def test_a_state_may_be_a_row_or_a_column(U, shape):
    assert_allclose(as_state("psi", U[0].reshape(shape)), U[0], atol=1e-15)
    assert_allclose(as_state("psi", sparse.coo_array(U[0].reshape(shape))), U[0], atol=1e-15)


def test_exact_numbers_are_converted():
    assert_allclose(as_state("psi", [Fraction(3, 5), Fraction(4, 5)]), [0.6, 0.8])


def test_a_batch_gives_each_last_column(U):
    assert_allclose(as_state("U", np.stack([U, U.T])), [U[:, -1], U[-1]], atol=1e-15)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ([[1, 0], [0, 1.25]], "not unitary: its distance from the nearest unitary is 0.25,"),
        ([[1, 0], [0, 1.0001]], "not unitary.* 0.0001,"),
        ([np.eye(2), 3 * np.eye(2)], r"source\[1\] is not unitary.* is 2,"),
        (1e200 * np.eye(2), r"not unitary.* 1e\+200"),
        (sparse.csr_array(2 * np.eye(2)), "not unitary.* is 1,"),
        (np.ones((2, 3)), r"not square: its shape is \(2, 3\)"),
        ([[1, 0], [0, np.nan]], "not finite"),
        ([np.inf, 0], "not finite"),
        ([0, 0], "zero vector"),
        ([3, 4], "its norm is 5; divide it by its norm"),
        (np.eye(2) / 2, "density matrix"),
        ([[1, 0], [0]], "ragged"),
        ([1], "d must be at least 2"),
        ([], "d must be at least 2"),
        (np.ma.array([1, 0], mask=[0, 1]), "masked"),
    ],
)
def test_bad_values_are_refused_by_name_even_under_jit(value, message):
    for call in (lambda: as_state("source", value), jax.jit(lambda: as_state("source", value))):
        with pytest.raises(ValueError, match=message) as refusal:
            call()
        assert str(refusal.value).startswith("source")


@pytest.mark.parametrize("value", ["U.npy", None, {"U": 1}, ["1", "0"], [None, 1], print])
def test_other_types_are_refused(value):
    with pytest.raises(TypeError, match="source must"):
        as_state("source", value)


def test_dimension_and_column_are_checked(U):
    with pytest.raises(ValueError, match="dimension 4, but d = 2"):
        as_unitary("U", U, 2)
    with pytest.raises(ValueError, match="not square"):
        as_unitary("U", U[0])
    with pytest.raises(ValueError, match="column -5 does not exist"):
        as_state("U", U, -5)
    with pytest.raises(ValueError, match="no column 0"):
        as_state("psi", U[0], 0)


@pytest.mark.parametrize("d", [2, 5])
def test_one_bad_matrix_in_a_large_batch_is_found(d):
    batch = np.tile(unitary_group.rvs(d, random_state=0), (2**15, 1, 1))
    assert_array_equal(jax.jit(lambda: as_unitary("V", batch))(), batch)
    batch[77, 0, 1] += 1e-3
    with pytest.raises(ValueError, match=r"V\[77\] is not unitary"):
        jax.jit(lambda: as_unitary("V", batch))()
    batch[77] = np.nan
    with pytest.raises(ValueError, match="not finite"):
        as_unitary("V", jnp.asarray(batch))


def test_one_bad_entry_in_a_large_matrix_is_found():
    U = unitary_group.rvs(256, random_state=0)
    assert_array_equal(as_unitary("U", U), U)
    U[:, 5] *= 1 + 1e-5
    with pytest.raises(ValueError, match="nearest unitary is 1e-05"):
        as_unitary("U", U)


def test_single_precision_values_pass_in_double_precision_arrays(U):
    rough = (U * (1 + 2e-5)).astype(np.complex64)
    assert as_unitary("U", rough).dtype == np.complex64
    assert as_unitary("U", rough.astype(complex)).dtype == np.complex128
    assert as_unitary("U", U.astype(np.complex64) @ U).dtype == np.complex128
    assert np.linalg.norm(as_state("U", rough.astype(complex))) == pytest.approx(1, abs=1e-15)
    with pytest.raises(ValueError, match="not unitary"):
        as_unitary("U", U * (1 + 2e-5))


@pytest.mark.filterwarnings("error")
def test_with_float64_off_everything_is_single(float32, U):
    assert as_unitary("U", U).dtype == as_state("U", U).dtype == np.complex64
    assert as_unitary("U", np.tile(U, (2**15, 1, 1))).dtype == np.complex64
    assert as_observable("A", [1, 2], 2).dtype == np.float32
    with pytest.raises(ValueError, match="overflows float32"):
        as_observable("A", [1e300, 2], 2)


def test_traced_values_pass_through_jit_vmap_and_grad(U):
    assert_allclose(jax.jit(jax.vmap(lambda u: as_state("U", u, 0)))(U[None]), [U[:, 0]])

    def corner(t):
        return as_unitary("U", [[jnp.cos(t), -jnp.sin(t)], [jnp.sin(t), jnp.cos(t)]])[1, 0].real

    assert jax.jit(jax.grad(corner))(0.3) == pytest.approx(np.cos(0.3))


def test_concrete_inputs_compile_nothing(caplog):
    U = unitary_group.rvs(7, random_state=0)
    with jax.log_compiles():
        as_state("U", U), as_unitary("U", U), as_array("U", U)
        as_projector("P", np.eye(7), 7), as_observable("A", np.arange(7), 7)
    assert not caplog.records


def test_vectors_and_sparse_matrices_need_no_square_array():
    d = 2**16
    shift = sparse.csr_array((np.ones(d), (np.roll(np.arange(d), -1), np.arange(d))))
    tracemalloc.start()
    assert as_state("U", shift, 4)[5] == 1
    assert as_state("psi", np.full(d, d**-0.5)).shape == (d,)
    assert as_projector("P", sparse.eye_array(d), d).all()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * d
    with pytest.raises(ValueError, match="U is not unitary"):
        as_state("U", 2 * shift)
    with pytest.raises(ValueError, match="past the limit"):
        as_unitary("U", shift)


def test_projectors_are_masks_or_matrices(U):
    P = U[:, :2] @ U[:, :2].conj().T
    assert_array_equal(as_projector("P", P, 4), P)
    for mask in ([True, False], [1, 0], np.array([1.0, 0.0])):
        assert as_projector("P", mask, 2).tolist() == [True, False]
    assert jax.jit(lambda mask: as_projector("P", mask, 2))(np.array([True, False])).dtype == bool


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (np.eye(2) / 2, "not a projector: P² − P has an entry of 0.25"),
        ([[1, 1], [0, 0]], "not an orthogonal projector"),
        ([0, 2], "a mask holds only True and False, got 2"),
        ([0.6, 0.8], "np.outer"),
        ([np.nan, 1], "got nan"),
        ([True, False, False], r"shape \(3,\), but d = 2"),
    ],
)
def test_what_is_not_a_projector_is_refused(value, message):
    with pytest.raises(ValueError, match=message):
        as_projector("projector", value, 2)


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_observables_are_hermitian_at_any_scale(U, scale):
    A = scale * U @ np.diag([1, 2, 3, 4]) @ U.conj().T
    assert_array_equal(as_observable("A", A, 4), A)
    for value in (scale * U, scale * U[0]):
        with pytest.raises(ValueError, match="A is not Hermitian"):
            as_observable("A", value, 4)
