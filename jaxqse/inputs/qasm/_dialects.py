"""What Qiskit, Aer, PennyLane and tket write in OpenQASM 2 that the language does not allow.

Each is rewritten for Qiskit's parser, and no line changes its number.
"""

import re

from qiskit import qasm2
from qiskit.circuit import Reset
from qiskit.circuit.library import CSdgGate, CSGate

from jaxqse.inputs.qasm._shared import blank

GATE = re.compile(r"\bgate\s+(?P<name>\w+)(?P<head>[^{};]*)\{(?P<body>[^{}]*)\}")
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


def standardised(code: str) -> str:
    """The same circuit in the language that Qiskit's parser reads."""
    idle = _SAVE.findall(code)
    code = GATE.sub(_with_resets, code)
    if "hqslib1_dev.inc" in code:
        idle.append(_HINT)
    if _QUANTINUUM_INCLUDE.search(code):
        code = _with_quantinuum_gates(code)
    if not re.search(r"\b(?:gate|[qc]reg)\s+gphase\b", code):
        idle.append("gphase")  # PennyLane's. Version 2 has no controls to show a global phase.
    for name in idle:
        code = re.sub(rf"(?<=[;{{}}])\s*+(?:opaque\s+)?(?:{name})\b[^;{{}}]*;", blank, code)
    return _without_amplitudes(code)


def custom_instructions(code: str) -> list[qasm2.CustomInstruction]:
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
    for gate in GATE.finditer(code):
        if gate["name"].startswith(("initialize", "state_preparation")):
            numbered = re.search(r"\(\s*param0\b", gate["head"])
            if numbered and not re.search(r"\bparam\d", gate["body"]):
                call = rf"\b({gate['name']})\s*\([^;{{}}]*\)"
                code = re.sub(call, lambda match: match[1] + blank(match), code)
    return code
