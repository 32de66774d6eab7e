"""Other frameworks' objects, recognised by their classes' modules so that none is imported."""

import os
import sys
from importlib import import_module
from typing import Any

import numpy as np

from jaxqse._core._errors import InputTypeError
from jaxqse._core._memory import require_memory
from jaxqse.inputs._circuit import Circuit
from jaxqse.inputs._foreign import refusing

_FRAMEWORKS = {"qiskit": "Qiskit", "cirq": "Cirq", "pennylane": "PennyLane"}
_KETS = ("Statevector", "ProductState", "Qobj")


def is_sparse(value: Any) -> bool:
    """Whether `value` is a SciPy sparse array or matrix."""
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and sparse.issparse(value)


def unwrap(name: str, value: Any) -> Any:
    """Return a `Circuit`, a sparse array, or something for NumPy to convert."""
    if isinstance(value, str | bytes | os.PathLike):
        raise InputTypeError(
            f"{name} must be an array or a circuit, got {type(value).__name__}; "
            "read a file with jaxqse.load(path)"
        )
    return _converted("convert", name, value)


def unwrap_operator(name: str, value: Any) -> Any:
    """As `unwrap`, for an observable or a projector. One that names its qubits is a `Labelled`."""
    converted = _converted("convert_operator", name, value)
    is_ket = type(value).__name__ in _KETS and getattr(value, "isket", True)
    if not is_ket or not np.isclose(np.linalg.norm(converted), 1):
        return converted
    # A framework's state is no diagonal or mask. It stands for the projector on it.
    from scipy import sparse

    ket = sparse.csr_array(converted[:, None])
    require_memory(48 * ket.nnz**2, f"the projector on {name}", "use fewer qubits")
    return ket @ ket.conj().T


def _converted(function: str, name: str, value: Any) -> Any:
    packages = {_package(kind) for kind in type(value).__mro__}
    if "qutip" in packages and hasattr(value, "isket"):
        return _from_qobj(name, value)
    for package in packages & _FRAMEWORKS.keys():
        convert = getattr(import_module(f"jaxqse.inputs._{package}"), function)
        with refusing(f"{_FRAMEWORKS[package]} cannot evaluate {name}"):
            return convert(name, value)
    return value


def densify(name: str, value: Any) -> Any:
    """Return the full array of an unwrapped value, or of each item of a list of objects."""
    if isinstance(value, Circuit):
        return value.matrix()
    if is_sparse(value):
        entries = value.shape[0] * (value.shape[1] if value.ndim > 1 else 1)
        require_memory(48 * entries, f"{name} as a dense {value.shape} array", "use a smaller one")
        return value.toarray()
    if holds_objects(value):
        return [densify(name, unwrap(name, item)) for item in value]
    return value


def holds_objects(value: Any) -> bool:
    """Whether `value` is a list with an item that NumPy cannot be trusted to convert."""
    return isinstance(value, list | tuple) and any(
        _package(kind) not in ("builtins", "numpy") for kind in set(map(type, value))
    )


def _package(kind: type) -> str:
    return str(kind.__module__).partition(".")[0]  # Qiskit's singleton gates have the module None


def _from_qobj(name: str, value: Any) -> Any:
    if value.isket:
        return value.full().ravel()
    if value.isoper:
        dense = value.dtype.__name__ == "Dense"
        return value.full() if dense else value.to("csr").data_as("csr_matrix")
    remedy = "give its ket, with .dag()" if value.isbra else "give a ket or an operator"
    raise InputTypeError(f"{name} is a QuTiP object of type {value.type!r}; {remedy}")
