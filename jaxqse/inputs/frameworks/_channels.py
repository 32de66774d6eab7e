"""Other frameworks' noise channels as Kraus operators, with the labels of their qubits."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxqse._core._errors import InputError, InputTypeError
from jaxqse._core._memory import require_memory
from jaxqse.inputs._defects import check_finite, tolerance
from jaxqse.inputs._register import Register, qiskit_array_register
from jaxqse.inputs.frameworks._foreign import is_a, packages, refusing
from jaxqse.inputs.frameworks._objects import unwrap_labelled

_Read = tuple[Any, Register | None]
_QISKIT_CHANNELS = ("QuantumChannel", "BaseQuantumError", "QuantumError")
_FRAMEWORKS = {"cirq", "pennylane", "qiskit", "qutip"}

ANY_NOISE = "noisy_performance, likelihood and estimate_state take any noise"


def labelled_kraus(name: str, value: Any) -> _Read:
    """A channel's (k, d, d) Kraus operators, unchecked, and the register that they are written on.

    The operators are in their framework's own order. An array, or a gate on no named qubits, has
    no register.
    """
    if is_a(value, "NoiseModel"):
        raise InputTypeError(
            f"{name} is a NoiseModel, which has an error for each gate, not one for all of U. Give "
            "the error that follows U: in Aer, the QuantumError that you add to the model for it, "
            "or SuperOp(noisy) @ SuperOp(ideal).adjoint() for U's circuit with and without errors; "
            "in Cirq or PennyLane, the channel itself"
        )
    with refusing(f"{name} cannot be read as a channel"):
        if is_a(value, *_QISKIT_CHANNELS):
            return _from_qiskit(name, value)
        if is_a(value, "Qobj") and value.issuper:
            return _from_qutip(name, value), None
        if "cirq" in packages(value):
            return _from_cirq(name, value)
        if "pennylane" in packages(value) and is_a(value, "Channel"):
            return _from_pennylane(name, value)
    is_list = isinstance(value, Sequence) and not isinstance(value, str | bytes)
    if holds_channels(value) or is_function(value):
        found = "a list of channels" if is_list else "a function"
        raise InputTypeError(
            f"{name} is {found}, and must be the one channel that follows each query; {ANY_NOISE}"
        )
    shape = getattr(value, "shape", None if hasattr(value, "__array__") else ())
    if not is_list and shape == ():
        raise _not_a_channel(name, value)
    K, register = unwrap_labelled(name, value)
    return K, register and register.loosened()


def holds_channels(value: Any) -> bool:
    """Whether this is a list of channels, and not one channel's list of Kraus operators."""

    def is_channel(item: Any) -> bool:
        nested = isinstance(item, list | tuple) and len(item) and np.ndim(item[0]) == 2
        return (
            bool(nested)
            or getattr(item, "ndim", 0) == 3
            or is_a(item, "str", "Channel", *_QISKIT_CHANNELS)
            or getattr(item, "issuper", False)
            or "cirq" in packages(item)
        )

    return isinstance(value, list | tuple) and any(map(is_channel, value))


def is_function(value: Any) -> bool:
    """Whether this is a user's function. The frameworks' gates and operators can be called too."""
    return callable(value) and not isinstance(value, type) and not packages(value) & _FRAMEWORKS


def _not_a_channel(name: str, value: Any) -> InputTypeError:
    plain = isinstance(value, str | int | float | None)
    found = repr(value)[:40] if plain else f"an object of type {type(value).__name__}"
    return InputTypeError(
        f"{name} must be the one channel that follows each query, got {found}. Give a Channel, as "
        "in Channel.depolarizing(d, p); Kraus operators of shape (k, d, d); a Qiskit channel or "
        "Aer's QuantumError; a channel of Cirq or PennyLane; or a QuTiP superoperator"
        + ("" if plain else ". To run on a backend or a simulator, use circuits.experiment")
    )


def _from_qiskit(name: str, value: Any) -> _Read:
    from qiskit.quantum_info import Choi, Kraus

    if hasattr(value, "to_quantumchannel"):
        value = value.to_quantumchannel()
    _check_dimensions(name, *value.dim)
    register = qiskit_array_register(value.input_dims())
    if isinstance(value, Kraus) and isinstance(value.data, list):
        return np.array(value.data), register
    return _from_choi(name, Choi(value).data), register


def _from_qutip(name: str, value: Any) -> np.ndarray:
    import qutip

    outputs, inputs = qutip.to_super(value).shape
    _check_dimensions(name, round(inputs**0.5), round(outputs**0.5))
    return _from_choi(name, qutip.to_choi(value).full())


def _from_cirq(name: str, value: Any) -> _Read:
    import cirq

    from jaxqse.inputs.frameworks._cirq import array_register

    if isinstance(value, cirq.AbstractCircuit):
        raise InputTypeError(f"{name} is a circuit; give a gate, an operation or a moment")
    if cirq.is_measurement(value):
        raise InputError(f"{name} is a measurement, not a channel")
    if not (isinstance(value, cirq.Gate | cirq.Operation | cirq.Moment) or cirq.has_kraus(value)):
        raise _not_a_channel(name, value)
    K, register = np.array(cirq.kraus(value)), array_register(value)
    if register is not None and isinstance(value, cirq.Operation):  # a moment's are sorted already
        K = _reordered(K, value.qubits, register)
    return K, register


def _from_pennylane(name: str, value: Any) -> _Read:
    from jaxqse.inputs.frameworks._pennylane import wire_register

    K, wires = np.array(value.kraus_matrices(), complex), value.wires.tolist()
    register = wire_register(name, wires, levels=round(K.shape[-1] ** (1 / len(wires))))
    return _reordered(K, wires, register), register.loosened()


def _reordered(K: np.ndarray, labels: Sequence[Any], register: Register) -> np.ndarray:
    """Operators on qubits in the order of `labels`, rewritten in the register's order."""
    axes = [register.labels.index(label) for label in labels]
    sizes = [register.shape[axis] for axis in axes]
    indices = np.arange(K.shape[-1]).reshape(sizes).transpose(np.argsort(axes).tolist()).ravel()
    return K[:, indices][:, :, indices]


def _check_dimensions(name: str, inputs: int, outputs: int) -> None:
    if inputs != outputs:
        raise InputError(
            f"{name} maps dimension {inputs} to {outputs}; a query keeps its dimension"
        )


def _from_choi(name: str, choi: np.ndarray) -> np.ndarray:
    """From Σ |a><b| ⊗ channel(|a><b|). The frameworks' own conversions drop negative parts."""
    d = round(len(choi) ** 0.5)
    require_memory(80 * choi.size, f"the Kraus operators of {name}", "give them directly")
    check_finite(name, choi)
    weights, vectors = np.linalg.eigh(choi)
    if max(np.abs(choi - choi.conj().T).max(), -weights[0]) > tolerance(choi):
        raise InputError(
            f"{name} is not completely positive, as its Choi matrix is not positive semidefinite; "
            "check the convention that it was written in, and exponentiate a generator first"
        )
    kept = weights > 8 * d * np.finfo(float).eps
    return (vectors[:, kept] * np.sqrt(weights[kept])).T.reshape(-1, d, d).swapaxes(1, 2)
