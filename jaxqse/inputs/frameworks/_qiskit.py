"""Qiskit's circuits, operators and states. Imported only once one of them has been passed."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, circuit as qc, quantum_info
from qiskit.circuit.library import IGate, PauliEvolutionGate, UnitaryGate
from qiskit.exceptions import QiskitError
from qiskit.quantum_info.operators.channel.quantum_channel import QuantumChannel
from qiskit.synthesis import LieTrotter

from jaxqse._core._errors import InputError, InputTypeError, Refusal
from jaxqse._core._memory import require_memory
from jaxqse.inputs._circuit import WIDEST_GATE, MatrixFree
from jaxqse.inputs._defects import density_matrix_error
from jaxqse.inputs._register import Register, listed, qiskit_array_register, qiskit_register
from jaxqse.inputs.frameworks._foreign import is_a
from jaxqse.inputs.frameworks._labelled import Labelled, PauliTerm, pauli_matrix
from jaxqse.inputs.frameworks._qiskit_names import declared_gate
from jaxqse.inputs.frameworks._recorder import Recorder, unbound_error

_NO_EFFECT = (qc.Barrier, qc.Store)
_BIND = "give them values, with assign_parameters or in the file"


def convert(name: str, value: Any) -> Any:
    """Return a `Circuit` or an array."""
    if isinstance(value, quantum_info.DensityMatrix):
        raise density_matrix_error(name)
    if isinstance(value, quantum_info.Statevector | quantum_info.Operator | quantum_info.Kraus):
        return value.data
    if isinstance(value, QuantumChannel):
        raise InputTypeError(
            f"{name} is a channel ({type(value).__name__}); convert it with Operator(...) if it "
            "is unitary, or Kraus(...) if it is noise"
        )
    if hasattr(value, "to_matrix") and hasattr(value, "dim"):
        require_memory(32 * value.dim[0] ** 2, f"the matrix of {name}", "use fewer qubits")
        return value.to_matrix()
    if isinstance(value, qc.Operation):
        operation, value = value, QuantumCircuit(value.num_qubits, value.num_clbits)
        value.append(operation, value.qubits, value.clbits)
    if not isinstance(value, QuantumCircuit):
        return value
    _warn_of_layout(name, value)
    return record(name, value).circuit()


def convert_operator(name: str, value: Any) -> Any:
    """Return an observable or a projector: a `Labelled`, or else as `convert` does."""
    if is_a(value, "Pauli", "SparsePauliOp", "SparseObservable"):
        total = _pauli_sum(value)
        if total.parameters:
            raise unbound_error(name, total.parameters, "use assign_parameters")
        return Labelled(qiskit_register(value.num_qubits), _pauli_terms(total))
    converted = convert(name, value)
    if isinstance(value, QuantumCircuit):
        return Labelled(converted.register, converted.matrix())
    return converted


def array_register(value: Any) -> Register | None:
    """The labels of a state or an operator that `convert` turns into an array."""
    dims = getattr(value, "dims", None) or getattr(value, "input_dims", None)
    return None if dims is None else qiskit_array_register(dims())


def record(
    name: str, circuit: QuantumCircuit, place: Callable[[int], str] = "instruction {}".format
) -> Recorder:
    """Flatten a circuit into gates, refusing whatever has no pure state.

    `place` puts an index of `circuit.data` into words, for a refusal.
    """
    recorder = Recorder(name, qiskit_register(circuit.num_qubits), place)
    try:
        _walk(recorder, circuit, range(circuit.num_qubits), outermost=True)
    except _UnboundError as error:
        raise unbound_error(recorder.subject(), circuit.parameters or error.args, _BIND) from None
    except (QiskitError, ArithmeticError, RecursionError, ValueError, TypeError) as error:
        # The body of a gate from an OpenQASM 2 file is evaluated here, and may hold ln(-1).
        if isinstance(error, Refusal):
            raise
        raise recorder.refusal(f"has a gate that cannot be evaluated ({error})") from None
    return recorder


def final_places(circuit: QuantumCircuit) -> list[int]:
    """The physical qubit on which each qubit of the circuit before transpiling ends up."""
    if circuit.layout is None:
        return list(range(circuit.num_qubits))
    return circuit.layout.final_index_layout(filter_ancillas=True)


def _warn_of_layout(name: str, circuit: QuantumCircuit) -> None:
    if circuit.layout is None:
        return
    start, end = circuit.layout.initial_index_layout(filter_ancillas=True), final_places(circuit)
    if not start == end == list(range(len(end))):
        warnings.warn(
            f"{name} is transpiled: the original's qubits start on physical qubits "
            f"{listed(start)} and end on {listed(end)}. Its state is that of the physical qubits; "
            "jaxqse.logical_state(circuit) gives the original's",
            stacklevel=2,
        )


class _UnboundError(Exception):
    pass


def _walk(
    recorder: Recorder, circuit: QuantumCircuit, qubits: Sequence[int], *, outermost: bool = False
) -> None:
    if _unbound(circuit.global_phase):
        raise _UnboundError(circuit.global_phase)
    if circuit.global_phase:
        recorder.gate("gphase", partial(np.exp, [[1j * float(circuit.global_phase)]]), ())
    place = dict(zip(circuit.qubits, qubits, strict=True))
    for index, instruction in enumerate(circuit.data):
        if outermost:
            recorder.position = index
        _record(recorder, instruction.operation, [place[qubit] for qubit in instruction.qubits])


def _record(recorder: Recorder, operation: Any, qubits: list[int]) -> None:
    """SaveData and SetStatevector are Aer's. In a matrix the last qubit is the most significant."""
    if isinstance(operation, _NO_EFFECT) or is_a(operation, "SaveData"):
        return
    if isinstance(operation, IGate):
        recorder.idle("id", qubits)
    elif isinstance(operation, qc.Delay):
        recorder.idle("delay")
    elif isinstance(operation, qc.Measure):
        recorder.measure(qubits)
    elif isinstance(operation, qc.Reset):
        recorder.reset(qubits)
    elif is_a(operation, "SetStatevector"):
        recorder.prepare(operation.name, operation.params[0], qubits[::-1])
    elif isinstance(operation, qc.BoxOp):
        _walk(recorder, operation.body, qubits)
    elif isinstance(operation, qc.ForLoopOp):
        values, counter, body = operation.params
        for value in values:
            bound = body.assign_parameters({counter: value}) if counter in body.parameters else body
            _walk(recorder, bound, qubits)
    elif isinstance(operation, qc.ControlFlowOp | qc.BreakLoopOp | qc.ContinueLoopOp):
        raise recorder.refusal(f"branches on a mid-circuit measurement ({operation.name})")
    elif unbound := list(filter(_unbound, getattr(operation, "params", ()))):
        raise _UnboundError(*unbound)
    elif isinstance(operation, PauliEvolutionGate):
        _record_evolution(recorder, operation, qubits)
    elif not (declared := declared_gate(operation)) and (
        (definition := _decomposition(operation)) is not None
    ):
        _warn_if_approximated(recorder.name, operation)
        _walk(recorder, definition, qubits)
    elif _has_matrix(operation) or declared or not isinstance(operation, qc.Instruction):
        recorder.gate(
            operation.name,
            lambda: quantum_info.Operator(operation).data,
            qubits[::-1],
            angles=getattr(operation, "params", ()),
        )
    else:
        raise recorder.refusal(f"has an instruction with no definition ({operation.name})")


