"""Observables and projectors, from arrays, text and other frameworks' objects."""

import os
import re
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqse._core._errors import InputError
from jaxqse._core._placement import is_placed
from jaxqse._core._tracing import unless_traced
from jaxqse.inputs import _defects
from jaxqse.inputs._arrays import as_numbers
from jaxqse.inputs._defects import as_complex
from jaxqse.inputs._load import read_projector
from jaxqse.inputs._register import Register, basis_label, qubit_count
from jaxqse.inputs.frameworks._labelled import Labelled, matrix_on, pauli_string
from jaxqse.inputs.frameworks._objects import is_sparse, unwrap_operator

# Up to this d a dense product is as quick as gathering the entries of a sparse one.
_LARGEST_DENSE = 2**8
# Nor does gathering pay where more than this share of the entries is filled.
_FULLEST_SPARSE = 1 / 32

_ITEM = re.compile(r"(?P<first>[0-9]{1,18})(?:-(?P<last>[0-9]{1,18}))?")
_BITS = re.compile(r"(?:0b|\|)?([01*?xX]+)[>⟩]?")


class SparseOperator(NamedTuple):
    """A Hermitian matrix's entries, in blocks of d. The last block is padded with zeros."""

    rows: jax.Array
    columns: jax.Array
    values: jax.Array


def as_projector(name: str, value: Any, d: int, register: Register | None = None) -> jax.Array:
    """Return a boolean (d,) mask, or a complex (d, d) orthogonal projector.

    Text is read as `--good` reads it. `register` holds the labels of the state's qubits.
    """
    if (placed := _placed(value, d, _defects.is_projector)) is not None:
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
    if (placed := _placed(value, d, _defects.is_hermitian)) is not None:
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


def _placed(value: Any, d: int, check: _defects.Check) -> jax.Array | None:
    """A sound matrix or diagonal that is on a device, left there."""
    fits = is_placed(value) and value.shape in ((d,), (d, d))
    return _defects.checked_on_device(value, check) if fits else None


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


def parse_good(text: str, d: int, name: str = "--good") -> np.ndarray:
    """Return a boolean (d,) mask, or a (d, d) projector, for a list of states or a file's name.

    The list holds indices (`5`), ranges (`4-7`) and bit strings with wildcards (`1**`). A string of
    0s and 1s with one digit for each qubit is a bit string, and any other number is an index. The
    two never clash: read in decimal, such a string is its own index or is at least 10^(n−1) > d,
    unless it has a leading zero, which no index has. `name` is what messages call the text.
    """
    items = text.replace(",", " ").replace(";", " ").split()
    is_list = all(_ITEM.fullmatch(item) or _BITS.fullmatch(item) for item in items)
    if os.path.exists(text) and not os.path.isdir(text):
        if is_list:
            raise InputError(
                f"{name} {text} names both states and a file; write ./{text} for the file, "
                f"or '{text},' for the states"
            )
        return read_projector(name, text, d)
    if not items or not is_list:
        raise InputError(
            f"{name} {text!r} is not an existing file, nor a list of basis indices (0,5 or 4-7) or "
            "bit strings ('1**')"
        )
    mask = np.zeros(d, bool)
    for item in items:
        _mark(name, mask, item)
    return mask


def _mark(name: str, mask: np.ndarray, item: str) -> None:
    d, qubits = len(mask), qubit_count(len(mask))
    bits, span = _BITS.fullmatch(item), _ITEM.fullmatch(item)
    if bits and len(bits[1]) == qubits:
        where = tuple(int(bit) if bit in "01" else slice(None) for bit in bits[1])
        mask.reshape((2,) * len(where))[where] = True
        return
    if bits and (span is None or re.match("0.", item)):
        need = f"d = {d} has {qubits} qubits" if qubits else f"d = {d} is not a power of two"
        raise InputError(f"{name} {item} is a string of {len(bits[1])} bits, but {need}")
    if span is None or re.search(r"\b0\d", item):
        raise InputError(f"{name} {item} has a leading zero; write indices in plain decimal")
    first, last = int(span["first"]), int(span["last"] or span["first"])
    if not first <= last < d:
        strings = f", and bit strings have {qubits} digits" if qubits else ""
        raise InputError(f"{name} {item} is out of range: indices run from 0 to {d - 1}{strings}")
    if bits and qubits and len(item) > 1:
        warnings.warn(
            f"{name} {item} is taken as the index {first}, |{basis_label(first, d)}>; "
            f"a bit string would have {qubits} digits",
            stacklevel=3,
        )
    mask[first : last + 1] = True
