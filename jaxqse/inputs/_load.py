"""A file or standard input as a unitary, a state, a circuit or a projector.

A file's digits may have been rounded, so its array is moved to the nearest exact one.
"""

import io
import math
import os
import re
import stat
import sys
import warnings
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from jaxqse._core._errors import InputError, InputTypeError, explained
from jaxqse._core._memory import require_memory
from jaxqse.inputs import _defects
from jaxqse.inputs._arrays import chosen_column, chosen_last, chosen_state
from jaxqse.inputs._circuit import Circuit
from jaxqse.inputs._register import Register, basis_label, circuit_state
from jaxqse.inputs.files._binary import read_mat, read_npy, read_npz, refuse_name
from jaxqse.inputs.files._decoding import plain_text, refuse_known_binary
from jaxqse.inputs.files._json import array_in
from jaxqse.inputs.files._records import parse_json
from jaxqse.inputs.files._text import read_text
from jaxqse.inputs.qasm._versions import is_qasm, read_qasm

# Distances below this are the rounding of double precision, and are left alone.
_EXACT = 1e-12

# Text is held as bytes, as lines, and as one Python string for each cell.
_BYTES_PER_CHARACTER = 32


@dataclass(frozen=True)
class Source:
    """A checked unitary, unit vector or circuit, and the name of its file."""

    label: str
    content: np.ndarray | Circuit

    @property
    def kind(self) -> str:
        """One of "matrix", "state" and "circuit"."""
        if isinstance(self.content, Circuit):
            return "circuit"
        return "state" if self.content.ndim == 1 else "matrix"

    @property
    def d(self) -> int:
        return self.content.d if isinstance(self.content, Circuit) else len(self.content)

    @property
    def register(self) -> Register | None:
        """The labels of a circuit's qubits. An array has none."""
        return self.content.register if isinstance(self.content, Circuit) else None

    @property
    def qubit_order(self) -> str | None:
        """Which bit of a basis label is qubit 0. An array does not say."""
        return None if self.register is None else self.register.order

    def state(self, column: int | None = None) -> np.ndarray:
        """The state to estimate: by default a matrix's last column, or a circuit's first."""
        return chosen_state(self.label, self.content, column)

    def unitary(self, column: int | None = None) -> np.ndarray | None:
        """The matrix with the chosen column moved last, or None for a bare state."""
        return chosen_last(self.label, self.content, column)

    def describe(self, column: int | None = None) -> str:
        """Which state `state(column)` is, in words."""
        index, d = chosen_column(self.label, self.content, column), self.d
        if index is None:
            return f"the state vector in {self.label}"
        if isinstance(self.content, Circuit):
            circuit = f"the {len(self.content.shape)}-qubit circuit in {self.label}"
            return f"the state that {circuit} prepares from |{basis_label(index, d)}>"
        which = f"the last column ({index})" if index == d - 1 else f"column {index}"
        return f"{which} of the {d} × {d} unitary in {self.label}"


def read_source(path: str | os.PathLike[str], *, name: str | None = None) -> Source:
    """Read a file, or standard input for "-". Repairs are reported as warnings."""
    label, content = _label_of(path), _read_file(path, name)
    if isinstance(content, Circuit):
        return Source(label, content)
    array = _square_or_vector(label, content)
    return Source(label, (_nearest_state if array.ndim == 1 else _nearest_unitary)(label, array))


def load(path: str | os.PathLike[str], *, name: str | None = None) -> np.ndarray:
    """Read a unitary (d, d) or a state (d,) from a file, as a complex128 NumPy array.

    The formats are .npy, .npz, MATLAB .mat, OpenQASM 2 and 3, JSON, CSV and plain text. A circuit
    gives the state that it prepares from |0…0>, in Qiskit's qubit order. That array carries the
    circuit's qubit labels, by which observables and `keep` are matched. A matrix whose digits were
    rounded gives the nearest unitary, and a vector is normalised; a warning states the distance.
    Anything further off than rounding explains is a `ValueError`.

    Args:
        path: The file, or "-" for standard input.
        name: The array to take from a .npz, .mat or JSON file that holds several.

    Returns:
        A (d, d) unitary or a (d,) unit vector.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "U.npy")
    ...     np.save(path, [[0, 1j], [1, 0]])
    ...     qse.load(path)
    array([[0.+0.j, 0.+1.j],
           [1.+0.j, 0.+0.j]])
    """
    source = read_source(path, name=name)
    if isinstance(source.content, Circuit):
        return circuit_state(source.state(), source.content.register)
    return source.content


