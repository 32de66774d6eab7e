"""Reading sweep files, also after pandas or a spreadsheet has saved them again."""

import codecs
import csv
import io
import os
import warnings

from jaxqse._core._errors import explained
from jaxqse.sweeps import _rows
from jaxqse.sweeps._rows import COLUMNS, ERRORS, HEADER, PRECISIONS, VERSION, Row

MAX_BYTES = 200_000_000


def read_sweep(path: str | os.PathLike[str]) -> list[Row]:
    """The rows of a sweep file, each a dict by column name, with None for an empty cell.

    Columns may be in any order and others may be added. A last line that a killed or running
    sweep has left unfinished is skipped with a warning.

    >>> _ = qse.sweep(2, [4, 8], shots=0, out="sweep.csv")
    >>> [(row["queries"], row["expected_infidelity"]) for row in qse.read_sweep("sweep.csv")]
    [(4, 0.125), (8, 0.0555555555556)]
    """
    with open(path, "rb") as file:
        data = file.read(MAX_BYTES + 1)
    with explained(f"cannot read {os.fspath(path)}"):
        whole = finished_length(data)
        rows = parse_file(data[:whole])
    if whole < len(data):
        warnings.warn(f"{os.fspath(path)}: skipped its unfinished last line", stacklevel=2)
    return rows


def finished_length(data: bytes) -> int:
    """The length without a last line that a sweep began and did not finish."""
    if not data.startswith(HEADER):
        return len(data)
    start = data.rfind(b"\n") + 1
    tail = data[start:].rstrip(b"\0")  # some file systems pad with zeros after a power cut
    openings = [f"{VERSION},{task},".encode() for task in ERRORS]
    if not any(tail[: len(opening)] == opening[: len(tail)] for opening in openings):
        return len(data)
    try:
        cells = next(csv.reader([tail.decode(errors="replace")]))
    except csv.Error:
        return len(data)
    cut = any(word != cells[-1] and word.startswith(cells[-1]) for word in PRECISIONS if cells)
    if len(cells) < len(COLUMNS) or (len(cells) == len(COLUMNS) and cut):
        return start
    return start + len(tail)


def parse_file(data: bytes) -> list[Row]:
    """The rows in a file's bytes."""
    if len(data) > MAX_BYTES:
        raise ValueError(f"it is larger than the limit of {MAX_BYTES // 10**6} MB")
    lines = io.StringIO(_decode(data), newline=None).readlines()
    # A title or a "sep=" line may stand above the header.
    top = next((i for i, line in enumerate(lines[:20]) if "format_version" in line.lower()), None)
    if top is None:
        raise ValueError("it is not a jaxqse sweep file: it has no format_version column")
    delimiter = max(",;\t|", key=lines[top].count)
    reader = csv.reader(lines[top:], delimiter=delimiter, skipinitialspace=True)
    rows = []
    try:
        header = [name.strip().lower() for name in next(reader)]
        for cells in reader:
            # Joining files with `cat` repeats the header.
            names = [cell.strip().lstrip("\ufeff").lower() for cell in cells]
            if any(names) and names != header:
                rows.append(_parse_line(header, cells, delimiter != ","))
    except (ValueError, csv.Error) as error:
        raise ValueError(f"line {top + reader.line_num}: {error}") from None
    _check_columns(header)
    return rows


def _parse_line(header: list[str], cells: list[str], decimal_comma: bool) -> Row:
    width = max((i + 1 for i, name in enumerate(header) if name), default=0)
    if len(cells) < width or any(cell.strip() for cell in cells[len(header) :]):
        raise ValueError(f"it has {len(cells)} cells, and the header has {len(header)}")
    named = dict(zip(header, cells, strict=False))
    if "format_version" in named:  # another version would explain other columns, so it goes first
        _rows.check_version(named["format_version"], decimal_comma)
    _check_columns(header)
    return _rows.parse_row(named, decimal_comma)


def _check_columns(header: list[str]) -> None:
    for name in COLUMNS:
        if header.count(name) != 1:
            raise ValueError(f"the column {name} is {'repeated' if name in header else 'missing'}")


def _decode(data: bytes) -> str:
    """Every cell but a file's name is ASCII, so a wrong guess at a code page changes no number."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace")
    return data.decode("utf-8-sig", errors="replace")
