"""Calls of functions in OpenQASM 3: the program's own subroutines, and the built-in ones."""

from collections.abc import Callable
from typing import Any

from openqasm3 import ast

from jaxqse._core._errors import LimitError
from jaxqse.inputs.qasm import _values as values
from jaxqse.inputs.qasm._calls import Gates
from jaxqse.inputs.qasm._expressions import Evaluator, Variable
from jaxqse.inputs.qasm._operators import FUNCTIONS, builtin
from jaxqse.inputs.qasm._shared import PATIENCE
from jaxqse.inputs.qasm._syntax import POW_FUNCTION
from jaxqse.inputs.qasm._values import ProgramError, Qubit, Unknown

_ON_INTEGERS = ("mod", "popcount", "rotl", "rotr")


class Jump(Exception):
    """Carries `return`, `break`, `continue` or `end` out of the blocks around it."""


class Return(Jump):
    """Its one argument is the value returned."""


class Subroutines:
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
        if self._calls > PATIENCE:
            raise LimitError(f"subroutines are called more than {PATIENCE:,} times; call fewer")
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
            except Return as returned:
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
