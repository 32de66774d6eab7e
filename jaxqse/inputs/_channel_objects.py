"""Other frameworks' noise channels as Kraus operators, in each framework's own basis order."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxqse._core._errors import InputError, InputTypeError
from jaxqse._core._memory import require_memory
from jaxqse.inputs._defects import tolerance
from jaxqse.inputs._foreign import refusing


def foreign_kraus(name: str, value: Any) -> Any:
    """The (k, d, d) Kraus operators of a framework's channel. Any other value is left as it is."""
    kinds = {(str(c.__module__).partition(".")[0], c.__name__) for c in type(value).__mro__}
    packages, classes = map(set, zip(*kinds, strict=True))
    if "NoiseModel" in classes:
        raise InputTypeError(
            f"{name} is a NoiseModel, which has an error for each gate, not one for all of U. Give "
            "the error that follows U: in Aer, the QuantumError that you add to the model for it, "
            "or SuperOp(noisy) @ SuperOp(ideal).adjoint() for U's circuit with and without errors; "
            "in Cirq or PennyLane, the channel itself"
        )
    with refusing(f"{name} cannot be read as a channel"):
        if classes & {"QuantumChannel", "BaseQuantumError", "QuantumError"}:
            return _from_qiskit(name, value)
        if "Qobj" in classes and value.issuper:
            return _from_qutip(name, value)
        if "cirq" in packages:
            return _from_cirq(name, value)
        if "pennylane" in packages and "Channel" in classes:
            return _from_pennylane(value)
    return value


def _from_qiskit(name: str, value: Any) -> np.ndarray:
    from qiskit.quantum_info import Choi, Kraus

    if hasattr(value, "to_quantumchannel"):
        value = value.to_quantumchannel()
    _check_dimensions(name, *value.dim)
    if isinstance(value, Kraus) and isinstance(value.data, list):
        return np.array(value.data)
    return _from_choi(name, Choi(value).data)


def _from_qutip(name: str, value: Any) -> np.ndarray:
    import qutip

    outputs, inputs = qutip.to_super(value).shape
    _check_dimensions(name, round(inputs**0.5), round(outputs**0.5))
    return _from_choi(name, qutip.to_choi(value).full())


def _from_cirq(name: str, value: Any) -> np.ndarray:
    import cirq

    if isinstance(value, cirq.AbstractCircuit):
        raise InputTypeError(f"{name} is a circuit; give a gate, an operation or a moment")
    if cirq.is_measurement(value):
        raise InputError(f"{name} is a measurement, not a channel")
    K = np.array(cirq.kraus(value))
    if isinstance(value, cirq.Operation):
        return _in_sorted_order(K, value.qubits, cirq.qid_shape(value))
    return K


def _from_pennylane(value: Any) -> np.ndarray:
    K, wires = np.array(value.kraus_matrices(), complex), value.wires.tolist()
    if set(wires) == set(range(len(wires))):  # other labels keep their order, as in a circuit
        return _in_sorted_order(K, wires, [2] * len(wires))
    return K


def _in_sorted_order(K: np.ndarray, labels: Sequence[Any], sizes: Sequence[int]) -> np.ndarray:
    """Operators on qubits in the order of `labels`, rewritten in sorted order, like a circuit."""
    order = sorted(range(len(labels)), key=lambda place: labels[place])
    indices = np.arange(K.shape[-1]).reshape(sizes).transpose(order).ravel()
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
    if not np.isfinite(choi).all():
        raise InputError(f"{name} is not finite: it holds NaN or infinity")
    weights, vectors = np.linalg.eigh(choi)
    if max(np.abs(choi - choi.conj().T).max(), -weights[0]) > tolerance(choi):
        raise InputError(
            f"{name} is not completely positive, as its Choi matrix is not positive semidefinite; "
            "check the convention that it was written in, and exponentiate a generator first"
        )
    kept = weights > 8 * d * np.finfo(float).eps
    return (vectors[:, kept] * np.sqrt(weights[kept])).T.reshape(-1, d, d).swapaxes(1, 2)
