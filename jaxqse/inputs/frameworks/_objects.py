"""Other frameworks' objects, recognised by their classes' modules so that none is imported."""

import os
import sys
from importlib import import_module
from math import prod
from typing import Any

import numpy as np

from jaxqse._core._errors import InputTypeError
from jaxqse._core._memory import require_memory
from jaxqse.inputs._circuit import Circuit
from jaxqse.inputs._register import CircuitState, Register, carried_register, shared_register
from jaxqse.inputs.frameworks._foreign import package_of, packages, refusing
from jaxqse.inputs.frameworks._labelled import Labelled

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


def unwrap_labelled(name: str, value: Any) -> tuple[Any, Register | None]:
    """`unwrap` a value, or each item of a list of objects, and tell the labels of its qubits."""
    batch = holds_objects(value)
    items = value if batch else [value]
    contents = [unwrap(name, item) for item in items]
    registers = [
        content.register if isinstance(content, Circuit) else _array_register(item)
        for item, content in zip(items, contents, strict=True)
    ]
    known = [register for register in registers if register is not None]
    return contents if batch else contents[0], shared_register(known) if known else None


def unwrap_operator(name: str, value: Any) -> Any:
    """As `unwrap`, for an observable or a projector. One that names its qubits is a `Labelled`."""
    converted = _converted("convert_operator", name, value)
    if isinstance(converted, Labelled):
        return converted
    is_ket = type(value).__name__ in _KETS and getattr(value, "isket", True)
    if is_ket and np.isclose(np.linalg.norm(converted), 1):
        # A framework's state is no diagonal or mask. It stands for the projector on it.
        from scipy import sparse

        ket = sparse.csr_array(converted[:, None])
        require_memory(48 * ket.nnz**2, f"the projector on {name}", "use fewer qubits")
        converted = ket @ ket.conj().T
    register = _array_register(value) if getattr(converted, "ndim", None) == 2 else None
    return converted if register is None else Labelled(register, converted)


def _array_register(value: Any) -> Register | None:
    """The labels of an object that unwraps to an array, if it has any."""
    if isinstance(value, CircuitState):
        return carried_register(value)
    for package in packages(value) & {"qiskit", "cirq"}:
        return import_module(f"jaxqse.inputs.frameworks._{package}").array_register(value)
    return None


def _converted(function: str, name: str, value: Any) -> Any:
    origins = packages(value)
    if "qutip" in origins and hasattr(value, "isket"):
        return _from_qobj(name, value)
    for package in origins & _FRAMEWORKS.keys():
        convert = getattr(import_module(f"jaxqse.inputs.frameworks._{package}"), function)
        with refusing(f"{_FRAMEWORKS[package]} cannot evaluate {name}"):
            return convert(name, value)
    return value


def densify(name: str, value: Any) -> Any:
    """Return the full array of an unwrapped value, or of each item of a list of objects."""
    if isinstance(value, Circuit):
        return value.matrix()
    if is_sparse(value):
        what = f"{name} as a dense {value.shape} array"
        require_memory(48 * prod(value.shape), what, "use a smaller one")
        return value.toarray()
    if holds_objects(value):
        return [densify(name, unwrap(name, item)) for item in value]
    return value


def holds_objects(value: Any) -> bool:
    """Whether `value` is a list with an item that NumPy cannot be trusted to convert."""
    return isinstance(value, list | tuple) and any(
        package_of(kind) not in ("builtins", "numpy") for kind in set(map(type, value))
    )


def _from_qobj(name: str, value: Any) -> Any:
    if value.isket:
        return value.full().ravel()
    if value.isoper:
        dense = value.dtype.__name__ == "Dense"
        return value.full() if dense else value.to("csr").data_as("csr_matrix")
    remedy = "give its ket, with .dag()" if value.isbra else "give a ket or an operator"
    raise InputTypeError(f"{name} is a QuTiP object of type {value.type!r}; {remedy}")
