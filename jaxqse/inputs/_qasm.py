"""OpenQASM 2 and 3, parsed by Qiskit, with every refusal traced to its line."""

import contextlib
import io
import re
from bisect import bisect_left
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from jaxqse.inputs._circuit import Circuit, NotUnitaryError, check_width

MAX_BITS = 10**6
_COMMENT = re.compile(r'("[^"\n]*")|//[^\n]*|/\*.*?(?:\*/|\Z)', re.S)
_SIGNATURE = re.compile(r"^[ \t]*(?:OPENQASM\s+\d|qreg\s+\w+\s*\[|qubit\s*\[|include\s+\")", re.M)
_REGISTER = re.compile(r"\b(?:([qc])reg\s+\w+|(qubit|bit))\s*\[\s*(\d{1,30})\s*\]")


def is_qasm(text: str) -> bool:
    """Whether the text has a statement that only OpenQASM has."""
    return _SIGNATURE.search(text, 0, 100_000) is not None


def read_qasm(name: str, text: str, folder: Path) -> Circuit:
    """Parse a program. Files that it includes are looked for in `folder`."""
    code = _COMMENT.sub(lambda match: match[1] or "\n" * match[0].count("\n") or " ", text)
    _check_registers(name, code)
    version = re.search(r"\bOPENQASM\s+(\d)", code)
    third = version[1] == "3" if version else re.search(r"\bqubit\b|stdgates\.inc", code)
    for module in ("qiskit", "qiskit_qasm3_import") if third else ("qiskit",):
        if find_spec(module) is None:
            raise ImportError(f"reading {name} needs {module}: pip install 'jaxqse[qiskit]'")
    from jaxqse.inputs._qiskit import from_circuit

    lines, build = _version_3(name, code) if third else _version_2(name, code, folder)

    def refusal(count: int) -> NotUnitaryError | None:
        try:
            circuit = build(count)
            if circuit.num_qubits:
                from_circuit(name, circuit)
        except NotUnitaryError as error:
            return error
        return None

    try:
        return from_circuit(name, build(len(lines)))
    except NotUnitaryError:
        # Qiskit keeps no line numbers, so find the shortest start of the program that is refused.
        count = bisect_left(range(len(lines)), True, key=lambda k: refusal(k + 1) is not None)
        cause = str(refusal(count + 1)).removeprefix(name)
        raise ValueError(f"{name}, line {lines[count]}: the circuit{cause}") from None


def _check_registers(name: str, code: str) -> None:
    """Refuse huge registers from their declarations, before Qiskit makes an object of each bit."""
    registers = [(short or long, int(size)) for short, long, size in _REGISTER.findall(code)]
    if qubits := sum(size for kind, size in registers if kind.startswith("q")):
        check_width(name, qubits)
    if (bits := sum(size for _, size in registers)) > MAX_BITS:
        raise ValueError(f"{name} declares {bits:,} bits, past the limit of {MAX_BITS:,}")


def _version_2(name: str, code: str, folder: Path) -> tuple[list[int], Callable[[int], Any]]:
    """The line of each statement, and a function that builds the circuit of the first few."""
    from qiskit import qasm2

    # Qiskit's legacy gates would silently replace the file's own gates of the same names.
    own = set(re.findall(r"\bgate\s+(\w+)", code + _included(code, folder)))
    own |= set(re.findall(r"\b[qc]reg\s+(\w+)", code))
    legacy = [gate for gate in qasm2.LEGACY_CUSTOM_INSTRUCTIONS if gate.name not in own]
    lines, ends, depth, line = [], [], 0, 1
    for mark in re.finditer(r"[;{}\n]", code):
        line += mark[0] == "\n"
        depth += (mark[0] == "{") - (mark[0] == "}")
        if depth == 0 and mark[0] in ";}":
            lines.append(line)
            ends.append(mark.end())

    def build(count: int) -> Any:
        try:
            return qasm2.loads(
                code[: ends[count - 1]] if count < len(ends) else code,
                include_path=(folder,),
                custom_instructions=legacy,
                custom_classical=qasm2.LEGACY_CUSTOM_CLASSICAL,
            )
        except (qasm2.QASM2Error, RecursionError) as error:
            raise _syntax_error(name, code, getattr(error, "message", str(error))) from None

    return lines, build


def _included(code: str, folder: Path) -> str:
    """The text of the user's own include files."""
    paths = {folder / file for file in re.findall(r'\binclude\s*"([^"\n]{1,200})"', code)}
    files = (path for path in paths if path.name != "qelib1.inc" and path.is_file())
    return "\n".join(_COMMENT.sub(" ", path.read_text("latin-1")) for path in files)


def _version_3(name: str, code: str) -> tuple[list[int], Callable[[int], Any]]:
    """As `_version_2`."""
    import openqasm3
    from qiskit_qasm3_import import convert

    complaints = io.StringIO()
    try:
        with contextlib.redirect_stderr(complaints):  # ANTLR prints as well as raising
            program = openqasm3.parse(code)
    except Exception as error:  # the parser's errors have no common class
        raise _syntax_error(name, code, _antlr_message(error) or complaints.getvalue()) from None

    def build(count: int) -> Any:
        try:
            return convert(openqasm3.ast.Program(program.statements[:count], program.version))
        except Exception as error:
            raise _syntax_error(name, code, getattr(error, "message", str(error))) from None

    return [statement.span.start_line for statement in program.statements if statement.span], build


def _antlr_message(error: Exception) -> str:
    cause = error.__cause__
    token = getattr(cause.args[0], "offendingToken", None) if cause and cause.args else None
    if token is None:
        return str(error)
    found = "end of file" if token.text == "<EOF>" else repr(token.text[:40])
    return f"{token.line},0: unexpected {found}"


def _syntax_error(name: str, code: str, message: str) -> ValueError:
    message = " ".join(message.split())
    place = re.match(r"(?:<input>:|L|line )?(\d+)[,:]C?\d+:? ", message)
    if place is None:
        return ValueError(f"{name} is not OpenQASM that Qiskit can read: {message[:200]}")
    cause = message[place.end() :][:200]
    if re.search("end.of.file|end of the file", cause):
        last = code.rstrip().count("\n") + 1
        return ValueError(f"{name}, line {last}: the file is truncated, or lacks a ';' ({cause})")
    if "is not a parameter" in cause:
        cause = f"unbound parameter: {cause}"
    return ValueError(f"{name}, line {place[1]}: {cause}")
