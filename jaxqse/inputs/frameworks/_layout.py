"""The state of the circuit that a transpiled Qiskit circuit was made from."""

import warnings
from typing import Any

import numpy as np

from jaxqse._core._errors import InputError, InputTypeError
from jaxqse.inputs._defects import DOUBLE_TOLERANCE
from jaxqse.inputs._register import circuit_state, qiskit_register
from jaxqse.inputs.frameworks._foreign import is_a, refusing


def logical_state(circuit: Any) -> np.ndarray:
    """The state that a transpiled Qiskit circuit prepares, on the original circuit's qubits.

    Transpiling places each qubit on a physical one, may swap it onto others, and adds the device's
    other qubits as ancillas. This puts the qubits back in their order and leaves the ancillas out.
    Only the qubits in use are simulated, so the device may have any size.

    Args:
        circuit: A `QuantumCircuit`. One with no layout gives its own state.

    Returns:
        A complex128 vector of length 2ⁿ for the n original qubits, with qubit 0 the rightmost bit.
        It carries their labels, as what `load` returns does.

    >>> from qiskit import QuantumCircuit, transpile
    >>> circuit = QuantumCircuit(2)
    >>> _ = circuit.x(0)
    >>> placed = transpile(circuit, coupling_map=[[0, 1], [1, 2]], initial_layout=[2, 1])
    >>> abs(qse.logical_state(placed))
    array([0., 1., 0., 0.])
    """
    if not is_a(circuit, "QuantumCircuit"):
        raise InputTypeError(
            f"circuit must be a Qiskit QuantumCircuit, got {type(circuit).__name__}"
        )
    from jaxqse.inputs.frameworks._qiskit import final_places, record

    with refusing("Qiskit cannot evaluate circuit"):
        places = final_places(circuit)
        recorder = record("circuit", circuit)
    flat = recorder.circuit(needed=places)
    axes = [flat.register.labels.index(place) for place in reversed(places)]
    tensor = np.moveaxis(flat.state().reshape(flat.shape), axes, range(len(axes)))
    by_ancillas = tensor.reshape(2 ** len(places), -1)
    if (outside := np.linalg.norm(by_ancillas[:, 1:])) > DOUBLE_TOLERANCE:
        raise InputError(
            f"circuit leaves its ancillas outside |0> with probability {outside**2:.3g}, so they "
            "cannot be left out; give the circuit itself, for the state of all its qubits"
        )
    if circuit.layout is not None and "measure" in circuit.count_ops():
        warnings.warn(
            "circuit has measurements, and the transpiler may drop phase gates that come before "
            "one; for the original's phases, transpile it without its measurements",
            stacklevel=2,
        )
    state = by_ancillas[:, 0] / np.linalg.norm(by_ancillas[:, 0])
    return circuit_state(state, qiskit_register(len(places)))
