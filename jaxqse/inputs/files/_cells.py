"""One complex number, as Python, MATLAB, Excel, Julia, Mathematica, C++ or Fortran writes it."""

import cmath
import re
from collections.abc import Sequence

import numpy as np

from jaxqse._core._errors import InputError
from jaxqse.inputs.files._decoding import UNDECODED

# Quantifiers are possessive, so that no text makes a match slower than linear.
_EXPONENT = r"(?:(?:[eEdDf]|\*\^|\*10\^)[+-]?[0-9]++)?"
REAL = rf"(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:`++[0-9.]*+)?{_EXPONENT}"
_UNIT = r"[ijIJ]"
_TERM = rf"(?:({REAL})( *+\*? *+(?:im|{_UNIT}))?|({_UNIT})(?: *+\* *+({REAL}))?)"
_NUMBER = re.compile(rf"([+-]?) *+{_TERM}(?: *+([+-]|\+ *+-) *+{_TERM})?")
# A spreadsheet's (0.5) is −0.5, and a programmer's is +0.5.
_ACCOUNTING = re.compile(r"\( *+[\d.,]++(?:[eE][+-]?\d++)? *+\)")
_JULIA = [
    (re.compile(rf"{re.escape(julia)}(?<=[0-9]{re.escape(julia)})"), python)
    for julia, python in (("im", "j"), (" + ", "+"), (" - ", "-"))
]
_ODD_EXPONENT = re.compile(r"(?:`+[0-9.]*)?(?:[eEdDf]|\*\^|\*10\^)")


def number(cell: str) -> complex | None:
    """The value of a cell, or None if it is not a finite number. A comma is a decimal mark."""
    try:
        value = complex(cell.replace("i", "j"))
        if "_" in cell or (not value.imag and _ACCOUNTING.fullmatch(cell)):
            return None
    except ValueError:
        return _spelled_out(cell)
    return value if cmath.isfinite(value) else None


def numbers(label: str, line: int, cells: Sequence[str]) -> np.ndarray:
    """The values of the cells of one line."""
    if (row := _all_at_once(cells)) is not None:
        return row
    values = list(map(number, cells))
    if None in values:
        raise not_a_number(f"{label}, line {line}", cells[values.index(None)])
    return np.array(values, complex)


def not_a_number(place: str, cell: str) -> InputError:
    """The refusal of a cell, at this place in a file."""
    shown = repr(cell if len(cell) <= 40 else cell[:40] + "…")
    if not cell:
        cause = "a cell is empty, which is not a number; write 0 for zero"
    elif UNDECODED in cell:
        cause = f"{shown} has a byte that is not Unicode; save the file as UTF-8, if it is whole"
    elif re.search(r"(?i)\b(?:nan|inf|infinity)[ij]?\b|\de\+?(?:30[89]|3[1-9]\d|[4-9]\d\d)", cell):
        cause = f"{shown} is not a finite number"
    elif _ACCOUNTING.fullmatch(cell):
        cause = f"{shown} is ambiguous, as brackets may mean a negative number; write its sign"
    elif "..." in cell or "…" in cell or "⋮" in cell:
        cause = f"{shown} is not a number: the printout is abridged; save the whole array"
    else:
        cause = f"{shown} is not a number; write decimals such as 0.5, 1e-3 or 0.5-0.5i"
    return InputError(f"{place}: {cause}")


def _all_at_once(cells: Sequence[str]) -> np.ndarray | None:
    """What `number` gives, with no Python call for each cell; None if any cell needs a look."""
    text = "\n".join(cells)
    if "_" in text:
        return None
    if "im" in text:
        for julia, python in _JULIA:
            text = julia.sub(python, text)
    try:
        values = np.fromiter(map(complex, text.replace("i", "j").split("\n")), complex)
    except ValueError:
        return None
    if "(" in text and not values.imag.all() and _ACCOUNTING.search(text):
        return None
    return values if len(values) == len(cells) and np.isfinite(values).all() else None


def _spelled_out(cell: str) -> complex | None:
    text = cell.strip().replace(",", ".")
    if text.startswith("(") and text.endswith(")") and not _ACCOUNTING.fullmatch(text):
        text = text[1:-1].strip()
    if (match := _NUMBER.fullmatch(text)) is None:
        return None
    parts = match.groups()
    value, imaginary = _term(*parts[:5])
    if parts[5]:
        second, second_imaginary = _term(*parts[5:])
        if imaginary == second_imaginary:  # "1 - 2" is two numbers that ran together, or a date
            return None
        value += second
    return value if cmath.isfinite(value) else None


def _term(sign: str, digits: str, suffix: str, prefix: str, factor: str) -> tuple[complex, bool]:
    text = digits or factor or "1"
    try:
        size = float(text)
    except ValueError:
        size = float(_ODD_EXPONENT.sub("e", text).partition("`")[0])
    size = -size if "-" in sign else size
    return (complex(0, size), True) if suffix or prefix else (complex(size), False)
