"""A round's settings as Qiskit circuits."""

from collections.abc import Callable, Sequence

from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Instruction

from jaxqse._core._errors import LimitError
from jaxqse.sequential.device._known_gates import basis_change, known_gate, preparation
from jaxqse.sequential.learner._settings import Setting

MAX_QUBITS = 3


def check_dimension(d: int) -> None:
    """Refuse a gate that is not on one to three qubits."""
    if d not in (2, 4, 8):
        raise LimitError(
            f"U has dimension {d}, and circuits are built for gates on one to {MAX_QUBITS} qubits; "
            "for any other, run the matrices that a Learner asks for"
        )


def round_circuits(
    settings: Sequence[Setting],
    query: Instruction | QuantumCircuit,
    place: Callable[[QuantumCircuit], QuantumCircuit] = lambda block: block,
    qubits: Sequence[int] | None = None,
) -> list[QuantumCircuit]:
    """One circuit for each setting, measured into a register that has the setting's name.

    A barrier on all the qubits stands on each side of every query, so that no compiler merges it.

    Args:
        settings: All that `Learner.ask` gave.
        query: U, which is written out as it is.
        place: Rewrites a known gate for a device. Each is rewritten once, however often it recurs.
        qubits: Where U's qubits are in the circuits that `place` returns, and in `query`.
    """
    qubits = list(range(query.num_qubits) if qubits is None else qubits)
    fenced = QuantumCircuit(query.num_qubits)
    fenced.barrier(qubits)
    fenced.compose(query, inplace=True)
    fenced.barrier(qubits)
    middle = fenced.copy()
    if settings[0].power > 1:
        step = place(known_gate(settings[0].between)).compose(fenced)
        for _ in range(settings[0].power - 1):
            middle.compose(step, inplace=True, copy=False)

    circuits, inputs = [], {}
    for setting in settings:
        state = setting.before[:, 0]
        if (key := state.tobytes()) not in inputs:
            inputs[key] = place(preparation(state))
        bits = ClassicalRegister(len(qubits), setting.name)
        circuit = QuantumCircuit(*middle.qregs, bits, name=setting.name)
        for block in (inputs[key], middle, place(basis_change(setting.after))):
            circuit.compose(block, inplace=True, copy=False)
        circuit.barrier(qubits)
        circuit.measure(qubits, bits)
        circuits.append(circuit)
    return circuits
