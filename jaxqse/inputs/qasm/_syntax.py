"""From OpenQASM 3 text to a syntax tree, by the language's reference parser."""

import contextlib
import io
import re
from typing import Any

import openqasm3

from jaxqse._core._errors import LimitError
from jaxqse.inputs.qasm._shared import blank, syntax_error

# Qiskit exports its GlobalPhaseGate as an empty gate on no qubits, which the grammar forbids.
_EMPTY_PHASE = re.compile(r"\bgate\s+(global_phase\w*)\s*\(\s*\w+\s*\)\s*\{\s*\}")
# The grammar knows `pow` only as a modifier, so the function of that name is parsed as this.
POW_FUNCTION = "__pow"


def parse(name: str, code: str) -> list[Any]:
    """The statements of a program that has no comments."""
    for gate in _EMPTY_PHASE.findall(code):
        code = re.sub(rf"\b{gate}\b", "gphase", _EMPTY_PHASE.sub(blank, code))
    code = re.sub(r"\bpow(?=\s*\()", _rename_pow, code)
    if not code.strip():
        return []
    complaints = io.StringIO()
    try:
        with contextlib.redirect_stderr(complaints):  # ANTLR prints as well as raising
            return openqasm3.parse(code).statements
    except RecursionError:
        raise LimitError(f"{name} nests its brackets or sums too deeply; split them up") from None
    except Exception as error:  # the parser's errors have no common class
        raise syntax_error(name, code, _message(error, code) or complaints.getvalue()) from None


def _rename_pow(word: re.Match[str]) -> str:
    """The function has two arguments, and the modifier one."""
    depth = 0
    for mark in re.compile(r"[(\[{}\]),;]").finditer(word.string, word.end()):
        depth += (mark[0] in "([{") - (mark[0] in ")]}")
        if depth == 1 and mark[0] == ",":
            return POW_FUNCTION
        if depth <= 0 or mark[0] == ";":
            break
    return word[0]


def _message(error: Exception, code: str) -> str:
    cause = error.__cause__
    token = getattr(cause.args[0], "offendingToken", None) if cause and cause.args else None
    if token is None:
        return str(error)
    found = "end of file" if token.text == "<EOF>" else repr(token.text[:40])
    before, hint = code[: token.start].rstrip(" \t"), ""
    if re.search(r"\bfor$", before[-10:]):
        hint = "; a loop's counter needs a type, as in: for int i in [0:3]"
    elif before.endswith("\n") and not before.rstrip().endswith((";", "{", "}")):
        hint = "; is a ';' missing before it?" * (token.text != "<EOF>")
    return f"{token.line},0: unexpected {found}{hint}"
