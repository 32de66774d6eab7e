"""What a saved run was of, so that it goes on only as the same run."""

import hashlib
import os
from typing import Any

import numpy as np
from qiskit.circuit import Instruction
from qiskit.circuit.library import UnitaryGate, get_standard_gate_name_mapping

from jaxqse._core._errors import InputError
from jaxqse.sequential.device._compiler import body_of, label_of, steps_of
from jaxqse.sequential.learner._learner import Learner

KEY = "run"  # in the learner's notes
_UNREADABLE = ("U", "guess")  # facts that are kept as digests
_DIGITS = 9  # so that another machine's rounding makes no other gate


def resumed(path: str | os.PathLike[str], facts: dict[str, Any]) -> Learner:
    """The saved learner, if each of these facts is as it was."""
    learner, advice = Learner.load(path), "repeat the first call, or save to another file"
    if not isinstance(saved := learner._notes.get(KEY), dict):
        raise InputError(f"{os.fspath(path)} was not written by run; save to another file")
    for name, value in facts.items():
        if saved.get(name) != value:
            what = (
                f"another {name}"
                if name in _UNREADABLE
                else f"{name} = {saved.get(name)}, not {value}"
            )
            raise InputError(f"{os.fspath(path)} holds a run with {what}; {advice}")
    return learner


def gate_digest(gate: Instruction) -> str:
    """Of the gate as it is written."""
    standard = get_standard_gate_name_mapping()

    def outline(part: Instruction) -> Any:
        body = None if isinstance(part, UnitaryGate) or part.name in standard else body_of(part)
        if body is None:
            return part.name, part.label, [array_digest(x) for x in part.params]
        return label_of(part), [(outline(inner), places) for inner, places in steps_of(body)]

    return _digest(repr(outline(gate)).encode())


def array_digest(array: Any) -> str:
    """Of numbers."""
    return _digest((np.asarray(array, complex).round(_DIGITS) + 0j).tobytes())


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
