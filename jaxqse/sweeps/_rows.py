"""The sweep format: its columns, and one row to and from text."""

import csv
import io
import math
import re
from collections.abc import Mapping
from decimal import Decimal, InvalidOperation
from typing import Any

from jaxqse._core._errors import InputError

VERSION = 2
DIGITS = 12
PRECISIONS = ("float32", "float64")
QUANTILES = {"median": 0.5, "quantile_90": 0.9, "quantile_95": 0.95, "quantile_99": 0.99}

# The error of one shot in each task, as it appears after `expected_` and `mean_`.
ERRORS = {"state": "infidelity", "amplitude": "amplitude_error"}

COLUMNS: dict[str, type] = {
    "format_version": int,
    "task": str,
    "method": str,
    "access": str,
    "variant": str,
    "d": int,
    "queries": int,
    "queries_used": int,
    "shots": int,
    "seed": int,
    "source": str,
    "rank": int,
    "amplitude": float,
    "expected_infidelity": float,
    "mean_infidelity": float,
    "expected_amplitude_error": float,
    "mean_amplitude_error": float,
    "standard_error": float,
    **dict.fromkeys(QUANTILES, float),
    "noise": str,
    "noise_strength": float,
    "conclusive": float,
    "jaxqse_version": str,
    # Last, because no prefix of its values is a value: a row cut anywhere is seen to be cut.
    "precision": str,
}
ADDED = ("noise", "noise_strength", "conclusive")  # the columns that version 1 lacks
LAYOUTS = {1: [name for name in COLUMNS if name not in ADDED], VERSION: list(COLUMNS)}
HEADERS = {version: ",".join(names).encode() + b"\n" for version, names in LAYOUTS.items()}
HEADER = HEADERS[VERSION]

Row = dict[str, Any]


def rounded(value: Any) -> Any:
    """A cell as the file keeps it. Twelve digits survive spreadsheets and hide summation order."""
    return float(f"{value:.{DIGITS}g}") if isinstance(value, float) else value


def format_row(row: Mapping[str, Any]) -> bytes:
    """One line of the file. None is an empty cell."""
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(rounded(row[name]) for name in COLUMNS)
    return line.getvalue().encode()


def read_version(text: str, decimal_comma: bool = False) -> int:
    """A row's version of the format, if it is one that we know."""
    version = _cell("format_version", text, decimal_comma)
    if version not in LAYOUTS:
        raise InputError(
            f"its format version is {text!r}, and this jaxqse reads versions 1 to {VERSION}"
            + ("; the file is newer, so upgrade jaxqse" if version and version > VERSION else "")
        )
    return version


def parse_row(cells: Mapping[str, str], decimal_comma: bool = False) -> Row:
    """The typed row for the text of each column. Those that version 1 lacks are empty."""
    row = {name: _cell(name, cells.get(name, ""), decimal_comma) for name in COLUMNS}
    for name, allowed in (("task", tuple(ERRORS)), ("precision", PRECISIONS)):
        if row[name] not in allowed:
            raise InputError(f"{name} is {cells[name][:40]!r}, not {' or '.join(allowed)}")
    needed = ["method", "access", "d", "queries", "queries_used", "shots", "seed", "source"]
    error = ERRORS[row["task"]]
    needed.append(f"mean_{error}" if row["shots"] else f"expected_{error}")
    if row["task"] == "amplitude":
        needed += ["rank", "amplitude"]
    if any(row[name] is not None for name in ADDED):  # or a noisy row could pass for a clean one
        needed += ADDED
    for name in needed:
        if row[name] is None:
            raise InputError(f"{name} is empty")
        if row[name] == 0 and name in ("d", "queries", "queries_used"):
            raise InputError(f"{name} is 0")
    return row


def _cell(name: str, text: str, decimal_comma: bool) -> Any:
    text, kind = text.strip(), COLUMNS[name]
    if text.lower() in ("", "na", "nan", "<na>", "#n/a", "null"):
        return None
    if kind is str:
        return text
    if kind is int and re.fullmatch(r"[1-9]\d{0,2}([.,\s']\d{3})+", text):
        raise InputError(f"{name} is {text[:40]!r}; save the file without thousands separators")
    try:
        number = Decimal(text.replace(",", ".") if decimal_comma else text)
        value = float(number)
    except (InvalidOperation, ValueError):
        value = math.nan
    if kind is float and 0 <= value <= 1:
        return value
    if kind is int and 0 <= value < 1e30 and number == int(number):  # pandas writes 2 as 2.0
        return int(number)
    wanted = "a whole number" if kind is int else "a number from 0 to 1"
    raise InputError(f"{name} is {text[:40]!r}, not {wanted}")
