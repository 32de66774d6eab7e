"""OpenQASM 3. The reference parser reads the text, and we run it to learn which gates it applies.

No importer does that for us: `qiskit-qasm3-import` binds a gate's arguments in alphabetical order
and has no variables, and `pyqasm` has no fractional powers and divides integers as floats.
"""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import count
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from openqasm3 import ast
from openqasm3.visitor import QASMVisitor

from jaxqse._core._errors import InputError, LimitError
from jaxqse.inputs._circuit import Circuit
from jaxqse.inputs._register import listed, qiskit_register
from jaxqse.inputs.frameworks._recorder import Recorder
from jaxqse.inputs.qasm import _values as values
from jaxqse.inputs.qasm._expressions import Evaluator, Variable, entries, inclusive_range
from jaxqse.inputs.qasm._gates import Action, Gates
from jaxqse.inputs.qasm._shared import MAX_REPEATS, MAX_STEPS, TOO_LONG, read_include
from jaxqse.inputs.qasm._syntax import POW_FUNCTION, parse
from jaxqse.inputs.qasm._values import FUNCTIONS, ProgramError, Qubit, Unknown, builtin

_ON_INTEGERS = ("mod", "popcount", "rotl", "rotr")


def read_version_3(name: str, code: str, folder: Path) -> Circuit:
    """The circuit of a program that has no comments."""
    interpreter = _run(name, code, folder)
    count = interpreter.evaluator.declared + interpreter.evaluator.physical
    recorder = Recorder(name, qiskit_register(count), "line {}".format)
    for line, step in interpreter.output:
        recorder.position = line
        step.record(recorder)
    for texts in interpreter.notes.values():
        first, *others = texts
        also = f" (likewise on line {listed(others, 5)})" if others else ""
        warnings.warn(f"{name}, line {first}: {texts[first]}{also}", stacklevel=2)
    return recorder.circuit()


def _run(name: str, code: str, folder: Path) -> "_Interpreter":
    included: set[Path] = set()

    def include(file: str, line: int) -> list[Any]:
        text = read_include(f"{name}, line {line}", folder, file, included)
        program = ast.Program(parse(f"{file}, which {name} includes", text))
        _OnLine(line).visit(program)
        return program.statements

    interpreter, program = _Interpreter(include), parse(name, code)
    try:
        interpreter.run(program)
    except (ProgramError, LimitError, OverflowError, RecursionError) as error:
        outermost, line = interpreter.lines[0], interpreter.lines[-1]
        cause = str(error)
        if isinstance(error, RecursionError):
            cause = "calls are nested too deeply; does a gate or a subroutine call itself?"
        elif isinstance(error, OverflowError):
            cause = "a number is too large"
        reached = f" (reached from line {outermost})" if outermost != line else ""
        kind = LimitError if isinstance(error, LimitError) else InputError
        raise kind(f"{name}, line {line}: {cause}{reached}") from None
    return interpreter


class _OnLine(QASMVisitor[None]):
    """Moves an included file's statements to the line that includes it, for messages."""

    def __init__(self, line: int) -> None:
        self._span = ast.Span(line, 0, line, 0)

    def generic_visit(self, node: ast.QASMNode, context: None = None) -> None:
        node.span = self._span
        super().generic_visit(node)


class _Jump(Exception):
    """Carries `return`, `break`, `continue` or `end` out of the blocks around it."""


class _Return(_Jump):
    """Its one argument is the value returned."""


