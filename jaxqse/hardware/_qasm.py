"""Writing OpenQASM 2: a file's U as the gate `query`, and a circuit that calls it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, qasm2
from qiskit.circuit import Gate, Parameter, ParameterExpression

from jaxqse._core._errors import InputError
from jaxqse.hardware._pulses import PULSE, Block
from jaxqse.hardware._query import LABEL, WRITTEN_NAME, Step, steps_of
from jaxqse.hardware._synthesis import in_basic_gates
from jaxqse.inputs._circuit import Circuit, Reset
from jaxqse.inputs.frameworks._qiskit_names import STANDARD, standard_gate

# The gates of the first qelib1.inc, which every reader has. A file must declare any other.
_LIBRARY = {
    "id", "x", "y", "z", "h", "s", "sdg", "t", "tdg", "rx", "ry", "rz", "u1", "u2", "u3",
    "cx", "cy", "cz", "ch", "crz", "cu1", "ccx",
}  # fmt: skip
_DISPUTED = "cu3"  # which is in that library too, but with a phase on which readers differ


def opaque_query(qubits: int) -> Gate:
    """What stands for U in a circuit, until `qasm_text` defines it."""
    return Gate(WRITTEN_NAME, qubits, [], label=LABEL)


def qasm_text(circuit: QuantumCircuit, definition: str) -> str:
    """A circuit of the library's gates and `opaque_query`, with U's definition put in."""
    head, _, rest = qasm2.dumps(circuit).partition(f"opaque {WRITTEN_NAME} ")
    return head + definition + rest.partition(";")[2] + "\n"


def qasm_head(definition: str) -> str:
    """All that comes before the registers, in a circuit of pulses that calls U so defined."""
    pulse = "" if f"gate {PULSE} " in definition else _declaration(PULSE)
    return f'OPENQASM 2.0;\ninclude "qelib1.inc";\n{pulse}{definition}' + "\n" * bool(definition)


def qasm_statements(block: Block) -> str:
    """One on each line, on the register q."""
    return "".join(
        f"{name}{_arguments(angles)} {','.join(f'q[{k}]' for k in qubits)};\n"
        for name, angles, qubits in block
    )


def gate_definition(content: np.ndarray | Circuit | None, qubits: int) -> str:
    """The text that defines a file's matrix or circuit as U; for None, that which leaves it opaque.

    A circuit is written gate by gate, so that a device does the work that the file asks for. A
    `Circuit` does not say where its barriers were, so one stands between every two gates.
    """
    everywhere = _operands(range(qubits))
    if content is None:
        return f"opaque {WRITTEN_NAME} {everywhere};"
    if isinstance(content, Circuit):
        parts = list(_parts(content, qubits))
    else:
        parts = [steps_of(in_basic_gates(content))]
    undeclared = sorted({gate.name for part in parts for gate, _ in part} - _LIBRARY)
    body = f"  barrier {everywhere};\n".join(map(_statements, parts))
    return "".join(map(_declaration, undeclared)) + f"gate {WRITTEN_NAME} {everywhere} {{\n{body}}}"


def _parts(circuit: Circuit, width: int) -> Iterator[list[Step]]:
    """Each gate: a standard one as it is, and any other as rotations and CX gates."""
    if circuit.has_delay:
        raise InputError(
            f"{circuit.name} has a delay, which OpenQASM 2 cannot hold, and without it U would be "
            "another gate; use --opaque and define U in the circuits, or call sequential.run or "
            "circuits.experiment"
        )
    for step in circuit.steps:
        whole = replace(circuit, steps=[step]).matrix()  # which refuses a reset
        assert not isinstance(step, Reset)
        if not step.axes:  # a global phase, which OpenQASM 2 cannot hold
            continue
        qubits = [width - 1 - axis for axis in reversed(step.axes)]
        levels = [0]
        for qubit in qubits:
            levels += [level | 1 << qubit for level in levels]
        matrix = whole[np.ix_(levels, levels)]  # the block in which the other qubits are 0
        if step.label != _DISPUTED and (gate := standard_gate(step.label, step.angles, matrix)):
            yield [(gate, qubits)]
        else:
            yield _placed(in_basic_gates(matrix), qubits)


@cache
def _declaration(name: str) -> str:
    """A standard gate in the library's. A compiler that has the gate goes by its name instead."""

    def expanded(gate: Any, qubits: list[int]) -> list[Step]:
        if gate.name in _LIBRARY:
            return [(gate, qubits)]
        if gate.name == "u":
            return [(STANDARD["u3"].base_class(*gate.params), qubits)]
        return [step for part in _placed(gate.definition, qubits) for step in expanded(*part)]

    kind = STANDARD[name]
    gate = kind.base_class(*(Parameter(f"a{k}") for k in range(len(kind.params))))
    qubits = list(range(gate.num_qubits))
    return f"gate {_call(gate, qubits)} {{\n{_statements(expanded(gate, qubits))}}}\n"


def _placed(circuit: QuantumCircuit, qubits: Sequence[int]) -> list[Step]:
    return [(gate, [qubits[k] for k in places]) for gate, places in steps_of(circuit)]


def _statements(steps: list[Step]) -> str:
    """One on each line, so that deleting the lines of barriers leaves what Cirq can read."""
    return "".join(f"  {_call(*step)};\n" for step in steps)


def _call(gate: Any, qubits: Sequence[int]) -> str:
    return f"{gate.name}{_arguments(gate.params)} {_operands(qubits)}"


def _arguments(angles: Sequence[Any]) -> str:
    text = ",".join(
        str(x) if isinstance(x, ParameterExpression) else np.format_float_positional(x, trim="0")
        for x in angles
    )
    return text and f"({text})"


def _operands(qubits: Sequence[int]) -> str:
    return ",".join(f"q{k}" for k in qubits)
