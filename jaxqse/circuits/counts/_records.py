"""A JSON file, however it was saved."""

import json
import os
import re
from collections import Counter
from pathlib import Path
from typing import Any

from jaxqse._core._errors import InputError, LimitError
from jaxqse.inputs.files._formats import decode

MOST_BYTES = 400_000_000


def read_record(path: str | os.PathLike[str]) -> Any:
    """The value in a JSON file of any common encoding."""
    if Path(path).stat().st_size > MOST_BYTES:
        raise LimitError(f"it is larger than the limit of {MOST_BYTES // 10**6} MB")
    record = _parsed(decode("it", Path(path).read_bytes()))
    # json.dump of a text that was JSON already wraps it in a string.
    return _parsed(record) if isinstance(record, str) else record


def _parsed(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(_cause(text, error)) from None


def _cause(text: str, error: Exception) -> str:
    """Why a text is not JSON, and what to do."""
    if re.match(r"\s*\w*Result\(", text):
        return (
            "it is a result as Python prints it, not JSON; save its counts with json.dump, or all "
            "of a sampler's result with cls=RuntimeEncoder"
        )
    if re.match(r"\s*(\w+\()?[\[{]+\s*('|\d+\s*:)", text):
        return "it is a Python value as print writes it, not JSON; save it with json.dump"
    if isinstance(error, json.JSONDecodeError):
        rest = text[error.pos :].strip()
        if not rest or error.msg.startswith("Unterminated"):
            return f"it is truncated: it ends at line {error.lineno}, before its JSON does"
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