class _Subroutines:
    """The subroutines in scope. `run` executes statements."""

    def __init__(self, evaluator: Evaluator, gates: Gates, run: Callable[[Any], None]) -> None:
        self._evaluator, self._gates, self._run = evaluator, gates, run
        self._defined: dict[str, ast.SubroutineDefinition | ast.ExternDeclaration] = {}
        self.return_type = ""  # of the subroutine in progress
        self._calls = 0

    def define(self, node: ast.SubroutineDefinition | ast.ExternDeclaration) -> None:
        if node.name.name in self._defined:
            raise ProgramError(f"'{node.name.name}' is already defined; choose another name")
        self._defined[node.name.name] = node

    def refuse_as_gate(self, name: str) -> None:
        if name in self._defined:
            raise ProgramError(f"'{name}' is a subroutine, not a gate; call it as {name}(…);")

    def call(self, node: ast.FunctionCall) -> Any:
        evaluator = self._evaluator
        name = "pow" if node.name.name == POW_FUNCTION else node.name.name
        definition = self._defined.get(name)
        if isinstance(definition, ast.SubroutineDefinition):
            return self._call_own(definition, node.arguments)
        if definition is not None:
            raise ProgramError(
                f"'{name}' is extern, so what it does is unknown; define it with def"
            )
        if name not in FUNCTIONS:
            hint = f"; a gate's qubits follow it, as in {name} q;" * (name in self._gates)
            raise ProgramError(f"function '{name}' is not defined{hint}")
        if name in _ON_INTEGERS or name == "pow":
            arguments = [evaluator.value(argument) for argument in node.arguments]
        else:
            arguments = [evaluator.value_for("float", argument) for argument in node.arguments]
        return builtin(name, arguments, evaluator.note)

    def _call_own(self, node: ast.SubroutineDefinition, arguments: list[Any]) -> Any:
        evaluator, name = self._evaluator, node.name.name
        if len(arguments) != len(node.arguments):
            raise ProgramError(
                f"{name} takes {len(node.arguments)} arguments, not {len(arguments)}"
            )
        self._calls += 1
        if self._calls > MAX_REPEATS:
            raise LimitError(f"subroutines are called more than {MAX_REPEATS:,} times; call fewer")
        variables = {
            formal.name.name: self._bind(formal, actual)
            for formal, actual in zip(node.arguments, arguments, strict=True)
        }
        result = None
        with evaluator.scope(variables, call=True):
            kind = None if node.return_type is None else evaluator.type(node.return_type)
            outer, self.return_type = self.return_type, kind.name if kind else ""
            try:
                self._run(node.body)
            except _Return as returned:
                (result,) = returned.args
            self.return_type = outer
        if kind is None or result is None:
            return Unknown(f"'{name}', which returns no value")
        return values.cast(result, kind, evaluator.note)

    def _bind(self, formal: Any, actual: Any) -> Variable:
        """The variable that stands for an argument. Numbers are copied, and arrays shared."""
        evaluator, name = self._evaluator, formal.name.name
        if isinstance(formal, ast.QuantumArgument):
            qubits = [Qubit(index) for index in self._gates.qubits(actual)]
            size = 1 if formal.size is None else self._declared(evaluator.size, formal.size)
            if len(qubits) != size:
                raise ProgramError(f"argument '{name}' takes {size} qubits, not {len(qubits)}")
            return Variable(qubits[0] if formal.size is None else qubits)
        if not isinstance(formal.type, ast.ArrayReferenceType):
            kind = self._declared(evaluator.type, formal.type)
            return Variable(evaluator.typed(actual, kind), kind)
        if formal.access is not ast.AccessControl.mutable:
            return Variable(evaluator.value(actual))
        if not isinstance(actual, ast.Identifier):
            raise ProgramError(
                f"mutable argument '{name}' must be a whole array, not a part of one"
            )
        return evaluator.variable(actual.name)

    def _declared(self, evaluate: Callable[[Any], Any], node: Any) -> Any:
        """Evaluate a part of a signature, where the caller's variables do not hide the globals."""
        with self._evaluator.scope({}, call=True):
            return evaluate(node)


class _NonUnitary(NamedTuple):
    """A measurement or a reset."""

    kind: str
    qubits: list[int]

    def record(self, recorder: Recorder) -> None:
        (recorder.measure if self.kind == "measure" else recorder.reset)(self.qubits)


class _EndOfPass(_Jump):
    """`break` or `continue`. Its one argument is whether the loop goes on."""


class _End(_Jump):
    """The `end` of the whole program."""


class _Interpreter:
    """Runs a program. `include` gives the statements of a file.

    `output` holds each action with the line of the statement that applies it. `lines` holds the
    lines of the statements in progress, outermost first. `notes` holds the lines of each warning.
    """

    def __init__(self, include: Callable[[str, int], list[Any]]) -> None:
        self.output: list[tuple[int, Action | _NonUnitary]] = []
        self.lines: list[int] = []
        self.notes: dict[str, dict[int, str]] = {}
        self.evaluator = Evaluator(self._note, lambda node: self._subroutines.call(node))
        self._gates = Gates(self.evaluator, self._gate_body)
        self._subroutines: _Subroutines = _Subroutines(self.evaluator, self._gates, self._run)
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
        if self._steps > MAX_STEPS or (self._steps > MAX_REPEATS and self._passes > MAX_STEPS):
            raise LimitError(TOO_LONG)

    def _run(self, statements: Sequence[Any]) -> None:
        for statement in statements:
            self.lines.append(statement.span.start_line)
            try:
                self._statement(statement)
            except _Jump:  # a fault leaves the lines as they are, for its message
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

    def _emit(self, actions: Sequence[Action | _NonUnitary]) -> None:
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
                raise _Return(None if given is None else self._value(type_name, given))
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
        self._emit([_NonUnitary(kind, self._gates.qubits(operand))])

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
            if passes > MAX_REPEATS:
                raise LimitError(
                    f"this loop has not ended after {MAX_REPEATS:,} passes; is it endless?"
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