def read_projector(name: str, path: str, d: int) -> np.ndarray:
    """A projector matrix, a mask of 0s and 1s, or a state to project on."""
    label, content = _label_of(path), _read_file(path, pairs=False)
    if isinstance(content, Circuit):
        raise InputError(f"{name} {label} is a circuit; give a projector, a mask or a state")
    array = _square_or_vector(label, content)
    if len(array) != d:
        raise InputError(f"{name} {label} has dimension {len(array)}, but the state has d = {d}")
    if array.ndim == 2:
        return _nearest_projector(label, array)
    if np.isin(array, (0, 1)).all():
        return array == 1
    if np.array_equal(array, array.real.round()) and np.abs(array).max() > 1:
        raise InputError(f"{name} {label} is not a projector: a mask holds only 0s and 1s")
    require_memory(32 * d**2, f"the projector on the state in {label}", "give a mask")
    state = _nearest_state(label, array)
    return np.outer(state, state.conj())


def _nearest_state(label: str, vector: np.ndarray) -> np.ndarray:
    """Return the vector divided by its norm."""
    length = _defects.norm(vector)
    if length == 0:
        raise InputError(f"{label} holds the zero vector, which is no state")
    fault = f"is not a unit vector (its {len(vector)} entries have norm {length:.6g})"
    if abs(length - 1) <= _EXACT:
        return vector
    _judge(label, fault, abs(length - 1), len(vector), "normalised state")
    return vector / length


def _nearest_unitary(label: str, matrix: np.ndarray) -> np.ndarray:
    """Return the unitary factor of the polar decomposition, which is nearest in every norm."""
    if _defects.sketched_defect(matrix) <= _EXACT:
        return matrix
    _defects.refuse_density_matrix(label, matrix)
    left, values, right = np.linalg.svd(matrix)
    _judge(label, "is not unitary", np.abs(values - 1).max(), len(matrix), "nearest unitary")
    return left @ right


def _nearest_projector(label: str, matrix: np.ndarray) -> np.ndarray:
    """Return the projector on the eigenvectors of (P + P†)/2 whose eigenvalues exceed 1/2."""
    values, vectors = np.linalg.eigh(matrix / 2 + matrix.conj().T / 2)
    kept = vectors[:, values > 0.5]
    projector = kept @ kept.conj().T
    distance = float(np.linalg.norm(matrix - projector, 2))
    if distance <= _EXACT:
        return matrix
    _judge(label, "is not a projector", distance, len(matrix), "nearest projector")
    return projector


def _judge(label: str, fault: str, distance: float, d: int, nearest: str) -> None:
    # The largest distance that is repaired. Rounding to 3 decimals moves by about 0.0006 √d.
    threshold = min(max(0.01, 0.001 * math.sqrt(d)), 0.05)
    if not distance <= threshold:
        raise InputError(
            f"{label} {fault}: its distance from the {nearest} is {distance:.3g}, past the "
            f"threshold of {threshold:.2g} for rounding; check its entries and its scale"
        )
    warnings.warn(
        f"{label} {fault}; took the {nearest}, at a distance of {distance:.2g}", stacklevel=5
    )


def _label_of(path: str | os.PathLike[str]) -> str:
    """What messages call the file."""
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(
            f"path must be a file name, got an object of type {type(path).__name__}"
        )
    if "\0" in os.fsdecode(path):
        raise InputError("path holds a null character, so it is no file name; give the file's name")
    return "standard input" if path == "-" else os.fspath(path)


