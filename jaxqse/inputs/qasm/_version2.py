"""OpenQASM 2, parsed by Qiskit, with every refusal traced to its line.

Qiskit, Aer, PennyLane and tket write things that the language does not allow. Each is rewritten for
the parser, and no line changes its number.
"""

import re
from bisect import bisect_right
from pathlib import Path
from typing import Any

from qiskit import qasm2
from qiskit.circuit import Reset
from qiskit.circuit.library import CSdgGate, CSGate

from jaxqse._core._errors import LimitError
from jaxqse.inputs._circuit import Circuit
from jaxqse.inputs.frameworks._qiskit import record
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

_GATE = re.compile(r"\bgate\s+(?P<name>\w+)(?P<head>[^{};]*)\{(?P<body>[^{}]*)\}")
# Names that we give the parser start with this, so that they are not the program's own.
_OURS = "jaxqse_"
_QUANTINUUM_INCLUDE = re.compile(r'\binclude\s*"hqslib1(?:_dev)?\.inc"\s*;')
# The native gates of Quantinuum's library. The rest of it repeats qelib1.inc.
_QUANTINUUM = {
    "Rz": "(t) a { rz(t) a; }",
    "U1q": "(t, f) a { U(t, f - pi/2, pi/2 - f) a; }",
    "ZZ": " a, b { cx a, b; rz(pi/2) b; cx a, b; }",
    "RZZ": "(t) a, b { cx a, b; rz(t) b; cx a, b; }",
    "Rxxyyzz": "(t, f, l) a, b { rxx(t) a, b; s a; s b; rxx(f) a, b; sdg a; sdg b; rzz(l) a, b; }",
}
# Aer's save instructions, and the scheduling hints of Quantinuum's library.
_SAVE = re.compile(r"\bopaque\s+(save_\w+|snapshot)\b")
_HINT = r"sleep|order\d+|group\d+"


def read_version_2(name: str, code: str, folder: Path) -> Circuit:
    """The circuit of a program that has no comments."""
    code = _standardised(_with_includes(name, code, folder, set()))
    _check_registers(name, code)
    _check_expansion(name, code)
    instructions = _custom_instructions(code)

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
    for gate in _GATE.finditer(code):
        inner = _FIRST_WORD.findall(gate["body"])
        sizes[gate["name"]] = sum(sizes.get(word, 1) for word in inner) or 1
    if not sizes:
        return
    calls, total = _GATE.sub(blank, code), 0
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


def _standardised(code: str) -> str:
    """The same circuit in the language that Qiskit's parser reads."""
    idle = _SAVE.findall(code)
    code = _GATE.sub(_with_resets, code)
    if "hqslib1_dev.inc" in code:
        idle.append(_HINT)
    if _QUANTINUUM_INCLUDE.search(code):
        code = _with_quantinuum_gates(code)
    if not re.search(r"\b(?:gate|[qc]reg)\s+gphase\b", code):
        idle.append("gphase")  # PennyLane's. Version 2 has no controls to show a global phase.
    for name in idle:
        code = re.sub(rf"(?<=[;{{}}])\s*+(?:opaque\s+)?(?:{name})\b[^;{{}}]*;", blank, code)
    return _without_amplitudes(code)


def _custom_instructions(code: str) -> list[qasm2.CustomInstruction]:
    """The gates that a program may use without defining them."""
    known = [
        *qasm2.LEGACY_CUSTOM_INSTRUCTIONS,
        qasm2.CustomInstruction("cs", 0, 2, CSGate, builtin=True),  # in tket's libraries
        qasm2.CustomInstruction("csdg", 0, 2, CSdgGate, builtin=True),
        qasm2.CustomInstruction(f"{_OURS}reset", 0, 1, Reset, builtin=True),
    ]
    # Qiskit would silently put these in place of the program's own gates of the same names.
    own = set(re.findall(r"\b(?:gate|[qc]reg)\s+(\w+)", code))
    return [gate for gate in known if gate.name not in own]


def _with_resets(gate: re.Match[str]) -> str:
    """Qiskit exports `initialize` as a gate that starts with resets."""
    return re.sub(r"(?<=[;{])(\s*)reset\b", rf"\1{_OURS}reset", gate[0])


def _with_quantinuum_gates(code: str) -> str:
    """Define the native gates, under names that do not start with a capital."""
    gates = " ".join(f"gate {name}{rest}" for name, rest in _QUANTINUUM.items())
    library = "" if '"qelib1.inc"' in code else 'include "qelib1.inc"; '
    code = _QUANTINUUM_INCLUDE.sub(lambda match: library + gates + blank(match), code)
    return re.sub(rf"\b({'|'.join(_QUANTINUUM)})\b", rf"{_OURS}\1", code)


def _without_amplitudes(code: str) -> str:
    """Qiskit lists a prepared state's amplitudes, such as 0.8j, as parameters that go unused."""
    for gate in _GATE.finditer(code):
        if gate["name"].startswith(("initialize", "state_preparation")):
            numbered = re.search(r"\(\s*param0\b", gate["head"])
            if numbered and not re.search(r"\bparam\d", gate["body"]):
                call = rf"\b({gate['name']})\s*\([^;{{}}]*\)"
                code = re.sub(call, lambda match: match[1] + blank(match), code)
    return code
