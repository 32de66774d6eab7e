"""Printing on a terminal whose encoding lacks the symbols that reports use."""

import codecs
import io
import sys
import unicodedata

_SPELLINGS = {
    "≤": "<=", "≥": ">=", "±": "+/-", "−": "-", "×": "x", "·": "*", "…": "...", "†": "^dag",
    "√": "sqrt", "→": "->", "²": "^2", "⟩": ">", "⟨": "<", "‖": "||", "≈": "~",
}  # fmt: skip


def tolerate_any_encoding() -> None:
    """Make stdout and stderr spell out a character that they cannot encode, instead of failing."""
    codecs.register_error("jaxqse-spell", _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="jaxqse-spell")


def _spell(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    name = unicodedata.name(character, "")
    # A Greek letter goes by its name, a subscript by its digit, and all else by its code.
    plain = (
        name.split()[-1].lower()
        if name.startswith("GREEK")
        else unicodedata.normalize("NFKC", character)
    )
    escaped = plain.encode("ascii", "backslashreplace").decode()
    return _SPELLINGS.get(character, escaped), error.start + 1
