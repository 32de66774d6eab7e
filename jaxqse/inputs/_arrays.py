"""Unitaries, states and operators: converted to JAX arrays, and checked where concrete.

Concrete values are checked in NumPy, which compiles nothing and works under a caller's `jit`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqse._core._checks import is_traced
from jaxqse.inputs import _defects
from jaxqse.inputs._circuit import Circuit
from jaxqse.inputs._columns import chosen_last, chosen_state
from jaxqse.inputs._objects import densify, holds_objects, is_sparse, unwrap

# From this many matrices on, compiling the fused check costs less than NumPy's batched matmul.
_LARGE_BATCH = 2**15
_LARGEST_DENSE_CHECK = 2**10


def as_array(name: str, value: Any) -> Any:
    """Return a finite complex NumPy array, or a complex tracer where `value` is traced.

    A circuit gives its own matrix, with no column moved.
    """
    return _complex(name, _numbers(name, value))


def as_unitary(name: str, value: Any, d: int | None = None) -> jax.Array:
    """Return a complex (..., d, d) array of unitaries, whose last column the protocol estimates.

    A circuit stands for the state that it prepares from |0…0>, so its first column is moved last.
    Where the matrix itself is meant, as in a representation, use `as_matrices`.
    """
    value = unwrap(name, value)
    if isinstance(value, Circuit):
        _check_square(name, (value.d, value.d), d)
        value = chosen_last(name, value)
    elif holds_objects(value):
        items = [unwrap(name, item) for item in value]
        value = [chosen_last(name, x) if isinstance(x, Circuit) else x for x in items]
    U = as_matrices(name, value, d)
    return U if isinstance(U, jax.Array) else jax.device_put(U)


def as_matrices(name: str, value: Any, d: int | None = None) -> Any:
    """Return complex (..., d, d) unitaries with no column moved, for a jitted kernel.

    They may still be in NumPy: `jit` moves a small array in a tenth of `device_put`'s time.
    """
    if (batch := _checked_batch(value, d)) is not None:
        return batch
    U = as_array(name, value)
    _check_square(name, U.shape, d)
    if is_traced(U):
        return U
    _defects.check_unitary(name, U)
    return U.astype(jax.dtypes.canonicalize_dtype(U.dtype), copy=False)


def as_state(name: str, value: Any, column: int | None = None) -> jax.Array:
    """Return the unit vector (..., d) that a source stands for.

    That is a vector itself, a unitary's last column, or a circuit's state from |0…0>; `column`
    picks another column. No d × d array is made for a vector, a circuit or a sparse matrix.
    """
    value = unwrap(name, value)
    if isinstance(value, Circuit) or (is_sparse(value) and _sparse_unitary(name, value)):
        state = _complex(name, chosen_state(name, value, column))
    else:
        state = chosen_state(name, _vector_or_unitaries(name, as_array(name, value)), column)
    if is_traced(state):
        return state / jnp.linalg.norm(state, axis=-1, keepdims=True)
    precise = state.astype(complex, copy=False)
    return jax.device_put(
        (precise / np.linalg.norm(precise, axis=-1, keepdims=True)).astype(state.dtype)
    )


def as_projector(name: str, value: Any, d: int) -> jax.Array:
    """Return a boolean (d,) mask, or a complex (d, d) orthogonal projector."""
    array = _operator(name, value, d, "a boolean mask")
    if is_traced(array):
        return array != 0 if array.ndim == 1 else _complex(name, array)
    if array.ndim == 2:
        matrix = _complex(name, array)
        _defects.check_projector(name, matrix)
        return jax.device_put(matrix)
    if (wrong := array[(array != 0) & (array != 1)]).size:
        raise ValueError(
            f"{name} is not a projector: a mask holds only True and False, got {wrong[0]:g}; "
            "for indices use np.isin(np.arange(d), indices), for a state np.outer(v, v.conj())"
        )
    return jax.device_put(array != 0)


def as_observable(name: str, value: Any, d: int) -> jax.Array:
    """Return a real (d,) diagonal, or a complex Hermitian (d, d) matrix."""
    array = _complex(name, _operator(name, value, d, "its diagonal"))
    if is_traced(array):
        return array.real if array.ndim == 1 else array
    if np.abs(array).max() > jnp.finfo(jax.dtypes.canonicalize_dtype(array.dtype)).max:
        raise ValueError(f"{name} overflows float32; rescale it, or turn on jax_enable_x64")
    _defects.check_hermitian(name, array, "Hermitian")
    return jax.device_put(array.real if array.ndim == 1 else array)


def _numbers(name: str, value: Any) -> Any:
    """Return a numeric NumPy array or tracer, in the type that it came in."""
    value = densify(name, unwrap(name, value))
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them in")
    try:
        array = np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(value)
    except ValueError:
        raise ValueError(f"{name} is ragged: its rows differ in length") from None
    if array.dtype == object and array.ndim:  # Fractions, and SymPy's or mpmath's numbers
        return _exact_numbers(name, array)
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        found = f"entries of type {array.dtype}" if array.ndim else type(value).__name__
        raise TypeError(f"{name} must be an array of numbers or a circuit, got {found}")
    return array


def _exact_numbers(name: str, array: np.ndarray) -> np.ndarray:
    try:
        return np.array([complex(x + 0) for x in array.flat]).reshape(array.shape)
    except (TypeError, OverflowError) as error:
        raise TypeError(f"{name} must hold only numbers ({error})") from None


def _complex(name: str, array: Any) -> Any:
    if is_traced(array):
        return array.astype(jnp.result_type(array, 1j))
    if not np.isfinite(array).all():
        raise ValueError(f"{name} is not finite: it holds NaN or infinity")
    single = array.dtype in (np.float32, np.complex64, np.float16, jnp.bfloat16)
    return array.astype(np.complex64 if single else np.complex128, copy=False)


def _check_square(name: str, shape: tuple[int, ...], d: int | None) -> None:
    if len(shape) < 2 or shape[-1] != shape[-2] or not shape[-1]:
        raise ValueError(f"{name} is not square: its shape is {shape}; give a d × d unitary")
    if d is not None and shape[-1] != d:
        raise ValueError(f"{name} has dimension {shape[-1]}, but d = {d} is needed")


def _checked_batch(value: Any, d: int | None) -> jax.Array | None:
    """A large batch, checked on its device; None leaves the verdict and the message to NumPy."""
    if not isinstance(value, jax.Array | np.ndarray) or is_traced(value) or value.ndim < 3:
        return None
    size = value.shape[-1] if d is None else d
    if value.shape[-2:] != (size, size) or value.size < _LARGE_BATCH * size**2:
        return None
    if value.dtype not in (np.complex64, np.complex128):
        return None
    single = value.dtype == np.complex64
    limit = _defects.SINGLE_TOLERANCE if single else _defects.DOUBLE_TOLERANCE
    with jax.ensure_compile_time_eval():
        U = jnp.asarray(value)
        return U if _defects.all_unitary(U, limit) else None


def _sparse_unitary(name: str, value: Any) -> bool:
    """Whether a sparse matrix is unitary. A small one that may not be is judged as a dense one."""
    if value.ndim != 2 or not value.shape[0] == value.shape[1] >= 2:
        return False
    matrix = value.tocsr().astype(complex)
    _complex(name, matrix.data)
    defect = _defects.sketched_defect(matrix)
    if value.shape[0] <= _LARGEST_DENSE_CHECK:
        return defect <= _defects.DOUBLE_TOLERANCE / 10
    if not _defects.within_tolerance(defect, matrix.data):
        raise ValueError(
            f"{name} is not unitary: U†U moves an entry of a Gaussian test vector by {defect:.3g} "
            f"(the tolerance is {_defects.tolerance(matrix.data):g}); give a unitary or a state"
        )
    return True


def _vector_or_unitaries(name: str, array: Any) -> Any:
    if array.ndim == 2 and 1 in array.shape:
        array = array.reshape(-1)
    if array.ndim == 0 or array.shape[-1] < 2:
        raise ValueError(f"{name} has shape {array.shape}, but d must be at least 2")
    if array.ndim > 1:
        _check_square(name, array.shape, None)
        if not is_traced(array):
            _defects.check_unitary(name, array)
    elif not is_traced(array):
        length = _defects.norm(array)
        if length == 0:
            raise ValueError(f"{name} is the zero vector, which is no state; give a unit vector")
        if not _defects.within_tolerance(abs(length - 1), array):
            raise ValueError(
                f"{name} is not a unit vector: its norm is {length:.6g}; divide it by its norm"
            )
    return array


def _operator(name: str, value: Any, d: int, vector: str) -> Any:
    """Return a (d,) or (d, d) array. A sparse diagonal matrix gives its diagonal."""
    value = unwrap(name, value)
    if is_sparse(value) and value.shape == (d, d):
        diagonal = value.diagonal()
        if value.count_nonzero() == np.count_nonzero(diagonal):
            value = diagonal
    array = _numbers(name, value)
    if array.shape not in ((d,), (d, d)):
        raise ValueError(
            f"{name} has shape {array.shape}, but d = {d}; give a ({d}, {d}) matrix or {vector} "
            f"of length {d}"
        )
    return array