def _record_evolution(recorder: Recorder, gate: PauliEvolutionGate, qubits: list[int]) -> None:
    """The exact exponential. The gate's own product formula is that only if its terms commute."""
    if (product := _exact_product(gate)) is not None:
        _walk(recorder, product, qubits)
    else:
        exponential = partial(_exponential, recorder.name, gate)
        recorder.gate(gate.name, exponential, qubits[::-1], dense=False)


def _has_matrix(operation: Any) -> bool:
    """Whether a gate gives its own matrix, which Qiskit trusts above its definition."""
    own_method = getattr(type(operation), "to_matrix", qc.Gate.to_matrix) is not qc.Gate.to_matrix
    return hasattr(operation, "__array__") or own_method


def _decomposition(operation: Any) -> QuantumCircuit | None:
    """The gates to apply in place of `operation`, or None to apply its matrix.

    Qiskit's own simulator builds the matrix of any gate that has one, even a QFT on every qubit.
    """
    wide = 2**operation.num_qubits > WIDEST_GATE
    # Gates from an OpenQASM 2 file have a matrix too, but it hides the errors of their bodies.
    defined = str(type(operation).__module__).startswith("qiskit.qasm2")
    if isinstance(operation, UnitaryGate) or (_has_matrix(operation) and not wide and not defined):
        return None
    if isinstance(operation, quantum_info.Clifford) and wide:
        return operation.to_circuit()
    return getattr(operation, "definition", None)


