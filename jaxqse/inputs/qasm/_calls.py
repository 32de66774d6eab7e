"""The gates of an OpenQASM 3 program: their definitions, and what one call expands to."""

from collections.abc import Callable, Iterator
from math import prod
from typing import Any, NamedTuple

import numpy as np
from openqasm3 import ast

from jaxqse._core._errors import LimitError
from jaxqse.inputs.qasm._expressions import Evaluator, Variable
from jaxqse.inputs.qasm._gates import BRAKET, COMMON, STANDARD, KnownGate, has_disputed_phase
from jaxqse.inputs.qasm._limits import MAX_BITS, MAX_STEPS, TOO_LONG
from jaxqse.inputs.qasm._modifiers import Action, controlled, inverse, power
from jaxqse.inputs.qasm._values import ProgramError, Qubit

_DISPUTED = (
    "a control or a fractional power shows the global phase of U, u2 or u3, on which tools differ. "
    "Qiskit's matrices are used, whose top left entry is cos(θ/2); rz, ry and p leave no doubt"
)
_PRINCIPAL = (
    "pow takes the principal power, which here is not the same gate with its angle multiplied, as "
    "Qiskit would have it; if you mean that, multiply the angle itself"
)


class _OwnGate(NamedTuple):
    """A gate that the program defines. It expands to at least `size` statements."""

    parameters: int
    qubits: int
    node: ast.QuantumGateDefinition
    size: int


