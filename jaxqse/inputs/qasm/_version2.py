"""OpenQASM 2, parsed by Qiskit, with every refusal traced to its line."""

import re
from bisect import bisect_right
from pathlib import Path
from typing import Any

from qiskit import qasm2

from jaxqse._core._errors import LimitError
from jaxqse.inputs._circuit import Circuit
from jaxqse.inputs.frameworks._qiskit import record
from jaxqse.inputs.qasm._dialects import GATE, custom_instructions, standardised
from jaxqse.inputs.qasm._shared import (
    MAX_BITS,
    MAX_STEPS,
    TOO_LONG,
    blank,
    line_at,
    read_include,
    syntax_error,
)

_INCLUDE = re.compile(r"""\binclude\s*["']((?!(?:qelib1|hqslib1(?:_dev)?)\.inc)[^"'\n]*)["']\s*;""")
_REGISTER = re.compile(r"\b([qc])reg\s+\w+\s*\[\s*(\d{1,30})\s*\]")
_FIRST_WORD = re.compile(r"(?:^|(?<=;))\s*+(\w+)")


def read_version_2(name: str, code: str, folder: Path) -> Circuit:
    """The circuit of a program that has no comments."""
    code = standardised(_with_includes(name, code, folder, set()))
    _check_registers(name, code)
    _check_expansion(name, code)
    instructions = custom_instructions(code)

    def build(end: int) -> Any:
        """The circuit of the first `end` characters."""
        return qasm2.loads(
            code[:end],
            include_path=(),
            custom_instructions=instructions,
            custom_classical=qasm2.LEGACY_CUSTOM_CLASSICAL,
        )

    def place(index: int) -> str:
        # Qiskit keeps no line numbers, so find the shortest start that has this instruction.
        ends = _statement_ends(code)
        statement = bisect_right(ends, index, key=lambda end: len(build(end).data))
        return f"line {line_at(code, ends[statement])}"

    try:
        circuit = build(len(code))
    except (qasm2.QASM2Error, RecursionError) as error:
        message = getattr(error, "message", str(error))
        raise syntax_error(name, code, _reworded(code, message)) from None
    return record(name, circuit, place).circuit()


def _with_includes(
    name: str, code: str, folder: Path, included: set[Path], line: int | None = None
) -> str:
    """Put each of the user's own files on the line that includes it, so that all gates are seen."""

    def contents(match: re.Match[str]) -> str:
        here = line or line_at(code, match.start())
        text = read_include(f"{name}, line {here}", folder, match[1], included)
        return " ".join(_with_includes(name, text, folder, included, here).split()) + blank(match)

    return _INCLUDE.sub(contents, code)


def _check_registers(name: str, code: str) -> None:
    """Refuse huge registers from their declarations, before Qiskit makes an object of each bit."""
    totals = {"q": 0, "c": 0}
    for register in _REGISTER.finditer(code):
        kind = register[1]
        totals[kind] += int(register[2])
        if totals[kind] > MAX_BITS:
            raise LimitError(
                f"{name}, line {line_at(code, register.start())}: the circuit has {totals[kind]} "
                f"{'qubits' if kind == 'q' else 'bits'}, past the limit of {MAX_BITS:,}"
            )


def _check_expansion(name: str, code: str) -> None:
    """Refuse gates that multiply out: sixty that each call the last twice make 2^60."""
    sizes: dict[str, int] = {}
    for gate in GATE.finditer(code):
        inner = _FIRST_WORD.findall(gate["body"])
        sizes[gate["name"]] = sum(sizes.get(word, 1) for word in inner) or 1
    if not sizes:
        return
    calls, total = GATE.sub(blank, code), 0
    for word in _FIRST_WORD.finditer(calls):
        total += sizes.get(word[1], 0)
        if total > MAX_STEPS:
            raise LimitError(f"{name}, line {line_at(calls, word.start(1))}: {TOO_LONG}")


def _statement_ends(code: str) -> list[int]:
    ends, depth = [], 0
    for mark in re.finditer(r"[;{}]", code):
        depth += (mark[0] == "{") - (mark[0] == "}")
        if depth == 0:
            ends.append(mark.end())
    return ends


def _reworded(code: str, message: str) -> str:
    """PennyLane and tket branch on single bits. The syntax is not what rules that out."""
    place = re.match(r"<input>:(\d+),\d+: ", message)
    if place is None:
        return message
    *before, line = code.split("\n")[: int(place[1])]
    if re.match(r"\s*if\s*\(", line) and any("measure" in earlier for earlier in before):
        return f"{place[0]}the circuit branches on a mid-circuit measurement, so it is not unitary"
    return message
