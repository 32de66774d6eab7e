"""The CSV file of a sweep: its columns, a row as text, and the reader of every version.

The file is also read after pandas or a spreadsheet has saved it again. Importing this must not
import JAX.
"""

import csv
import io
import math
import os
import re
import warnings
from collections.abc import Mapping
from decimal import Decimal, InvalidOperation
from typing import Any

from jaxqse._core._errors import InputError, LimitError, explained
from jaxqse.inputs.files._decoding import decode

VERSION = 2
DIGITS = 12
DIGEST_MARK = "own-"  # starts the `variant` of a row with the user's own probe or noise
PRECISIONS = ("float32", "float64")
QUANTILES = {"median": 0.5, "quantile_90": 0.9, "quantile_95": 0.95, "quantile_99": 0.99}
STATISTICS = ("mean", *QUANTILES)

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

MAX_BYTES = 200_000_000  # about a million rows, which as dicts take a few GB


def rounded(value: Any) -> Any:
    """A cell as the file keeps it. Twelve digits survive spreadsheets and hide summation order."""
    return float(f"{value:.{DIGITS}g}") if isinstance(value, float) else value


def digest_of(row: Mapping[str, Any]) -> str | None:
    """What identifies the user's own probe or noise in a row, if it has any."""
    variant = row.get("variant") or ""
    return variant if variant.startswith(DIGEST_MARK) else None


def format_row(row: Mapping[str, Any]) -> bytes:
    """One line of the file. None is an empty cell."""
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(rounded(row[name]) for name in COLUMNS)
    return line.getvalue().encode()


def read_sweep(path: str | os.PathLike[str]) -> list[Row]:
    """Read a sweep file, of any version of the format.

    Columns may be in any order and others may be added. A last line that a killed or running
    sweep has left unfinished is skipped with a warning.

    Args:
        path: a CSV file that `sweep` wrote, perhaps saved again by pandas or a spreadsheet.

    Returns:
        The rows, each a dict by column name. An empty cell is None, and so is a column that the
        file's version lacks.

    >>> _ = qse.sweep(2, [4, 8], shots=0, out="sweep.csv")
    >>> [(row["queries"], row["expected_infidelity"]) for row in qse.read_sweep("sweep.csv")]
    [(4, 0.125), (8, 0.0555555555556)]
    """
    with open(path, "rb") as file:
        data = file.read(MAX_BYTES + 1)
    with explained(f"cannot read {os.fspath(path)}"):
        whole = finished_length(data)
        rows, _ = parse_file(data[:whole])
    if whole < len(data):
        warnings.warn(f"{os.fspath(path)}: skipped its unfinished last line", stacklevel=2)
    return rows


def finished_length(data: bytes) -> int:
    """The length without a last line that a sweep began and did not finish."""
    if not data.startswith(tuple(HEADERS.values())):
        return len(data)
    start = data.rfind(b"\n") + 1
    tail = data[start:].rstrip(b"\0")  # some file systems pad with zeros after a power cut
    openings = {f"{version},{task},".encode(): version for version in LAYOUTS for task in ERRORS}
    versions = [v for opening, v in openings.items() if opening.startswith(tail[: len(opening)])]
    if not versions:
        return len(data)
    try:
        cells = next(csv.reader([decode(tail)]))
    except csv.Error:
        return len(data)
    cut = any(word != cells[-1] and word.startswith(cells[-1]) for word in PRECISIONS if cells)
    width = len(LAYOUTS[versions[0]])
    if len(cells) < width or (len(cells) == width and cut):
        return start
    return start + len(tail)


def parse_file(data: bytes) -> tuple[list[Row], list[list[str]]]:
    """The rows in a file's bytes, and its headers: files that `cat` has joined have several."""
    if len(data) > MAX_BYTES:
        raise LimitError(f"it is larger than the limit of {MAX_BYTES // 10**6} MB")
    lines = io.StringIO(decode(data), newline=None).readlines()
    # A title or a "sep=" line may stand above the header.
    top = next((i for i, line in enumerate(lines[:20]) if "format_version" in line.lower()), None)
    if top is None:
        raise InputError("it is not a jaxqse sweep file: it has no format_version column")
    delimiter = max(",;\t|", key=lines[top].count)
    reader = csv.reader(lines[top:], delimiter=delimiter, skipinitialspace=True)
    rows: list[Row] = []
    headers: list[list[str]] = []
    try:
        for cells in reader:
            names = [cell.strip().lstrip("\ufeff").lower() for cell in cells]
            if not headers or "format_version" in names:
                headers.append(names)
            elif any(names):
                rows.append(_parse_line(headers[-1], cells, delimiter != ","))
    except (InputError, csv.Error) as error:
        raise InputError(f"line {top + reader.line_num}: {error}") from None
    _check_columns(headers[-1], version=1)
    return rows, headers


def _parse_line(header: list[str], cells: list[str], decimal_comma: bool) -> Row:
    width = max((i + 1 for i, name in enumerate(header) if name), default=0)
    if len(cells) < width or any(cell.strip() for cell in cells[len(header) :]):
        raise InputError(f"it has {len(cells)} cells, and the header has {len(header)}")
    named = dict(zip(header, cells, strict=False))
    # A newer version would explain other columns, so the version is checked first.
    text = named.get("format_version", "1")
    if (version := _cell("format_version", text, decimal_comma)) not in LAYOUTS:
        raise InputError(
            f"its format version is {text!r}, and this jaxqse reads versions 1 to {VERSION}"
            + ("; the file is newer, so upgrade jaxqse" if version and version > VERSION else "")
        )
    _check_columns(header, version)
    # Only its version's columns are read, which leaves a user free to add "noise" to version 1.
    row: Row = dict.fromkeys(COLUMNS)
    row |= {name: _cell(name, named[name], decimal_comma) for name in LAYOUTS[version]}
    for name, allowed in (("task", tuple(ERRORS)), ("precision", PRECISIONS)):
        if row[name] not in allowed:
            raise InputError(f"{name} is {named[name][:40]!r}, not {' or '.join(allowed)}")
    needed = ["method", "access", "d", "queries", "queries_used", "shots", "seed", "source"]
    error = ERRORS[row["task"]]
    needed.append(f"mean_{error}" if row["shots"] else f"expected_{error}")
    if row["task"] == "amplitude":
        needed += ["rank", "amplitude"]
    if any(row[name] is not None for name in ADDED):  # or a noisy row could pass for a clean one
        needed += ["noise", "conclusive"] if digest_of(row) else ADDED  # a label has no strength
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


def _check_columns(header: list[str], version: int) -> None:
    for name in LAYOUTS[version]:
        if header.count(name) != 1:
            raise InputError(f"the column {name} is {'repeated' if name in header else 'missing'}")