def _read_file(
    path: str | os.PathLike[str], name: str | None = None, *, pairs: bool = True
) -> np.ndarray | Circuit:
    """Return the array or circuit in a file, unchecked. `pairs` is as in `array_in`."""
    label = _label_of(path)
    if not isinstance(name, str | None):
        raise InputTypeError(f"name must be the name of an array, got {type(name).__name__}")
    with ExitStack() as stack:
        file = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
        if path == "-" or not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
            file = _drain(label, file)
        return _read(label, file, Path(path), name, pairs)


def _drain(label: str, stream: IO[bytes]) -> io.BytesIO:
    """Copy a pipe, which has no size to check first, up to the limit on text."""
    copy = io.BytesIO()
    while chunk := stream.read(2**20):
        copy.write(chunk)
        _check_size(label, copy.tell())
    return copy


def _check_size(label: str, size: int) -> None:
    what = f"reading {size / 1e6:,.0f} MB from {label}"
    require_memory(size * _BYTES_PER_CHARACTER, what, "give the array as a .npy file")


def _read(
    label: str, file: IO[bytes], path: Path, name: str | None, pairs: bool
) -> np.ndarray | Circuit:
    """Tell the format from the contents. The suffix decides only where they could mislead."""
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    head, suffix = file.read(128), path.suffix.lower()
    file.seek(0)
    if not size:
        raise InputError(f"{label} is empty")
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return read_npz(label, file, name)
    version_4 = suffix == ".mat" and b"\0\0" in head[:4]
    if version_4 or head.startswith(b"MATLAB 5") or head[124:] in (b"\0\1IM", b"\1\0MI"):
        return read_mat(label, file, name)
    if b"\x93NUMPY".startswith(head[:6]):
        refuse_name(label, name)
        return read_npy(label, file)
    refuse_known_binary(label, head)
    _check_size(label, size)
    text = plain_text(label, file.read())
    if suffix in (".qasm", ".qasm2", ".qasm3") or is_qasm(text):
        refuse_name(label, name)
        return read_qasm(label, text, path.parent)
    # Other text that starts with a bracket may also be a printout, such as [1 0; 0 1].
    surely_json = suffix == ".json" or re.match(r'\s*+\{\s*+"', text)
    if surely_json or re.match(r"\s*+[\[{]", text):
        try:
            with explained(f"cannot read {label}"):
                document = parse_json(text, parse_int=float)
        except InputError:
            if surely_json:
                raise
        else:
            return array_in(label, document, name, pairs=pairs)
    return read_text(label, text, name)


def _square_or_vector(label: str, array: np.ndarray) -> np.ndarray:
    """Return a file's array as a finite complex (d, d) or (d,), with d ≥ 2."""
    shape, array = array.shape, array.squeeze()
    if array.size < 2:
        raise InputError(f"{label} holds {array.size or 'no'} number, but d must be at least 2")
    if array.ndim > 2:
        raise InputError(f"{label} holds an array of shape {shape}; give one matrix or one vector")
    if array.ndim == 2 and len(array) != array.shape[1]:
        rows, columns = array.shape
        hint = (
            "the file may be truncated" if rows < columns else "give a d × d matrix or one vector"
        )
        if not array.imag.any() and columns in (2, 2 * rows):
            hint += ". If columns hold real and imaginary parts, write each pair as 1+2i"
        raise InputError(f"{label} is not square: it has {rows} rows of {columns} entries; {hint}")
    if not (finite := np.isfinite(array)).all():
        index = tuple(np.argwhere(~finite)[0].tolist())
        raise InputError(f"{label} is not finite: entry {list(index)} is {array[index]}")
    if np.abs(array.real).max() > np.float64(1e100) or np.abs(array.imag).max() > np.float64(1e100):
        raise InputError(f"{label} has an entry above 1e100, so it is not unitary or a state")
    return np.ascontiguousarray(array, complex)
