"""Basis states by index or bit string: their labels, and the "good" subspace that a user names."""

import os
import re
import warnings

import numpy as np

from jaxqse._core._errors import InputError
from jaxqse._core._memory import require_memory
from jaxqse.inputs._circuit import Circuit
from jaxqse.inputs.arrays._repair import nearest_projector, nearest_state
from jaxqse.inputs.files._formats import label_of, read_file, square_or_vector

_ITEM = re.compile(r"(?P<first>[0-9]{1,18})(?:-(?P<last>[0-9]{1,18}))?")
_BITS = re.compile(r"(?:0b|\|)?([01*?xX]+)[>⟩]?")


def qubit_count(d: int) -> int | None:
    """log₂ d, or None where d is not a power of two."""
    return d.bit_length() - 1 if d & (d - 1) == 0 else None


def basis_label(index: int, d: int) -> str:
    """The index in binary, most significant bit first, if d is a power of two; else in decimal."""
    qubits = qubit_count(d)
    return str(index) if qubits is None else format(index, f"0{qubits}b")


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
        return _from_file(name, text, d)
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


def _from_file(name: str, path: str, d: int) -> np.ndarray:
    """A projector matrix, a mask of 0s and 1s, or a state to project on."""
    label, content = label_of(path), read_file(path, pairs=False)
    if isinstance(content, Circuit):
        raise InputError(f"{name} {label} is a circuit; give a projector, a mask or a state")
    array = square_or_vector(label, content)
    if len(array) != d:
        raise InputError(f"{name} {label} has dimension {len(array)}, but the state has d = {d}")
    if array.ndim == 2:
        return nearest_projector(label, array)
    if np.isin(array, (0, 1)).all():
        return array == 1
    if np.array_equal(array, array.real.round()) and np.abs(array).max() > 1:
        raise InputError(f"{name} {label} is not a projector: a mask holds only 0s and 1s")
    require_memory(32 * d**2, f"the projector on the state in {label}", "give a mask")
    state = nearest_state(label, array)
    return np.outer(state, state.conj())
