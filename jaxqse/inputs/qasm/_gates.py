"""The gates of OpenQASM 3, and the matrices that a call expands to.

First come those that a program may use without defining them; then the modifiers `ctrl`, `negctrl`,
`inv` and `pow`; and then a program's own gates.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from math import prod
from typing import Any, NamedTuple

import numpy as np
from openqasm3 import ast
from qiskit import qasm2
from qiskit.circuit.library import get_standard_gate_name_mapping
from scipy.linalg import schur

from jaxqse._core._errors import LimitError
from jaxqse.inputs._defects import check_unitary
from jaxqse.inputs._register import Register
from jaxqse.inputs.frameworks._qiskit_names import may_declare, standard_gate
from jaxqse.inputs.frameworks._recorder import Recorder
from jaxqse.inputs.qasm._expressions import Evaluator, Variable
from jaxqse.inputs.qasm._shared import MAX_BITS, MAX_STEPS, TOO_LONG
from jaxqse.inputs.qasm._syntax import parse
from jaxqse.inputs.qasm._values import ProgramError, Qubit, Type, as_list, number

# A fractional power needs the gate's eigenvectors, which take seconds at this many qubits.
_WIDEST_POWER = 10
# Up to this many qubits, squaring the gate's matrix is cheaper than repeating its gates.
_WIDEST_SQUARED = 6
# A power multiplies the rounding of a phase, 1e-16, by its exponent.
_LARGEST_EXPONENT = 2**32
# An eigenvalue this near to −1 has the phase +π, whichever side rounding left it on.
_BRANCH_CUT = 1e-11

_DISPUTED = (
    "a control or a fractional power shows the global phase of U, u2 or u3, on which tools differ. "
    "Qiskit's matrices are used, whose top left entry is cos(θ/2); rz, ry and p leave no doubt"
)
_PRINCIPAL = (
    "pow takes the principal power, which here is not the same gate with its angle multiplied, as "
    "Qiskit would have it; if you mean that, multiply the angle itself"
)


class KnownGate(NamedTuple):
    """`matrix` takes the parameters. The gate's last qubit is its most significant bit."""

    parameters: int
    qubits: int
    matrix: Callable[..., np.ndarray]


@lru_cache(maxsize=4096)  # a loop asks for the same few matrices many times
def _matrix(constructor: Any, *angles: float) -> np.ndarray:
    return constructor(*angles).to_matrix()


_QISKIT = {
    name: KnownGate(len(gate.params), gate.num_qubits, partial(_matrix, gate.base_class))
    for name, gate in get_standard_gate_name_mapping().items()
}
_SWAP, _RZ, _RXX, _R, _XY = (_QISKIT[x].matrix for x in ("swap", "rz", "rxx", "r", "xx_plus_yy"))


def _phase_on(index: int, angle: float) -> np.ndarray:
    """Multiply one of two qubits' four basis states by exp(i angle)."""
    return np.diag(np.exp(1j * angle * (np.arange(4) == index)))


def _phased_swap(angle: float) -> np.ndarray:
    return _phase_on(1, angle) @ _phase_on(2, angle) @ _SWAP()


def _molmer_sorensen(first: float, second: float, angle: float) -> np.ndarray:
    """An XX rotation, with each qubit's X axis turned about Z by its own phase."""
    turn = np.kron(_RZ(second), _RZ(first))
    return turn @ _RXX(angle) @ turn.conj().T


# What stdgates.inc defines.
_SAME_NAME = "p x y z h s sdg t tdg sx rx ry rz cx cy cz cp crx cry crz ch swap ccx cswap cu id"
STANDARD = (*_SAME_NAME.split(), "u1", "u2", "u3", "CX", "phase", "cphase")
# The gates of OpenQASM 2. Cirq writes sxdg in version 3 too, and people write u and rzz.
_QELIB = {gate.name for gate in qasm2.LEGACY_CUSTOM_INSTRUCTIONS} & _QISKIT.keys() - {"delay"}
_TO_QISKIT = {"U": "u", "CX": "cx", "phase": "p", "cphase": "cp"}
# Exports for hardware leave its native ecr and iswap undefined.
COMMON = {x: _QISKIT[_TO_QISKIT.get(x, x)] for x in ("U", "ecr", "iswap", *_QELIB, *STANDARD)}

