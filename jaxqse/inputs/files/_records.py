"""The one reader of JSON. The files that jaxqse writes start with a format and a version."""

import json
import os
import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from jaxqse._core._errors import InputError, LimitError
from jaxqse.inputs.files._decoding import plain_text, refuse_known_binary

MOST_BYTES = 400_000_000  # parsed, such a file takes several GB
# Comment lines and trailing commas, which people add and JSON forbids.
_SLIPS = re.compile(r"(?m)^[ \t]*+//.*|,(?=\s*+[\]}])")
# How a text that is not JSON starts, and what it then is.
_TEXT_STARTS = {
    r"\w*Result\(": (
        "it is a result as Python prints it, not JSON; save its counts with json.dump, or all of a "
        "sampler's result with cls=RuntimeEncoder"
    ),
    r"(\w+\()?[\[{]+\s*('|\d+\s*:)": (
        "it is a Python value as print writes it, not JSON; save it with json.dump"
    ),
    r"/\*|#": "it starts with a comment, which JSON does not allow; delete that",
    r'(.*\n)?"?\w+"?[,;\t] *\d+ *(\n|$)': "it is a table, not JSON; write it with json.dump",
}


def read_record(path: str | os.PathLike[str]) -> Any:
    """The value in a JSON file of any common encoding."""
    if Path(path).stat().st_size > MOST_BYTES:
        raise LimitError(f"it is larger than the limit of {MOST_BYTES // 10**6} MB")
    data = Path(path).read_bytes()
    refuse_known_binary("it", data)
    record = parse_json(plain_text("it", data))
    # json.dump of a text that was JSON already wraps it in a string.
    return parse_json(record) if isinstance(record, str) else record


def read_versioned(
    path: str | os.PathLike[str], name: str, newest: int, remedy: str = ""
) -> dict[str, Any]:
    """The record in a file of this format, in a version that this release can read."""
    record = read_record(path)
    if not isinstance(record, dict) or record.get("format") != name:
        raise InputError(f'it lacks "format": "{name}"{remedy}')
    version = record.get("version")
    if type(version) is not int or version < 1:
        raise InputError(f'it is damaged: "version" is {version!r:.20}, not a positive integer')
    if version > newest:
        raise InputError(
            f"its format version {version} is newer than this jaxqse's {newest}; upgrade jaxqse"
        )
    return record


def versioned_text(name: str, version: int, body: dict[str, Any]) -> str:
    """What `read_versioned` reads. JSON's shortest round-trip decimals keep every bit."""
    return json.dumps({"format": name, "version": version, **body}, allow_nan=False) + "\n"


def parse_json(text: str, parse_int: Callable[[str], Any] = int) -> Any:
    """The value in a text, or a refusal that says what the text is instead."""
    decoder = json.JSONDecoder(object_pairs_hook=_without_repeats, parse_int=parse_int)
    try:
        with suppress(json.JSONDecodeError):  # valid JSON may have a slip's look in its strings
            return decoder.decode(text)
        return decoder.decode(text := _SLIPS.sub("", text))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(_cause(text, error)) from None


def _cause(text: str, error: Exception) -> str:
    """Why a text is not JSON, and what to do."""
    start = text.lstrip()[:1000]
    for pattern, cause in _TEXT_STARTS.items():
        if re.match(pattern, start):
            return cause
    if isinstance(error, json.JSONDecodeError):
        rest = text[error.pos :].strip()
        if not rest or error.msg.startswith("Unterminated"):
            return (
                f"it is truncated or damaged: it ends at line {error.lineno}, before its JSON does"
            )
        if error.msg == "Extra data" and rest[0] in "[{":
            return (
                f"a second JSON value starts at line {error.lineno}, as when a file is appended "
                "to; give each its own file"
            )
    return f"it is damaged, or is not JSON: {error}; json.dump writes a file that can be read"


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(record := dict(pairs)) < len(pairs):
        [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
        raise InputError(f"it is damaged: the key {key!r:.40} occurs twice")
    return record
