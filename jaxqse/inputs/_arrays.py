"""Unitaries and states: converted to JAX arrays, checked where concrete, and their column chosen.

Concrete values are checked in NumPy, which compiles nothing and works under a caller's `jit`.
An array that is on a device is checked there, and stays there.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqse._core._checks import integer
from jaxqse._core._errors import InputError, InputTypeError
from jaxqse._core._placement import is_placed, shardable
from jaxqse.inputs import _defects
from jaxqse.inputs._circuit import Circuit
from jaxqse.inputs._defects import as_complex
from jaxqse.inputs._register import Register
from jaxqse.inputs.frameworks._foreign import refusing
from jaxqse.inputs.frameworks._objects import (
    densify,
    holds_objects,
    is_sparse,
    unwrap,
    unwrap_labelled,
)

# From this many matrices on, compiling the fused check costs less than NumPy's batched matmul.
_LARGE_BATCH = 2**15
_MANY_AMPLITUDES = 2**21  # likewise for states, which NumPy would copy several times
_LARGEST_DENSE_CHECK = 2**10  # a sparse matrix of this d is cheap to check as a dense one


def as_array(name: str, value: Any) -> Any:
    """Return a finite complex NumPy array, or a complex tracer where `value` is traced.

    A circuit gives its own matrix, with no column moved.
    """
    return as_complex(name, as_numbers(name, value))


def as_vectors(name: str, value: Any) -> Any:
    """`as_array` for a jitted kernel: an array that is on a device stays there."""
    placed = _defects.checked_on_device(value, _defects.is_finite) if is_placed(value) else None
    return as_array(name, value) if placed is None else placed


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
    _defects.check_unitary(name, U)
    return U.astype(jax.dtypes.canonicalize_dtype(U.dtype), copy=False)


def labelled_state(
    name: str, value: Any, column: int | None = None
) -> tuple[jax.Array, Register | None]:
    """Return the unit vector (..., d) that a source stands for, and its qubits' labels if any.

    That is a vector itself, a unitary's last column, or a circuit's state from |0…0>; `column`
    picks another column. No d × d array is made for a vector, a circuit or a sparse matrix.
    """
    if is_placed(value) and (state := _placed_state(name, value, column)) is not None:
        return state, None
    value, register = unwrap_labelled(name, value)
    if isinstance(value, list) and any(isinstance(item, Circuit) for item in value):
        states = [_state(name, item, column) for item in value]
        if len({state.shape for state in states}) > 1:
            raise InputError(f"{name} holds circuits of different sizes; give one at a time")
        return _normalised(as_numbers(name, states)), register
    return _normalised(_state(name, value, column)), register


def whole_unitaries(name: str, source: Any, column: int | None) -> Any:
    """The (..., d, d) matrices of a checked source, each with its chosen column moved last."""
    source = unwrap(name, source)
    if holds_objects(source):
        return jnp.stack([whole_unitaries(name, item, column) for item in source])
    if not isinstance(source, Circuit):
        require_whole(name, source := as_array(name, source))
    return chosen_last(name, source, column)


def require_whole(name: str, U: Any) -> None:
    """Refuse a state, under noise that is not depolarizing."""
    if U.ndim == 1 or U.shape[-1] != U.shape[-2]:
        raise InputError(
            f"the effect of this noise depends on all of U, but {name} is only a state; "
            "give a matrix or a circuit, or use depolarizing noise"
        )


def as_state_rows(name: str, value: Any, d: int) -> jax.Array:
    """Return complex (..., d) unit vectors, such as the outcomes of a probe of dimension d."""
    many = isinstance(value, jax.Array | np.ndarray) and value.size >= _MANY_AMPLITUDES
    fused = (is_placed(value) and value.ndim) or (many and not np.ma.isMaskedArray(value))
    rows = _defects.checked_on_device(value, _defects.is_unit) if fused else None
    rows = as_array(name, value) if rows is None else rows
    if rows.ndim == 0 or rows.shape[-1] != d:
        raise InputError(
            f"{name} has shape {rows.shape}, but the probe is for dimension {d}; give one state "
            f"of {d} amplitudes in each row, and the probe that measured it"
        )
    if isinstance(rows, np.ndarray):
        _defects.check_unit_rows(name, rows)
    return _normalised(rows)


def _state(name: str, value: Any, column: int | None) -> Any:
    if isinstance(value, Circuit) or (is_sparse(value) and _sparse_unitary(name, value)):
        return as_complex(name, chosen_state(name, value, column))
    return chosen_state(name, _vector_or_unitaries(name, as_array(name, value)), column)


def _normalised(state: Any) -> jax.Array:
    if isinstance(state, jax.Array):
        return _unit_column(state, None)
    precise = state.astype(complex, copy=False)
    return jax.device_put(
        (precise / np.linalg.norm(precise, axis=-1, keepdims=True)).astype(state.dtype)
    )


def _check_square(name: str, shape: tuple[int, ...], d: int | None) -> None:
    if len(shape) < 2 or shape[-1] != shape[-2] or not shape[-1]:
        raise InputError(f"{name} is not square: its shape is {shape}; give a d × d unitary")
    if d is not None and shape[-1] != d:
        raise InputError(f"{name} has dimension {shape[-1]}, but d = {d} is needed")


def _checked_batch(value: Any, d: int | None) -> Any:
    """An array of sound matrices, by a quick check. None leaves the verdict to NumPy."""
    if not isinstance(value, jax.Array | np.ndarray) or value.ndim < 2:
        return None
    size = value.shape[-1] if d is None else d
    many = value.size >= _LARGE_BATCH * size**2 and value.dtype.kind == "c"
    if not value.size or value.shape[-2:] != (size, size) or np.ma.isMaskedArray(value):
        return None
    if many or is_placed(value):
        return _defects.checked_on_device(value, _defects.is_unitary)
    if type(value) is not np.ndarray:
        return None
    ready = value.dtype == jax.dtypes.canonicalize_dtype(complex)
    return value if ready and size <= _defects.SMALL_D and _defects.plainly_unitary(value) else None


def _placed_state(name: str, value: jax.Array, column: int | None) -> jax.Array | None:
    """The state of a vector or of unitaries, on their devices. None leaves the verdict to NumPy."""
    if value.ndim == 2 and 1 in value.shape:
        value = shardable(value).ravel()
    if value.ndim == 0 or value.shape[-1] < 2:
        return None
    vector = value.ndim == 1
    source = (
        _defects.checked_on_device(value, _defects.is_unit)
        if vector
        else _checked_batch(value, None)
    )
    if source is None:
        return None
    with jax.ensure_compile_time_eval():
        return _unit_column(source, chosen_column(name, source, column))


@partial(jax.jit, static_argnums=1)
def _unit_column(source: jax.Array, index: int | None) -> jax.Array:
    state = source if index is None else source[..., index]
    return state / jnp.linalg.norm(state, axis=-1, keepdims=True)


def _sparse_unitary(name: str, value: Any) -> bool:
    """Whether a sparse matrix is unitary. A small one that may not be is judged as a dense one."""
    if value.ndim != 2 or not value.shape[0] == value.shape[1] >= 2:
        return False
    matrix = value.tocsr().astype(complex)
    as_complex(name, matrix.data)
    defect = _defects.sketched_defect(matrix)
    if value.shape[0] <= _LARGEST_DENSE_CHECK:
        return defect <= _defects.DOUBLE_TOLERANCE / 10
    if not _defects.within_tolerance(defect, matrix.data):
        raise InputError(
            f"{name} is not unitary: U†U moves an entry of a Gaussian test vector by {defect:.3g} "
            f"(the tolerance is {_defects.tolerance(matrix.data):g}); give a unitary or a state"
        )
    return True


def _vector_or_unitaries(name: str, array: Any) -> Any:
    if array.ndim == 2 and 1 in array.shape:
        array = array.reshape(-1)
    if array.ndim == 0 or array.shape[-1] < 2:
        raise InputError(f"{name} has shape {array.shape}, but d must be at least 2")
    if array.ndim == 1:
        _defects.check_unit(name, array)
    else:
        _check_square(name, array.shape, None)
        _defects.check_unitary(name, array)
    return array


def as_numbers(name: str, value: Any) -> Any:
    """Return a numeric NumPy array, in the type that it came in, or else a complex tracer."""
    value = densify(name, unwrap(name, value))
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; fill them in")
    try:
        array = np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        with refusing(f"{name} is not an array of numbers"):
            traced = jnp.asarray(value)
        return traced.astype(jnp.result_type(traced, 1j))
    except ValueError:
        raise InputError(f"{name} is ragged: its rows differ in length") from None
    except (TypeError, RuntimeError) as error:  # a tensor on a GPU or with a gradient, or a key
        raise InputTypeError(f"{name} cannot be converted to a NumPy array ({error})") from None
    if array.dtype == object and array.ndim:  # Fractions, and SymPy's or mpmath's numbers
        return _exact_numbers(name, array)
    if not _defects.is_numeric(array):
        found = f"entries of type {array.dtype}" if array.ndim else type(value).__name__
        raise InputTypeError(f"{name} must be an array of numbers or a circuit, got {found}")
    return array


def _exact_numbers(name: str, array: np.ndarray) -> np.ndarray:
    values = []
    for entry in array.flat:
        try:
            values.append(complex(entry + 0))
        except Exception:  # whatever an entry's own arithmetic raises
            raise InputTypeError(f"{name} must hold only numbers, and has {entry!r:.60}") from None
    return np.array(values).reshape(array.shape)


def chosen_column(name: str, source: Any, column: int | None = None) -> int | None:
    """The index of the column that is estimated, or None for a vector, which is its own state.

    A matrix gives its last column, as in the paper. A circuit gives its first, the state that it
    prepares from |0…0>. `column` overrides both, and counts from the end if it is negative.
    """
    if isinstance(source, Circuit):
        d, index = source.d, 0
    elif source.ndim > 1:
        d, index = source.shape[-1], -1
    elif column is None:
        return None
    else:
        raise InputError(
            f"{name} is a state vector, which has no column {column}; leave column out"
        )
    if column is not None:
        index = integer("column", column, -(2**63))
    if not -d <= index < d:
        raise InputError(f"column {index} does not exist at d = {d}; give one from 0 to {d - 1}")
    return index % d


def chosen_state(name: str, source: Any, column: int | None = None) -> Any:
    """The state of a checked vector, batch of matrices, sparse matrix or circuit."""
    index = chosen_column(name, source, column)
    if index is None:
        return source
    if isinstance(source, Circuit):
        return source.state(index)
    if is_sparse(source):
        return source.tocsc()[:, [index]].toarray()[:, 0]
    return source[..., index].copy()


def chosen_last(name: str, source: Any, column: int | None = None) -> np.ndarray | None:
    """A circuit's or an array's matrices, with the chosen column moved last; None for a vector."""
    index = chosen_column(name, source, column)
    if index is None:
        return None
    U = source.matrix() if isinstance(source, Circuit) else source
    return U[..., np.r_[:index, index + 1 : U.shape[-1], index]]
