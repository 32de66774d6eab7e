"""Observables and projectors, from arrays, text and other frameworks' objects."""

import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqse._core._errors import InputError
from jaxqse._core._placement import is_placed
from jaxqse._core._tracing import unless_traced
from jaxqse.inputs._register import Register
from jaxqse.inputs.arrays import _defects, _on_device
from jaxqse.inputs.arrays._basis_states import parse_good
from jaxqse.inputs.arrays._numbers import as_complex, as_numbers
from jaxqse.inputs.frameworks._labelled import Labelled, matrix_on, pauli_string
from jaxqse.inputs.frameworks._objects import is_sparse, unwrap_operator

# Up to this d a dense product is as quick as gathering the entries of a sparse one.
_LARGEST_DENSE = 2**8
# Nor does gathering pay where more than this share of the entries is filled.
_FULLEST_SPARSE = 1 / 32


class SparseOperator(NamedTuple):
    """A Hermitian matrix's entries, in blocks of d. The last block is padded with zeros."""

    rows: jax.Array
    columns: jax.Array
    values: jax.Array


def as_projector(name: str, value: Any, d: int, register: Register | None = None) -> jax.Array:
    """Return a boolean (d,) mask, or a complex (d, d) orthogonal projector.

    Text is read as `--good` reads it. `register` holds the labels of the state's qubits.
    """
    if (placed := _placed(value, d, _on_device.is_projector)) is not None:
        with jax.ensure_compile_time_eval():
            return placed != 0 if placed.ndim == 1 else placed
    if isinstance(value, str | os.PathLike):
        value = parse_good(os.fspath(value), d, name)
    value = _matrix(name, value, d, register)
    if is_sparse(value) and value.shape == (d, d) and _is_diagonal(value):
        diagonal = as_complex(name, value.diagonal())
        whole = diagonal.real.round()
        value = whole if np.abs(diagonal - whole).max() <= _defects.DOUBLE_TOLERANCE else diagonal
    array = _array(name, value, d, "a boolean mask")
    if array.ndim == 1:
        _check_mask(name, array)
        return jax.device_put(array != 0)
    matrix = as_complex(name, array)
    _defects.check_projector(name, matrix)
    return jax.device_put(matrix)


def as_observable(
    name: str, value: Any, d: int, register: Register | None = None
) -> jax.Array | SparseOperator:
    """Return a real (d,) diagonal, a complex Hermitian (d, d) matrix, or a large one's entries.

    Text is a Pauli string. `register` holds the labels of the state's qubits.
    """
    if (placed := _placed(value, d, _on_device.is_hermitian)) is not None:
        with jax.ensure_compile_time_eval():
            return placed.real if placed.ndim == 1 else placed
    if isinstance(value, str):
        value = pauli_string(name, value, d)
    value = _matrix(name, value, d, register)
    if is_sparse(value) and value.shape == (d, d):
        if _is_diagonal(value):
            value = value.diagonal()
        elif d > _LARGEST_DENSE and value.nnz <= _FULLEST_SPARSE * d**2:
            return _sparse_observable(name, value.tocsr())
    array = as_complex(name, _array(name, value, d, "its diagonal"))
    _check_observable(name, array)
    return jax.device_put(array.real if array.ndim == 1 else array)


def _placed(value: Any, d: int, check: _on_device.Check) -> jax.Array | None:
    """A sound matrix or diagonal that is on a device, left there."""
    fits = is_placed(value) and value.shape in ((d,), (d, d))
    return _on_device.checked(value, check) if fits else None


def _matrix(name: str, value: Any, d: int, register: Register | None) -> Any:
    """Put an operator on labelled qubits in the register's order. Anything else is unwrapped."""
    value = unwrap_operator(name, value)
    if not isinstance(value, Labelled):
        return value
    matrix = matrix_on(name, value, register, d)
    return matrix.toarray() if is_sparse(matrix) and d <= _LARGEST_DENSE else matrix


def _is_diagonal(matrix: Any) -> bool:
    return matrix.count_nonzero() == np.count_nonzero(matrix.diagonal())


def _array(name: str, value: Any, d: int, vector: str) -> Any:
    array = as_numbers(name, value)
    if array.shape not in ((d,), (d, d)):
        raise InputError(
            f"{name} has shape {array.shape}, but d = {d}; give a ({d}, {d}) matrix or {vector} "
            f"of length {d}"
        )
    return array


@unless_traced
def _check_mask(name: str, mask: np.ndarray) -> None:
    if (wrong := mask[(mask != 0) & (mask != 1)]).size:
        raise InputError(
            f"{name} is not a projector: a mask holds only True and False, got {wrong[0]}; "
            "for indices use np.isin(np.arange(d), indices), for a state np.outer(v, v.conj())"
        )


@unless_traced
def _check_observable(name: str, matrix: Any) -> None:
    if abs(matrix).max() > jnp.finfo(jax.dtypes.canonicalize_dtype(matrix.dtype)).max:
        raise InputError(f"{name} overflows float32; rescale it, or turn on jax_enable_x64")
    _defects.check_hermitian(name, matrix, "Hermitian")


def _sparse_observable(name: str, matrix: Any) -> SparseOperator:
    entries, d = matrix.tocoo(), matrix.shape[0]
    values = as_complex(name, entries.data)
    _check_observable(name, matrix.astype(values.dtype))
    padding = (0, -len(values) % d)
    blocks = (np.pad(x, padding).reshape(-1, d) for x in (entries.row, entries.col, values))
    return SparseOperator(*map(jax.device_put, blocks))
