"""Reading sweep files, also after pandas or a spreadsheet has saved them again."""

import codecs
import csv
import io
import os
import warnings

from jaxqse._core._errors import InputError, LimitError, explained
from jaxqse.sweeps import _rows
from jaxqse.sweeps._rows import ERRORS, HEADERS, LAYOUTS, PRECISIONS, Row

MAX_BYTES = 200_000_000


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
        cells = next(csv.reader([tail.decode(errors="replace")]))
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
    lines = io.StringIO(_decode(data), newline=None).readlines()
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
    version = _rows.read_version(named.get("format_version", "1"), decimal_comma)
    _check_columns(header, version)
    if version == 1:  # which leaves a user free to add a column called "noise"
        named = {name: named[name] for name in LAYOUTS[1]}
    return _rows.parse_row(named, decimal_comma)


def _check_columns(header: list[str], version: int) -> None:
    for name in LAYOUTS[version]:
        if header.count(name) != 1:
            raise InputError(f"the column {name} is {'repeated' if name in header else 'missing'}")


def _decode(data: bytes) -> str:
    """Every cell but a file's name is ASCII, so a wrong guess at a code page changes no number."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace")
    return data.decode("utf-8-sig", errors="replace")
