"""U and the known gates, in a device's own gates, with every qubit left where it was."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Barrier, Instruction
from qiskit.circuit.library import CXGate, UnitaryGate
from qiskit.transpiler import Target, TranspilerError, generate_preset_pass_manager
from qiskit.transpiler.passes import HighLevelSynthesis

from jaxqse._core._errors import InputError
from jaxqse.hardware._device import Device
from jaxqse.hardware._known_gates import as_circuit
from jaxqse.hardware._pulses import PULSE, Block
from jaxqse.hardware._qubits import couplings, working_gates, works
from jaxqse.hardware._query import Step, steps_of
from jaxqse.hardware._synthesis import in_basic_gates
from jaxqse.inputs.frameworks._qiskit_names import STANDARD


class Compiler:
    """For some qubits of a device. Its circuits number them from 0, as U does.

    Attributes:
        pulse: The name and the angles of the device's quarter turn about X. None if it has none, or
            no Z turn to go with it.
    """

    def __init__(self, device: Device, qubits: tuple[int, ...]) -> None:
        self.device, self.qubits = device, qubits
        self._pairs = couplings(device.target, qubits)
        self.pulse = _pulse_of(device.target, qubits)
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
        """Circuits of gates on one qubit or two. One pass takes them all, for speed."""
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

    def written(self, block: Block, width: int) -> QuantumCircuit:
        """With each pulse kept apart from the next, on a device that has such pulses."""
        if self.pulse is None:
            return self._translated(as_circuit(block, width))
        name, angles = self.pulse
        if name != PULSE:
            block = tuple(
                x._replace(name=name, angles=angles) if x.name == PULSE else x for x in block
            )
        return as_circuit(block, width)

    def query(self, U: Instruction) -> QuantumCircuit:
        """U, gate by gate: only those that the device lacks are compiled, and each on its own.

        The names in U must be true ones, as `as_query` leaves them.
        """
        parts = list(self._parts(U, list(range(U.num_qubits))))
        compiled = iter(self.known([part for part in parts if isinstance(part, QuantumCircuit)]))
        circuit = QuantumCircuit(U.num_qubits)
        for part in parts:
            if isinstance(part, QuantumCircuit):
                circuit.compose(next(compiled), inplace=True)
            else:
                circuit.append(*part)
        return circuit

    def _parts(self, gate: Instruction, places: list[int]) -> Iterator[Step | QuantumCircuit]:
        """Steps to run as they are, and circuits to compile. A label that has an error survives."""
        noisy, is_matrix = self.device.has_errors_on(label_of(gate)), isinstance(gate, UnitaryGate)
        if noisy and (is_matrix or self._is_native(gate, places)):
            yield gate, places
            return
        if is_matrix:
            yield QuantumCircuit(len(self.qubits)).compose(in_basic_gates(gate.to_matrix()), places)
        elif (native := self._is_native(gate, places)) or (body := _pieces(gate)) is None:
            bare = gate.to_mutable()
            bare.label = None  # which would hide the gate's own errors from Aer
            yield (
                (bare, places) if native else QuantumCircuit(len(self.qubits)).compose(bare, places)
            )
        else:
            for part, inner in steps_of(body):
                yield from self._parts(part, [places[k] for k in inner])
        if noisy:
            yield UnitaryGate(np.eye(2 ** len(places)), label=gate.label), places

    def _is_native(self, gate: Instruction, places: Sequence[int]) -> bool:
        target, qubits = self.device.target, tuple(self.qubits[k] for k in places)
        if target is None or isinstance(gate, Barrier):
            return isinstance(gate, Barrier) or gate.name in STANDARD
        if not _is_in(target, gate):
            return False
        if works(target, gate.name, qubits, gate.params):
            return True
        if gate.name in STANDARD:
            return False
        raise InputError(  # its definition would be other pulses than those that are meant
            f"{gate.name} is a gate of {self.device.name}, but does not work on the qubits "
            f"{list(qubits)}; choose others, or rename the gate to run its definition"
        )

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


def _pulse_of(target: Target | None, qubits: Sequence[int]) -> tuple[str, tuple[float, ...]] | None:
    def has(name: str, angles: Any = None) -> bool:
        return target is None or all(works(target, name, (q,), angles) for q in qubits)

    pulses = (PULSE, ()), ("rx", (math.pi / 2,)), ("r", (math.pi / 2, 0.0))
    return next((x for x in pulses if has("rz") and has(x[0], list(x[1]) or None)), None)


def device_gates(target: Target | None, gate: Any) -> Iterator[Step]:
    """The gates in U that the device has on some qubits, and where in U they act."""
    if target is not None and _is_in(target, gate):
        yield gate, list(range(gate.num_qubits))
    elif not isinstance(gate, UnitaryGate) and (body := _pieces(gate)) is not None:
        for part, places in steps_of(body):
            for found, inner in device_gates(target, part):
                yield found, [places[k] for k in inner]


def _is_in(target: Target, gate: Any) -> bool:
    """By its name; but a target's class, such as Aer's for "diagonal", takes only its instances."""
    if not isinstance(gate, Instruction) or gate.name not in target:
        return False
    own = target.operation_from_name(gate.name)
    return isinstance(gate, own) if isinstance(own, type) else own.num_qubits == gate.num_qubits


def _pieces(gate: Any) -> QuantumCircuit | None:
    """What a gate is made of, unless the transpiler takes it whole."""
    basic = isinstance(gate, Barrier) or (gate.num_qubits <= 2 and gate.name in STANDARD)
    return None if basic else body_of(gate)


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
