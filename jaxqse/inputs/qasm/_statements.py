"""Running the statements of an OpenQASM 3 program, to learn which gates it applies."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import count
from math import prod
from typing import Any, NamedTuple

import numpy as np
from openqasm3 import ast

from jaxqse._core._errors import LimitError
from jaxqse.inputs.frameworks._recorder import Recorder
from jaxqse.inputs.qasm import _values as values
from jaxqse.inputs.qasm._calls import Gates
from jaxqse.inputs.qasm._expressions import Evaluator, Variable, entries, inclusive_range
from jaxqse.inputs.qasm._modifiers import Action
from jaxqse.inputs.qasm._shared import MAX_STEPS, PATIENCE, TOO_LONG
from jaxqse.inputs.qasm._subroutines import Jump, Return, Subroutines
from jaxqse.inputs.qasm._values import ProgramError, Unknown


class NonUnitary(NamedTuple):
    """A measurement or a reset."""

    kind: str
    qubits: list[int]

    def record(self, recorder: Recorder) -> None:
        (recorder.measure if self.kind == "measure" else recorder.reset)(self.qubits)


class _EndOfPass(Jump):
    """`break` or `continue`. Its one argument is whether the loop goes on."""


class _End(Jump):
    """The `end` of the whole program."""


class Interpreter:
    """Runs a program. `include` gives the statements of a file.

    `output` holds each action with the line of the statement that applies it. `lines` holds the
    lines of the statements in progress, outermost first. `notes` holds the lines of each warning.
    """

    def __init__(self, include: Callable[[str, int], list[Any]]) -> None:
        self.output: list[tuple[int, Action | NonUnitary]] = []
        self.lines: list[int] = []
        self.notes: dict[str, dict[int, str]] = {}
        self.evaluator = Evaluator(self._note, lambda node: self._subroutines.call(node))
        self._gates = Gates(self.evaluator, self._gate_body)
        self._subroutines: Subroutines = Subroutines(self.evaluator, self._gates, self._run)
        self._include = include
        self._steps = 0
        self._passes = 1  # the product of the lengths of the `for` loops in progress

    def run(self, program: list[Any]) -> None:
        with suppress(_End):
            self._run(program)

    def _note(self, topic: str, text: str) -> None:
        self.notes.setdefault(topic, {}).setdefault(self.lines[-1], text)

    def _count(self, steps: int = 1) -> None:
        self._steps += steps
        if self._steps > MAX_STEPS or (self._steps > PATIENCE and self._passes > MAX_STEPS):
            raise LimitError(TOO_LONG)

    def _run(self, statements: Sequence[Any]) -> None:
        for statement in statements:
            self.lines.append(statement.span.start_line)
            try:
                self._statement(statement)
            except Jump:  # a fault leaves the lines as they are, for its message
                self.lines.pop()
                raise
            self.lines.pop()

    def _block(self, statements: Sequence[Any], variables: dict[str, Variable]) -> None:
        with self.evaluator.scope(variables):
            self._run(statements)

    def _gate_body(self, statements: list[Any]) -> list[Action]:
        outer, self.output = self.output, []
        self._run(statements)
        body, self.output = self.output, outer
        actions = [action for _, action in body if isinstance(action, Action)]
        self._steps -= len(actions)  # the caller counts them as it applies them
        return actions

    def _emit(self, actions: Sequence[Action | NonUnitary]) -> None:
        self._count(len(actions) or 1)
        self.output += [(self.lines[-1], action) for action in actions]

    def _statement(self, node: Any) -> None:
        if isinstance(node, ast.QuantumGate | ast.QuantumPhase):
            if isinstance(node, ast.QuantumGate):
                self._subroutines.refuse_as_gate(node.name.name)
            for actions in self._gates.expand(node):
                self._emit(actions)
            return
        self._count()
        evaluator = self.evaluator
        match node:
            # Declarations.
            case ast.QubitDeclaration():
                evaluator.declare_qubits(node.qubit.name, node.size)
            case ast.ClassicalDeclaration() | ast.ConstantDeclaration() | ast.IODeclaration():
                self._declare(node)
            case ast.AliasStatement():
                evaluator.alias(node.target.name, node.value)
            case ast.QuantumGateDefinition():
                self._gates.define(node)
            case ast.SubroutineDefinition() | ast.ExternDeclaration():
                self._subroutines.define(node)
            # Control flow.
            case ast.BranchingStatement():
                taken = self._condition(node.condition)
                self._block(node.if_block if taken else node.else_block, {})
            case ast.ForInLoop():
                self._for(node)
            case ast.WhileLoop():
                self._while(node)
            case ast.SwitchStatement():
                self._switch(node)
            case ast.Box():
                self._block(node.body, {})
            case ast.CompoundStatement():
                self._block(node.statements, {})
            case ast.ReturnStatement():
                type_name, given = self._subroutines.return_type, node.expression
                raise Return(None if given is None else self._value(type_name, given))
            case ast.BreakStatement() | ast.ContinueStatement():
                raise _EndOfPass(isinstance(node, ast.ContinueStatement))
            case ast.EndStatement():
                self._refuse_in_gate("end the program")
                raise _End
            # Instructions.
            case ast.ClassicalAssignment():
                evaluator.assign(node.lvalue, lambda type_name: self._assigned(node, type_name))
            case ast.ExpressionStatement(expression=ast.FunctionCall()):
                evaluator.value(node.expression)
            case ast.ExpressionStatement():
                raise ProgramError("this statement does nothing; is a qubit missing?")
            case ast.QuantumMeasurementStatement():
                outcome = self._value("bit", node.measure)
                if node.target is not None:
                    evaluator.assign(node.target, lambda _: outcome)
            case ast.QuantumReset():
                self._readout("reset", node.qubits)
            case ast.QuantumBarrier() | ast.DelayInstruction() | ast.QuantumNop():
                # They do nothing, but a physical qubit that they name is part of the register.
                for operand in node.operands if isinstance(node, ast.QuantumNop) else node.qubits:
                    self._gates.qubits(operand)
                if isinstance(node, ast.DelayInstruction):
                    self.output.append((self.lines[-1], Action("delay", np.eye(1), ())))
            case ast.Pragma():
                self._emit(self._gates.pragma(node.command))
            case ast.Include(filename="stdgates.inc" | "qelib1.inc"):
                self._gates.include_library(standard=node.filename == "stdgates.inc")
            case ast.Include():
                self._run(self._include(node.filename, self.lines[-1]))
            case _:
                raise ProgramError("pulses (cal and defcal) are not simulated; keep only gates")

    def _declare(self, node: Any) -> None:
        name = node.identifier.name
        if getattr(node, "io_identifier", None) is ast.IOKeyword.input:
            raise ProgramError(
                f"the circuit has unbound parameters ({name}); in place of this input, give a "
                f"value, as in: const float {name} = 0.5;"
            )
        kind = self.evaluator.type(node.type)
        if (given := getattr(node, "init_expression", None)) is not None:
            value = self._value(kind.name, given)
        else:
            value = 0 if kind.name == "bit" else Unknown(f"'{name}', which was given no value")
        self._count(prod(kind.shape) - 1)  # each entry of an array is a step
        value = values.cast(value, kind, self.evaluator.note)
        constant = isinstance(node, ast.ConstantDeclaration)
        self.evaluator.declare(name, Variable(value, None if constant else kind))

    def _value(self, type_name: str, node: Any) -> Any:
        """The value of an expression, or of a measurement."""
        if not isinstance(node, ast.QuantumMeasurement):
            return self.evaluator.value_for(type_name, node)
        self._readout("measure", node.qubit)
        return values.MEASURED

    def _assigned(self, node: ast.ClassicalAssignment, type_name: str) -> Any:
        expression: Any = node.rvalue
        if symbol := node.op.name.removesuffix("="):
            target: Any = node.lvalue
            expression = ast.BinaryExpression(ast.BinaryOperator[symbol], target, expression)
        value = self.evaluator.value_for(type_name, expression)
        self._count(len(value) if isinstance(value, list) else 0)
        return value

    def _readout(self, kind: str, operand: Any) -> None:
        self._refuse_in_gate(f"{kind} a qubit")
        self._emit([NonUnitary(kind, self._gates.qubits(operand))])

    def _refuse_in_gate(self, deed: str) -> None:
        if self._gates.inside:
            raise ProgramError(f"a gate must be unitary, so it cannot {deed}")

    def _condition(self, node: Any, type_name: str = "bool") -> Any:
        value = self.evaluator.value_for(type_name, node)
        if value == values.MEASURED:
            raise ProgramError(
                "the circuit branches on a mid-circuit measurement, so it is not unitary; use a "
                "controlled gate in place of the measurement and the branch"
            )
        return values.number(value)

    def _switch(self, node: ast.SwitchStatement) -> None:
        value = self._condition(node.target, "int")
        matching = (
            body for labels, body in node.cases if value in map(self.evaluator.integer, labels)
        )
        if (body := next(matching, node.default)) is not None:
            self._block(body.statements, {})

    def _for(self, node: ast.ForInLoop) -> None:
        evaluator, given = self.evaluator, node.set_declaration
        kind = evaluator.type(node.type)
        counters: Sequence[Any]
        if not isinstance(given, ast.RangeDefinition):
            counters = list(entries(evaluator.value_for(kind.name, given)))
        elif given.start is None or given.end is None:
            raise ProgramError("a loop's range needs a start and an end")
        else:
            first, last = evaluator.integer(given.start), evaluator.integer(given.end)
            counters = inclusive_range(first, last, evaluator.step(given))[: MAX_STEPS + 1]
        outer, self._passes = self._passes, self._passes * len(counters)
        try:
            for counter in counters:
                variable = Variable(values.cast(counter, kind, evaluator.note), kind)
                if not self._pass(node.block, {node.identifier.name: variable}):
                    break
        finally:
            self._passes = outer

    def _while(self, node: ast.WhileLoop) -> None:
        for passes in count(1):
            assignments = self.evaluator.assignments
            if not self._condition(node.while_condition):
                return
            if passes > PATIENCE:
                raise LimitError(
                    f"this loop has not ended after {PATIENCE:,} passes; is it endless?"
                )
            if not self._pass(node.block, {}):
                return
            if self.evaluator.assignments == assignments:
                raise ProgramError("this loop changes no variable, so it is endless")

    def _pass(self, body: list[Any], variables: dict[str, Variable]) -> bool:
        """Run a loop's body once, and say whether the loop goes on."""
        before = self._steps
        try:
            self._block(body, variables)
        except _EndOfPass as jump:
            return jump.args[0]
        if self._steps == before:
            self._count()
        return True
