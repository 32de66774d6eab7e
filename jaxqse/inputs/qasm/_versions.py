"""Recognising OpenQASM, and choosing the reader for its version."""

import re
from importlib.util import find_spec
from pathlib import Path

from jaxqse._core._errors import InputError, LimitError, MissingPackageError
from jaxqse.inputs._circuit import Circuit
from jaxqse.inputs.qasm._shared import line_at, without_comments

_SIGNATURE = re.compile(
    r"^[ \t]*(?:OPENQASM\s+\d|qreg\s+\w+\s*\[|qubit\s*\[|qubit\s+\w+\s*;[ \t]*$|include\s+\")", re.M
)
_ONLY_IN_VERSION_3 = re.compile(r"\bqubit\b|stdgates\.inc|\$\d")


def is_qasm(text: str) -> bool:
    """Whether the text has a statement that only OpenQASM has."""
    return _SIGNATURE.search(text, 0, 100_000) is not None


def read_qasm(name: str, text: str, folder: Path) -> Circuit:
    """Parse a program. Files that it includes are looked for in `folder`."""
    code = without_comments(text)
    version = re.search(r"\bOPENQASM\s+0*(\d+)", code)
    if version and version[1] not in ("2", "3"):
        line = line_at(code, version.start())
        raise InputError(f"{name}, line {line}: only versions 2 and 3 of OpenQASM are read")
    if version or _ONLY_IN_VERSION_3.search(code):
        return _read(name, code, folder, third=not version or version[1] == "3")
    # The text may be of either version. Where both can read it, the older one's meaning holds.
    try:
        return _read(name, code, folder, third=False)
    except LimitError:
        raise
    except InputError as error:
        as_second = str(error)
    try:
        return _read(name, code, folder, third=True)
    except InputError as error:
        if str(error) == as_second:
            raise
        as_third = str(error).removeprefix(name).lstrip(", ")
        raise type(error)(
            f"{as_second}. That is as version 2, since no OPENQASM line gives one. As version 3: "
            f"{as_third}"
        ) from None


def _read(name: str, code: str, folder: Path, *, third: bool) -> Circuit:
    for module in ("qiskit", "openqasm3", "antlr4") if third else ("qiskit",):
        if find_spec(module) is None:
            raise MissingPackageError(
                f'reading {name} needs {module}: pip install qiskit "openqasm3[parser]"'
            )
    if third:
        from jaxqse.inputs.qasm._version3 import read_version_3

        return read_version_3(name, code, folder)
    from jaxqse.inputs.qasm._version2 import read_version_2

    return read_version_2(name, code, folder)
