"""A file as the source of an estimate: a unitary, a state or a circuit."""

import os
from dataclasses import dataclass

import numpy as np

from jaxqse.inputs._circuit import Circuit
from jaxqse.inputs._register import Register
from jaxqse.inputs.arrays._basis_states import basis_label
from jaxqse.inputs.arrays._circuit_state import circuit_state
from jaxqse.inputs.arrays._columns import chosen_column, chosen_last, chosen_state
from jaxqse.inputs.arrays._repair import nearest_state, nearest_unitary
from jaxqse.inputs.files._formats import label_of, read_file, square_or_vector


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
    label, content = label_of(path), read_file(path, name)
    if isinstance(content, Circuit):
        return Source(label, content)
    array = square_or_vector(label, content)
    return Source(label, (nearest_state if array.ndim == 1 else nearest_unitary)(label, array))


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
