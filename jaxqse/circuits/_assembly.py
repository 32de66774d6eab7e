"""The whole circuit: probe, queries, twirl, measurement and readout."""

import jax
import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister

from jaxqse._core._unitaries import haar_matrix
from jaxqse.circuits._builder import qudit_qubits
from jaxqse.circuits._description import Description
from jaxqse.circuits._measurement import measurement
from jaxqse.circuits._preparation import preparation
from jaxqse.hardware._query import Query
from jaxqse.hardware._synthesis import in_basic_gates
from jaxqse.probe._probe import Probe


def assemble_experiment(
    probe: Probe, coefficients: np.ndarray, query: Query, twirl: jax.Array | None
) -> tuple[QuantumCircuit, Description, int]:
    """The circuit, how to read its counts, and its number of two-qubit gates outside U."""
    d, sites = probe.d, qudit_qubits(probe.split)
    rotation = np.eye(d) if twirl is None else haar_matrix(jax.random.key_data(twirl).tolist(), d)
    prepare, measure = preparation(probe.split, coefficients), measurement(probe.split)
    # The measurement estimates the rotated state, so its nodes are rotated back.
    nodes = measure.nodes @ rotation.conj()
    description = Description(
        probe, query.estimates, len(measure.readout), nodes, measure.weights.copy(), query.register
    )

    qubits = QuantumRegister(max(prepare.num_qubits, measure.circuit.num_qubits), "q")
    bits = ClassicalRegister(description.bits, description.register)
    circuit = QuantumCircuit(qubits, bits, name=description.register)
    circuit.compose(prepare, inplace=True)
    # The probe estimates the image of |1…1>, and X gates make that the chosen column.
    flipped = [q for site in sites for bit, q in enumerate(site) if not query.column >> bit & 1]
    for qubit in flipped:
        circuit.x(qubit)
    circuit.barrier()  # so that no compiler merges U into the gates around it
    for site in sites:
        circuit.append(query.instruction, site, copy=False)
    circuit.barrier()
    turn = in_basic_gates(rotation) if twirl is not None else QuantumCircuit(len(sites[0]))
    for site in sites:
        circuit.compose(turn, site, inplace=True)
    circuit.compose(measure.circuit, inplace=True)
    circuit.measure(measure.readout, bits)

    parts = [prepare, *[turn] * len(sites), measure.circuit]
    return circuit, description, sum(part.num_nonlocal_gates() for part in parts)
