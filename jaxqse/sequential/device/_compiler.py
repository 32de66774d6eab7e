"""U and the known gates, in a device's own gates, with every qubit left where it was."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Barrier, Delay, Instruction
from qiskit.circuit.library import CXGate, UnitaryGate, get_standard_gate_name_mapping
from qiskit.transpiler import Target, TranspilerError, generate_preset_pass_manager
from qiskit.transpiler.passes import HighLevelSynthesis

from jaxqse._core._errors import InputError
from jaxqse.circuits._synthesis import in_basic_gates
from jaxqse.sequential.device._device import Device
from jaxqse.sequential.device._qubits import couplings, working_gates

_STANDARD = get_standard_gate_name_mapping()
Step = tuple[Instruction, list[int]]


class Compiler:
    """For some qubits of a device. Its circuits number them from 0, as U does."""

    def __init__(self, device: Device, qubits: tuple[int, ...]) -> None:
        self.device, self.qubits = device, qubits
        self._pairs = couplings(device.target, qubits)
        self._passes = None
        if device.target is not None:
            # Level 1 joins one-qubit gates. Higher levels round gates that are nearly simple.
            self._passes = generate_preset_pass_manager(
                1,
                target=_cut_down(device.target, qubits),
                layout_method="trivial",
                routing_method="none",
                seed_transpiler=0,
            )

    def known(self, blocks: Sequence[QuantumCircuit]) -> list[QuantumCircuit]:
        """Circuits of rotations and CX gates. One pass takes them all, for speed."""
        whole = QuantumCircuit(len(self.qubits))
        for block in blocks:
            whole.compose(block, inplace=True, copy=False)
            whole.barrier()
        whole = self._translated(self._routed(whole) if len(self._pairs) == 2 else whole)
        steps = list(whole.data)
        fences = [-1, *(k for k, step in enumerate(steps) if step.name == "barrier")]
        return [
            QuantumCircuit.from_instructions(steps[start + 1 : stop], qubits=whole.qubits)
            for start, stop in itertools.pairwise(fences)
        ]

    def query(self, U: Instruction) -> QuantumCircuit:
        """U, untouched if it is in the device's gates. A label that has an error survives."""
        circuit = QuantumCircuit(U.num_qubits)
        steps = self._unrolled(U, list(range(U.num_qubits)))
        for labelled, stretch in itertools.groupby(steps, lambda step: bool(step[0].label)):
            part = circuit.copy_empty_like()
            for gate, places in stretch:
                part.append(gate, places)
            if not labelled and not all(self._is_native(*step) for step in steps_of(part)):
                part = self._translated(self._routed(part))
            circuit.compose(part, inplace=True)
        return circuit

    def _is_native(self, gate: Instruction, places: Sequence[int]) -> bool:
        target, qubits = self.device.target, tuple(self.qubits[k] for k in places)
        if target is None or isinstance(gate, Barrier):
            return True
        return target.instruction_supported(gate.name, qubits, parameters=gate.params)

    def _unrolled(self, gate: Instruction, places: list[int]) -> Iterator[Step]:
        """In standard gates on one qubit or two, and the device's own."""
        noisy, is_matrix = self.device.has_errors_on(label_of(gate)), isinstance(gate, UnitaryGate)
        if noisy and (is_matrix or self._is_native(gate, places)):
            yield gate, places
            return
        basic = isinstance(gate, Barrier | Delay) or (len(places) <= 2 and gate.name in _STANDARD)
        if is_matrix:
            body = in_basic_gates(gate.to_matrix())
        else:
            stated = self.device.target is not None and isinstance(gate, Instruction)
            body = None if basic or (stated and self._is_native(gate, places)) else body_of(gate)
        if body is None:
            bare = gate.to_mutable()
            bare.label = None  # which would hide the gate's own errors from Aer
            yield bare, places
        else:
            for part, inner in steps_of(body):
                yield from self._unrolled(part, [places[k] for k in inner])
        if noisy:
            yield UnitaryGate(np.eye(2 ** len(places)), label=gate.label), places

    def _routed(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """On a line of three qubits, a gate between the ends goes through the middle one."""
        routed = circuit.copy_empty_like()
        for gate, places in steps_of(circuit):
            if len(places) != 2 or frozenset(places) in self._pairs or isinstance(gate, Barrier):
                routed.append(gate, places)
                continue
            (first, last), middle = places, 3 - sum(places)
            if isinstance(gate, CXGate) and gate.ctrl_state == 1:
                routed.cx([first, middle] * 2, [middle, last] * 2)
            else:
                routed.swap(first, middle)
                routed.append(gate, [middle, last])
                routed.swap(first, middle)
        return routed

    def _translated(self, circuit: QuantumCircuit) -> QuantumCircuit:
        if self._passes is None:
            return circuit
        try:
            return self._passes.run(circuit)
        except TranspilerError as error:
            raise InputError(
                f"the gates of {self.device.name} on the qubits {list(self.qubits)} cannot make U "
                f"or a known gate: {error.message:.300}"
            ) from error


def steps_of(circuit: QuantumCircuit) -> list[Step]:
    """Each operation, with the indices of its qubits."""
    index = {qubit: k for k, qubit in enumerate(circuit.qubits)}
    return [(step.operation, [index[qubit] for qubit in step.qubits]) for step in circuit.data]


def label_of(operation: Any) -> str | None:
    """An operation that is no instruction, such as a Clifford, has none."""
    return getattr(operation, "label", None)


def body_of(operation: Any) -> QuantumCircuit | None:
    """Its definition; or else what Qiskit makes of it, as of a Clifford or a permutation."""
    if (body := getattr(operation, "definition", None)) is not None:
        return body
    alone = QuantumCircuit(operation.num_qubits)
    alone.append(operation, alone.qubits)
    body = HighLevelSynthesis()(alone)
    return None if operation.name in body.count_ops() else body


def _cut_down(target: Target, qubits: tuple[int, ...]) -> Target:
    """The working gates on these qubits. It has no error rates, so nothing is traded for them."""
    places: dict[str, dict[tuple[int, ...], None]] = {}
    for size in (1, 2):
        for place in itertools.permutations(range(len(qubits)), size):
            for name in working_gates(target, tuple(qubits[k] for k in place)):
                places.setdefault(name, {})[place] = None
    if places.keys() & {"cx", "cz", "ecr"}:
        places.pop("rzz", None)  # which IBM takes only between 0 and π/2
    small = Target(num_qubits=len(qubits), dt=target.dt)
    for name, supported in places.items():
        small.add_instruction(target.operation_from_name(name), supported, name=name)
    if "delay" in target:
        everywhere = {(k,): None for k in range(len(qubits))}
        small.add_instruction(target.operation_from_name("delay"), everywhere)
    return small
