"""Pragmas. Most tools' are hints, but Braket writes gates and noise as pragmas."""

import re

import numpy as np

from jaxqse.inputs.arrays._defects import check_unitary
from jaxqse.inputs.qasm._calls import Gates
from jaxqse.inputs.qasm._expressions import Evaluator
from jaxqse.inputs.qasm._modifiers import Action
from jaxqse.inputs.qasm._syntax import parse
from jaxqse.inputs.qasm._values import ProgramError, Type, number

_UNITARY = re.compile(r"braket\s+unitary\s*\((.*)\)([^()]*)")


def pragma_actions(command: str, evaluator: Evaluator, gates: Gates) -> list[Action]:
    """The gate that a pragma stands for, if any."""
    if re.match(r"braket\s+(result|verbatim)\b", command):
        return []
    if re.match(r"braket\s+noise\b", command):
        raise ProgramError("the circuit has noise, so it is not unitary; remove this pragma")
    if not re.match(r"braket\s+unitary\b", command):
        evaluator.note("pragma", f"the pragma '{command.strip()[:40]}' is ignored")
        return []
    try:
        return [_unitary(command, evaluator, gates)]
    except ValueError as error:
        cause = re.sub(r"^it, line 1: ", "", str(error))
        raise ProgramError(f"Braket's unitary pragma cannot be read: {cause}") from None


def _unitary(command: str, evaluator: Evaluator, gates: Gates) -> Action:
    if (parts := _UNITARY.fullmatch(command)) is None:
        raise ProgramError("it must give a matrix in brackets, and then qubits")
    # Written as two statements, the matrix and the qubits can go through the usual parser.
    rows = parts[1].replace("[", "{").replace("]", "}")
    array, barrier, *_ = parse("it", f"array[complex, 1] m = {rows}; barrier {parts[2]};")
    groups = [gates.qubits(operand) for operand in barrier.qubits]
    qubits = [int(qubit) for group in groups for qubit in np.atleast_1d(group)]
    if len(set(qubits)) < len(qubits):
        raise ProgramError("it is given the same qubit twice")
    d = 2 ** len(qubits)
    entries = evaluator.typed(array.init_expression, Type("complex", shape=(d, d)))
    matrix = np.array([[number(entry) for entry in row] for row in entries])
    check_unitary("its matrix", matrix)
    return Action("unitary", matrix, tuple(reversed(qubits)))  # Braket's first qubit is leftmost
