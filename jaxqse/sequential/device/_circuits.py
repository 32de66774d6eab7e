"""A round's programs as Qiskit circuits, or as OpenQASM 2."""

import math
from collections.abc import Callable, Sequence
from functools import cache

from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Instruction

from jaxqse.hardware._known_gates import as_circuit
from jaxqse.hardware._pulses import Block
from jaxqse.hardware._qasm import qasm_head, qasm_statements
from jaxqse.hardware._query import WRITTEN_NAME
from jaxqse.sequential.device._programs import Program


def qiskit_circuits(
    programs: Sequence[Program],
    query: Instruction | QuantumCircuit,
    write: Callable[[Block, int], QuantumCircuit] = as_circuit,
    qubits: Sequence[int] | None = None,
) -> list[QuantumCircuit]:
    """Each is measured into a register that has its name.

    A barrier on all of U's qubits stands on each side of a query, so that no compiler merges it.

    Args:
        programs: Those of one round.
        query: U, which is written out as it is.
        write: Makes a circuit of a block on so many qubits, in a device's gates.
        qubits: Where U's qubits go in the circuits.
    """
    width = query.num_qubits
    qubits = list(range(width) if qubits is None else qubits)

    @cache
    def step(block: Block, queries: bool) -> QuantumCircuit:
        """The block and what follows it, on the device's qubits."""
        circuit = QuantumCircuit(max(qubits) + 1)
        circuit.compose(write(block, width), qubits, inplace=True, copy=False)
        circuit.barrier(qubits)
        if queries:
            circuit.compose(query, qubits, inplace=True, copy=False)
            circuit.barrier(qubits)
        return circuit

    circuits = []
    for name, before, stretches, after, queries in programs:
        circuit = step(before, queries).copy(name)
        for blocks, count in stretches:
            _repeat(circuit, [step(block, queries) for block in blocks], count)
        circuit.compose(step(after, False), inplace=True, copy=False)
        circuit.add_register(bits := ClassicalRegister(width, name))
        circuit.measure(qubits, bits)
        circuits.append(circuit)
    return circuits


def _repeat(circuit: QuantumCircuit, steps: Sequence[QuantumCircuit], count: int) -> None:
    """Append `count` steps, taken in turn. The whole cycles are made by repeated doubling."""
    left, rest = divmod(count, len(steps))
    cycles = circuit.copy_empty_like()
    for step in steps:
        cycles.compose(step, inplace=True, copy=False)
    while left:
        if left % 2:
            circuit.compose(cycles, inplace=True, copy=False)
        if left := left // 2:
            cycles = cycles.compose(cycles, copy=False)
    for step in steps[:rest]:
        circuit.compose(step, inplace=True, copy=False)


def qasm_circuits(programs: Sequence[Program], definition: str, width: int) -> list[str]:
    """The same as text, without barriers. `definition` is U's, which a test has no need of."""
    text, texts = cache(qasm_statements), []
    query = f"{WRITTEN_NAME} {','.join(f'q[{k}]' for k in range(width))};\n"
    for name, before, stretches, after, queries in programs:
        parts = [qasm_head(definition if queries else ""), f"qreg q[{width}];\n"]
        parts += [f"creg {name}[{width}];\n", text(before), query * queries]
        for blocks, count in stretches:
            steps = [text(block) + query * queries for block in blocks]
            parts += (steps * math.ceil(count / len(steps)))[:count]
        parts += [text(after), *(f"measure q[{k}] -> {name}[{k}];\n" for k in range(width))]
        texts.append("".join(parts))
    return texts