class Gates:
    """The gates in scope. `run` executes a gate's body, and returns the actions that it makes."""

    def __init__(self, evaluator: Evaluator, run: Callable[[list[Any]], list[Action]]) -> None:
        self._evaluator, self._run = evaluator, run
        self._gates: dict[str, KnownGate | _OwnGate] = {**COMMON, **BRAKET}
        self._taken = {"U"}  # any other known gate gives way to the program's own
        self._allowed: set[int] | None = None  # inside a gate, its qubits

    def __contains__(self, name: str) -> bool:
        return name in self._gates

    @property
    def inside(self) -> bool:
        return self._allowed is not None

    def include_library(self, *, standard: bool) -> None:
        for name in BRAKET.keys() - self._taken:
            self._gates.pop(name, None)
        self._taken.update(STANDARD if standard else ())

    def define(self, node: ast.QuantumGateDefinition) -> None:
        name = node.name.name
        if name in self._taken:
            raise ProgramError(f"gate '{name}' is already defined; choose another name")
        names = [identifier.name for identifier in (*node.arguments, *node.qubits)]
        if len(set(names)) < len(names):
            raise ProgramError(f"two arguments of gate '{name}' have the same name")
        calls = [inner.name.name for inner in node.body if isinstance(inner, ast.QuantumGate)]
        size = sum(getattr(self._gates.get(call), "size", 1) for call in calls) or 1
        self._gates[name] = _OwnGate(len(node.arguments), len(node.qubits), node, size)
        self._taken.add(name)

    def qubits(self, operand: Any) -> int | list[int]:
        """The index of a qubit, or the indices of a register."""
        value = self._evaluator.value(operand)
        group = value if isinstance(value, list) else [value]
        if not all(isinstance(qubit, Qubit) for qubit in group):
            raise ProgramError("a qubit is needed here, not a classical value")
        indices = [qubit.index for qubit in group]
        if self._allowed is not None and not self._allowed.issuperset(indices):
            raise ProgramError("a gate can act only on its own qubits; add this one to them")
        return indices if isinstance(value, list) else indices[0]

    def expand(self, node: ast.QuantumGate | ast.QuantumPhase) -> Iterator[list[Action]]:
        """The actions of one statement, for each qubit of the registers that it is given."""
        bits, exponents = self._modifiers(node.modifiers)
        gate: KnownGate | _OwnGate
        if isinstance(node, ast.QuantumPhase):
            name, arguments = "gphase", [node.argument]
            gate = KnownGate(1, 0, lambda angle: np.exp([[1j * angle]]))
            operands = node.qubits[: len(bits)]  # a phase is the same whatever else it names
        else:
            name, arguments, operands = node.name.name, node.arguments, node.qubits
            gate = self._find(name)
        _check_count(name, "parameter", gate.parameters, len(arguments))
        _check_count(name, "qubit", len(bits) + gate.qubits, len(operands))
        angles = [self._evaluator.real(argument) for argument in arguments]
        fractional = any(k is not None and not k.is_integer() for k in exponents)
        for qubits in _broadcast([self.qubits(operand) for operand in operands]):
            if len(set(qubits)) < len(qubits):
                raise ProgramError(f"{name} is given the same qubit twice")
            targets = qubits[len(bits) :]
            actions = self._actions(name, gate, angles, targets)
            # A control commutes with a power, so only the bare gate's matrix is ever built.
            for k in exponents:
                actions = inverse(actions) if k is None else power(name, actions, targets, k)
            if (bits or fractional) and any(action.disputed for action in actions):
                self._evaluator.note("phase", _DISPUTED)
            if fractional and not _scales_angle(gate, angles, exponents, actions):
                self._evaluator.note("root", _PRINCIPAL)
            yield controlled(actions, list(zip(qubits, bits, strict=False))) if bits else actions

    def _find(self, name: str) -> KnownGate | _OwnGate:
        if name in self._gates:
            return self._gates[name]
        hint = "; it is Braket's name, known only if no library is included" * (name in BRAKET)
        raise ProgramError(f"gate '{name}' is not defined{hint}")

    def _modifiers(self, nodes: list[Any]) -> tuple[list[int], list[float | None]]:
        """The bit that each control asks for, and the powers, innermost first. None is `inv`."""
        bits: list[int] = []
        exponents: list[float | None] = []
        for node in nodes:
            kind = node.modifier.name
            if kind in ("inv", "pow"):
                exponents.insert(0, self._evaluator.real(node.argument) if kind == "pow" else None)
                continue
            count = 1 if node.argument is None else self._evaluator.size(node.argument)
            if count > MAX_BITS:
                raise ProgramError(f"{kind}({count}) asks for more qubits than there are")
            bits += [int(kind == "ctrl")] * count
        return bits, exponents

    def _actions(
        self, name: str, gate: KnownGate | _OwnGate, angles: list[float], qubits: tuple[int, ...]
    ) -> list[Action]:
        if isinstance(gate, KnownGate):
            disputed = has_disputed_phase(name, angles)
            return [Action(name, gate.matrix(*angles), qubits, disputed=disputed)]
        if gate.size > MAX_STEPS:
            raise LimitError(TOO_LONG)
        names = [identifier.name for identifier in (*gate.node.arguments, *gate.node.qubits)]
        given = map(Variable, (*angles, *map(Qubit, qubits)))
        outer, self._allowed = self._allowed, set(qubits)
        with self._evaluator.scope(dict(zip(names, given, strict=True)), call=True):
            actions = self._run(gate.node.body)
        self._allowed = outer
        return actions


def _scales_angle(
    gate: KnownGate | _OwnGate,
    angles: list[float],
    exponents: list[float | None],
    actions: list[Action],
) -> bool:
    """False if the gate is a rotation, and its power is not the rotation by a multiple."""
    if not isinstance(gate, KnownGate) or gate.parameters != 1:
        return True
    is_rotation = np.allclose(gate.matrix(0.0), np.eye(2**gate.qubits))
    factor = prod(-1 if k is None else k for k in exponents)
    return not is_rotation or np.allclose(actions[0].matrix, gate.matrix(angles[0] * factor))


def _check_count(name: str, noun: str, wanted: int, given: int) -> None:
    if wanted != given:
        raise ProgramError(f"{name} takes {wanted} {noun}{'s' * (wanted != 1)} here, not {given}")


def _broadcast(operands: list[int | list[int]]) -> Iterator[tuple[int, ...]]:
    """Pair off the qubits of registers. A single qubit goes with every pair."""
    lengths = {len(operand) for operand in operands if isinstance(operand, list)}
    if len(lengths) > 1:
        raise ProgramError(f"one gate is given registers of different sizes, {sorted(lengths)}")
    for place in range(lengths.pop() if lengths else 1):
        yield tuple(
            operand[place] if isinstance(operand, list) else operand for operand in operands
        )