_BRAKET_TO_QISKIT = {
    "i": "id",
    "si": "sdg",
    "ti": "tdg",
    "v": "sx",
    "vi": "sxdg",
    "cv": "csx",
    "cnot": "cx",
    "ccnot": "ccx",
    "phaseshift": "p",
    "cphaseshift": "cp",
    "prx": "r",
    "xx": "rxx",
    "yy": "ryy",
    "zz": "rzz",
}
# Other vendors give some of these names other angles, so they are known only in a program
# that, like Braket's, includes no library.
BRAKET = {
    **{name: _QISKIT[other] for name, other in _BRAKET_TO_QISKIT.items()},
    "cphaseshift00": KnownGate(1, 2, partial(_phase_on, 0b00)),
    "cphaseshift01": KnownGate(1, 2, partial(_phase_on, 0b10)),  # the name reads first qubit first
    "cphaseshift10": KnownGate(1, 2, partial(_phase_on, 0b01)),
    "pswap": KnownGate(1, 2, _phased_swap),
    "xy": KnownGate(1, 2, lambda angle: _XY(-angle, 0.0)),
    "gpi": KnownGate(1, 1, lambda phase: 1j * _R(np.pi, phase)),
    "gpi2": KnownGate(1, 1, lambda phase: _R(np.pi / 2, phase)),
    "ms": KnownGate(3, 2, _molmer_sorensen),
}


def _has_disputed_phase(name: str, angles: list[float]) -> bool:
    """Whether the specification gives this gate another global phase than Qiskit and Braket do.

    Its U is exp(iθ/2) times theirs, and its u2 and u3 are exp(−i(φ + λ)/2) times Qiskit's.
    """
    return angles[0] != 0 if name == "U" else name in ("u2", "u3") and sum(angles[-2:]) != 0


class Action(NamedTuple):
    """A matrix on some qubits, the last being its most significant bit.

    It acts only where each of `controls`, a qubit and a bit, holds. `disputed` is as in
    `_has_disputed_phase`.
    """

    label: str
    matrix: np.ndarray
    qubits: tuple[int, ...]
    controls: tuple[tuple[int, int], ...] = ()
    disputed: bool = False
    angles: tuple[float, ...] = ()

    def record(self, recorder: Recorder) -> None:
        qubits = self.qubits[::-1]
        recorder.gate(self.label, lambda: self.matrix, qubits, self.controls, angles=self.angles)


def _controlled(actions: list[Action], controls: Sequence[tuple[int, int]]) -> list[Action]:
    return [action._replace(controls=(*controls, *action.controls)) for action in actions]


def _inverse(actions: list[Action]) -> list[Action]:
    return [action._replace(matrix=action.matrix.conj().T) for action in reversed(actions)]


def _power(label: str, actions: list[Action], qubits: Sequence[int], k: float) -> list[Action]:
    """The k-th power of the gate that `actions` make on `qubits`."""
    if abs(k) > _LARGEST_EXPONENT:
        raise LimitError(f"pow({k:g}) is too high a power to compute accurately")
    if k.is_integer() and (abs(k) == 1 or len(qubits) > _WIDEST_SQUARED):
        if abs(k) * len(actions) > MAX_STEPS:
            raise LimitError(TOO_LONG)
        return (actions if k > 0 else _inverse(actions)) * abs(int(k))
    if len(qubits) > _WIDEST_POWER:
        raise LimitError(
            f"a fractional power of a gate on more than {_WIDEST_POWER} qubits is too slow to "
            f"compute, and {label} has {len(qubits)}; write its controls as ctrl modifiers"
        )
    U = _product(label, actions, qubits)
    matrix = np.linalg.matrix_power(U, int(k)) if k.is_integer() else _principal_power(U, k)
    disputed = any(action.disputed for action in actions)
    return [Action(label, matrix, tuple(qubits), disputed=disputed)]


def _product(label: str, actions: list[Action], qubits: Sequence[int]) -> np.ndarray:
    if not qubits:  # gphase
        return actions[0].matrix
    register = Register("qiskit", tuple(reversed(qubits)), (2,) * len(qubits))
    recorder = Recorder(label, register, lambda _: "in its body")
    for action in actions:
        action.record(recorder)
    return recorder.circuit().matrix()