def _unbound(parameter: Any) -> bool:
    return isinstance(parameter, qc.ParameterExpression) and bool(parameter.parameters)


def _pauli_sum(operator: Any) -> quantum_info.SparsePauliOp:
    """A Pauli, a sparse observable or a list of them, as one sum."""
    if isinstance(operator, list):
        return quantum_info.SparsePauliOp.sum([_pauli_sum(part) for part in operator])
    if type(operator).__name__ == "SparseObservable":
        return quantum_info.SparsePauliOp.from_sparse_observable(operator)
    return quantum_info.SparsePauliOp(operator)


def _pauli_terms(operator: quantum_info.SparsePauliOp) -> list[PauliTerm]:
    """A sum's terms, labelled by their qubits' numbers."""
    return [
        (complex(coefficient), {k: x for k, x in enumerate(reversed(text)) if x != "I"})
        for text, coefficient in operator.to_list()
    ]


def _exact_product(gate: PauliEvolutionGate) -> QuantumCircuit | None:
    """One rotation for each term, if the terms commute; else None."""
    total = _pauli_sum(gate.operator)
    if not _terms_commute(total):
        return None
    return LieTrotter().synthesize(PauliEvolutionGate(total, gate.time))


def _exponential(name: str, gate: PauliEvolutionGate) -> MatrixFree:
    """exp(−i H t) to rounding, with the gate's last qubit the most significant."""
    from scipy.sparse.linalg import expm_multiply

    if type(gate.synthesis) is not LieTrotter or gate.synthesis.reps != 1:
        warnings.warn(
            f"a PauliEvolutionGate in {name} is taken as the exact exponential, and its "
            f"{type(gate.synthesis).__name__} synthesis is not used; for that, decompose() it",
            stacklevel=2,
        )
    if not np.isfinite(time := float(gate.time)):
        raise InputError(f"gate {gate.name} is not finite: its time is NaN or infinite")
    terms = _pauli_terms(_pauli_sum(gate.operator))
    hamiltonian = pauli_matrix(name, terms, range(gate.num_qubits)[::-1])
    return lambda columns: expm_multiply(-1j * time * hamiltonian, columns)


def _warn_if_approximated(name: str, operation: Any) -> None:
    """Say so where Qiskit, in adding a control, has put a product formula for an evolution."""
    if type(operation) is qc.ControlledGate and _holds_evolution(operation.base_gate):
        warnings.warn(
            f"gate {operation.name} in {name} holds a PauliEvolutionGate's product formula, not "
            "the exact exponential; for that, call control() on the PauliEvolutionGate itself",
            stacklevel=2,
        )


def _terms_commute(operator: quantum_info.SparsePauliOp) -> bool:
    paulis = operator.paulis
    return all(paulis.commutes(pauli).all() for pauli in paulis)


def _holds_evolution(gate: Any) -> bool:
    if isinstance(gate, PauliEvolutionGate):
        return not _terms_commute(_pauli_sum(gate.operator))
    definition = None if hasattr(gate, "__array__") else getattr(gate, "definition", None)
    return any(_holds_evolution(item.operation) for item in definition or ())
