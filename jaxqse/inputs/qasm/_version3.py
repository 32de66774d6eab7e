"""OpenQASM 3. The reference parser reads the text, and we run the tree that it gives.

No importer does that for us: `qiskit-qasm3-import` binds a gate's arguments in alphabetical order
and has no variables, and `pyqasm` has no fractional powers and divides integers as floats.
"""

import warnings
from pathlib import Path
from typing import Any

from openqasm3 import ast
from openqasm3.visitor import QASMVisitor

from jaxqse._core._errors import InputError, LimitError
from jaxqse.inputs._circuit import Circuit
from jaxqse.inputs._register import listed, qiskit_register
from jaxqse.inputs.frameworks._recorder import Recorder
from jaxqse.inputs.qasm._shared import read_include
from jaxqse.inputs.qasm._statements import Interpreter
from jaxqse.inputs.qasm._syntax import parse
from jaxqse.inputs.qasm._values import ProgramError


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


def _run(name: str, code: str, folder: Path) -> Interpreter:
    included: set[Path] = set()

    def include(file: str, line: int) -> list[Any]:
        text = read_include(f"{name}, line {line}", folder, file, included)
        program = ast.Program(parse(f"{file}, which {name} includes", text))
        _OnLine(line).visit(program)
        return program.statements

    interpreter, program = Interpreter(include), parse(name, code)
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