def _principal_power(U: np.ndarray, k: float) -> np.ndarray:
    """Multiply the phase of each eigenvalue, taken in (−π, π], by k."""
    diagonal, vectors = schur(U, output="complex")
    phases = np.angle(np.diag(diagonal))
    phases[phases < _BRANCH_CUT - np.pi] += 2 * np.pi
    return vectors * np.exp(1j * k * phases) @ vectors.conj().T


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

    def qubits(self, operand: Any) -> list[int]:
        """The indices of a register's qubits, or of one qubit."""
        return as_list(self._operand(operand))

    def _operand(self, node: Any) -> int | list[int]:
        """As `qubits`, but one qubit is told from a register of one."""
        value = self._evaluator.value(node)
        if not all(isinstance(qubit, Qubit) for qubit in as_list(value)):
            raise ProgramError("a qubit is needed here, not a classical value")
        indices = [qubit.index for qubit in as_list(value)]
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
        for qubits in _broadcast([self._operand(operand) for operand in operands]):
            _check_distinct(name, qubits)
            targets = qubits[len(bits) :]
            actions = self._actions(name, gate, angles, targets)
            # A control commutes with a power, so only the bare gate's matrix is ever built.
            for k in exponents:
                actions = _inverse(actions) if k is None else _power(name, actions, targets, k)
            if (bits or fractional) and any(action.disputed for action in actions):
                self._evaluator.note("phase", _DISPUTED)
            if fractional and not _scales_angle(gate, angles, exponents, actions):
                self._evaluator.note("root", _PRINCIPAL)
            yield _controlled(actions, list(zip(qubits, bits, strict=False))) if bits else actions

    def pragma(self, command: str) -> list[Action]:
        """A pragma's gate, if any. Most tools' are hints, but Braket writes gates and noise so."""
        if re.match(r"braket\s+noise\b", command):
            raise ProgramError("the circuit has noise, so it is not unitary; remove this pragma")
        if re.match(r"braket\s+unitary\b", command):
            try:
                return [self._braket_unitary(command)]
            except ValueError as error:
                cause = str(error).removeprefix("it, line 1: ")
                raise ProgramError(f"Braket's unitary pragma cannot be read: {cause}") from None
        if not re.match(r"braket\s+(result|verbatim)\b", command):
            self._evaluator.note("pragma", f"the pragma '{command.strip()[:40]}' is ignored")
        return []

    def _braket_unitary(self, command: str) -> Action:
        if (parts := re.fullmatch(r"braket\s+unitary\s*\((.*)\)([^()]*)", command)) is None:
            raise ProgramError("it must give a matrix in brackets, and then qubits")
        # Written as two statements, the matrix and the qubits can go through the usual parser.
        rows = parts[1].replace("[", "{").replace("]", "}")
        array, barrier, *_ = parse("it", f"array[complex, 1] m = {rows}; barrier {parts[2]};")
        qubits = [qubit for operand in barrier.qubits for qubit in self.qubits(operand)]
        _check_distinct("it", qubits)
        d = 2 ** len(qubits)
        entries = self._evaluator.typed(array.init_expression, Type("complex", shape=(d, d)))
        matrix = np.array([[number(entry) for entry in row] for row in entries])
        check_unitary("its matrix", matrix)
        return Action("unitary", matrix, tuple(qubits[::-1]))  # Braket's first qubit is leftmost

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
            disputed = _has_disputed_phase(name, angles)
            return [Action(name, gate.matrix(*angles), qubits, (), disputed, tuple(angles))]
        if gate.size > MAX_STEPS:
            raise LimitError(TOO_LONG)
        names = [identifier.name for identifier in (*gate.node.arguments, *gate.node.qubits)]
        given = map(Variable, (*angles, *map(Qubit, qubits)))
        outer, self._allowed = self._allowed, set(qubits)
        with self._evaluator.scope(dict(zip(names, given, strict=True)), call=True):
            actions = self._run(gate.node.body)
        self._allowed = outer
        # Qiskit's exports define its native gates, which keep their names. None is on three qubits.
        if len(qubits) <= 2 and may_declare(name, (action.label for action in actions)):
            matrix = _product(name, actions, qubits)
            if standard_gate(name, angles, matrix):
                disputed = any(action.disputed for action in actions)
                return [Action(name, matrix, qubits, (), disputed, tuple(angles))]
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


def _check_distinct(name: str, qubits: Sequence[int]) -> None:
    if len(set(qubits)) < len(qubits):
        raise ProgramError(f"{name} is given the same qubit twice")


def _broadcast(operands: list[int | list[int]]) -> Iterator[tuple[int, ...]]:
    """Pair off the qubits of registers. A single qubit goes with every pair."""
    lengths = {len(operand) for operand in operands if isinstance(operand, list)}
    if len(lengths) > 1:
        raise ProgramError(f"one gate is given registers of different sizes, {sorted(lengths)}")
    for place in range(lengths.pop() if lengths else 1):
        yield tuple(
            operand[place] if isinstance(operand, list) else operand for operand in operands
        )
