"""The header of every JSON file that jaxqse writes: a format's name, and a version."""

from typing import Any

from jaxqse._core._errors import InputError


def check_format(record: Any, name: str, newest: int, remedy: str = "") -> dict[str, Any]:
    """Return a record of this format, in a version that this release can read."""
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
