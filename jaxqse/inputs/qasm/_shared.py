"""What both versions of OpenQASM share: limits on size, comments, included files and syntax errors.

The limits are needed as a few lines can describe more than any machine holds.
"""

import re
from pathlib import Path

from jaxqse._core._errors import InputError
from jaxqse.inputs.files._decoding import decode

# Qiskit makes an object of each bit of a register, and so do we.
MAX_BITS = 10**6
# The statements that loops, gates and subroutines may expand to. Simulating as many takes minutes.
MAX_STEPS = 2 * 10**6
TOO_LONG = f"the program expands to more than {MAX_STEPS:,} steps; shorten its loops or its gates"
# The most passes of a `while` loop, and calls of subroutines. After this many statements, `for`
# loops are also taken to run to their ends. An endless program is then refused in a few seconds.
MAX_REPEATS = 10**5

_COMMENT = re.compile(r'("[^"\n]*")|//[^\n]*|/\*.*?(?:\*/|\Z)', re.S)


def without_comments(text: str) -> str:
    """The same program on the same lines."""
    return _COMMENT.sub(lambda match: match[1] or blank(match), text)


def blank(match: re.Match[str]) -> str:
    """What replaces a piece of text so that no later line changes its number."""
    return "\n" * match[0].count("\n") or " "


def line_at(code: str, offset: int) -> int:
    return code.count("\n", 0, offset) + 1


def read_include(place: str, folder: Path, file: str, included: set[Path]) -> str:
    """An included file without its comments. `included` holds the files read so far."""
    path = folder / file
    try:
        data = path.read_bytes() if path.is_file() else None
    except OSError:
        data = None
    if data is None:
        raise InputError(f"{place}: cannot read '{file[:80]}'; put it beside the program")
    text = without_comments(decode(data))
    # A file of plain gates may be included twice. Only one that includes others can form a cycle.
    if path.resolve() in included and re.search(r"\binclude\b", text):
        raise InputError(f"{place}: '{file}' is included again; include it once")
    included.add(path.resolve())
    return text


def syntax_error(name: str, code: str, message: str) -> InputError:
    """Put a parser's message, which starts with a line and a column, into our form."""
    message = " ".join(message.split())
    place = re.match(r"(?:<input>:|L|line )?(\d+)[,:]C?\d+:? ", message)
    if place is None:
        return InputError(f"{name} is not OpenQASM that can be read: {message[:200]}")
    cause = message[place.end() :][:200]
    if re.search("end.of.file|end of the file", cause):
        last = line_at(code, len(code.rstrip()))
        return InputError(f"{name}, line {last}: the file is truncated, or lacks a ';' ({cause})")
    if "is not a parameter" in cause:
        cause = f"unbound parameter: {cause}"
    return InputError(f"{name}, line {place[1]}: {cause}")
