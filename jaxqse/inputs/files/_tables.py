"""Rows of cells turned into an array: titles, header rows and index columns are set aside.

Dropping a row of numbers can turn one valid input into another (a 2 × 2 unitary less its first row
is a state), so a line is set aside only where it cannot be data, or else with a warning.
"""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from jaxqse._core._errors import InputError
from jaxqse.inputs._register import listed
from jaxqse.inputs.files._cells import number, numbers
from jaxqse.inputs.files._decoding import UNDECODED

_WORD = re.compile(rf"(?:[^\W\d_]|{UNDECODED}){{3}}")  # three letters, of any code page
# A byte that was not decoded may be a dash, as a minus sign, so what follows it is no label.
_NUMERIC_START = re.compile(rf"(?:{UNDECODED} )?[(+{UNDECODED}-]*[.,]?\d")
# A size such as 4×4, and a word of a code page with a number too large for an entry.
_NO_ENTRY = re.compile(rf"[1-9]\d*[x×{UNDECODED}][1-9]\d*:?|{UNDECODED}+[2-9]\d*")
_MISSING = re.compile(r"(?i)[+-]?(?:nan|inf|infinity|n/?a|null|none|indeterminate|true|false)$|#")

_REAL = re.compile(r"(?i)(?<![a-z])re(?:al)?(?![a-z])")
_IMAGINARY = re.compile(r"(?i)(?<![a-z])im(?:ag|aginary)?(?![a-z])")
_NUMBERED = re.compile(r"([^0-9]*+)([0-9]{1,30})([^0-9]*+)")


class TextRow(NamedTuple):
    """The cells of one line of a file."""

    line: int
    cells: list[str]


def read_table(label: str, rows: list[TextRow]) -> np.ndarray:
    """Return the numbers of a table, (rows, columns)."""
    rows = _without_notes(_without_margin(rows))
    titles = _count_titles(rows)
    below_parts = any(names_parts(row.cells) for row in rows[:titles])
    heading, rows = rows[titles - 1] if titles else None, rows[titles:]
    if not rows:
        where = f" (line {heading.line} is the last, and is not a number)" if heading else ""
        raise InputError(f"{label} is empty of numbers{where}; give a matrix or a vector")
    rows = _without_margin(rows)
    if numbered := _is_numbered_header(label, rows):
        heading, rows = rows[0], rows[1:]
    corner = heading is not None and _has_corner(heading, rows, numbered)
    titles_of_parts = heading.cells if heading and names_parts(heading.cells) else None
    # Under two titles that each name a part, a first column of 0, 1 is no index.
    only_parts = (
        titles_of_parts is not None
        and len(titles_of_parts) == len(rows[0].cells) == 2
        and not any(names_parts([title]) for title in titles_of_parts)
    )
    if indexed := corner or (not only_parts and _has_index(label, rows)):
        check_rectangular(label, rows)
        warn_of_order(label, "rows", [row.cells[0] for row in rows])
        rows = [TextRow(line, cells[1:]) for line, cells in rows]
    values = [numbers(label, *row) for row in rows]
    check_rectangular(label, rows)
    array = np.array(values)
    if titles_of_parts and array.shape[1] == 2:
        return from_parts(titles_of_parts, array)
    if heading and below_parts and array.shape[1] == 2 < len(array):
        raise InputError(
            f"{label}, line {heading.line}: {', '.join(heading.cells)[:40]!r} is neither two "
            "numbers nor the header that names the real and imaginary parts; mend or delete it"
        )
    if heading and len(heading.cells) >= array.shape[1]:
        warn_of_order(label, "columns", heading.cells[-array.shape[1] :])
    if 1 in array.shape and not (numbered or indexed):
        _mention_heading(label, heading, array.size)
        if heading is None or len(rows) == 1:
            return array.ravel()[int(_starts_with_label(label, rows)) :]
    return array


def check_rectangular(label: str, rows: Sequence[TextRow]) -> None:
    """Refuse rows of unequal length, naming the first that differs from most."""
    width = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    for row in rows:
        if (count := len(row.cells)) != width:
            usual = next(other.line for other in rows if len(other.cells) == width)
            cut = "; is the file truncated?" if row is rows[-1] and count < width else ""
            raise InputError(
                f"{label}, line {row.line}: ragged rows: this one has {count} "
                f"{'entry' if count == 1 else 'entries'}, but line {usual} has {width}{cut}"
            )


def _without_margin(rows: list[TextRow]) -> list[TextRow]:
    """Drop the columns that a spreadsheet left empty on the left."""
    margin = min((next(i for i, x in enumerate(row.cells) if x) for row in rows), default=0)
    return [TextRow(line, cells[margin:]) for line, cells in rows] if margin else rows


def _without_notes(rows: list[TextRow]) -> list[TextRow]:
    """Drop the columns of text that follow or part a state's real and imaginary parts."""
    top = takewhile(lambda row: all(number(cell) is None for cell in row.cells), rows)
    header = max(len(list(top)) - 1, 0)
    titles, below = rows[header].cells if rows else [], rows[header + 1 :]
    parts = _columns_of_parts(titles)
    if not parts or not all(parts[1] < len(row.cells) <= len(titles) for row in below):
        return rows
    notes = {
        k
        for k in range(parts[0], len(titles))
        if k not in parts and any(number("".join(row.cells[k : k + 1])) is None for row in below)
    }
    return rows[:header] + [
        TextRow(line, [cell for k, cell in enumerate(cells) if k not in notes])
        for line, cells in rows[header:]
    ]


def _count_titles(rows: list[TextRow]) -> int:
    for count, row in enumerate(rows):
        if not _is_title(row.cells, rows[-1].cells, len(rows) - count - 1):
            return count
    return len(rows)


def _is_title(cells: list[str], last: list[str], below: int) -> bool:
    filled = [cell for cell in cells if cell]
    words = [cell for cell in filled if number(cell) is None]
    if len(words) == len(filled):
        return not all(map(_is_damaged, words))
    if not any(_WORD.search(cell) and not _MISSING.match(cell) for cell in words):
        return len(cells) != len(last) and "=" in words
    if len(cells) != len(last):
        return number(filled[0]) is None or not any("." in cell for cell in filled)
    # As wide as the data and partly numeric: a title only if the table is whole without it.
    if number(filled[0]) is not None:
        return below == len(last) > 2
    return below >= len(last) and number(last[0]) is not None


def _is_damaged(cell: str) -> bool:
    """Whether a cell that is not a number was surely meant as one."""
    if _MISSING.match(cell) or cell == UNDECODED:
        return True
    has_word = re.search(rf"[\s-]{_WORD.pattern}", cell)
    return bool(_NUMERIC_START.match(cell)) and not (has_word or _NO_ENTRY.fullmatch(cell))


def _counts_up(cells: Sequence[str]) -> bool:
    """Whether the cells are 0, 1, 2, …, or 1, 2, 3, …, or 00, 01, 10, …."""
    size = len(cells[0])
    return (
        all(cell == str(index) for index, cell in enumerate(cells))
        or all(cell == str(index) for index, cell in enumerate(cells, 1))
        or all(cell == format(index, "b").zfill(size) for index, cell in enumerate(cells))
    )


def _is_labels(cells: Sequence[str]) -> bool:
    return all(cell and number(cell) is None and not _is_damaged(cell) for cell in cells)


def _like_pandas(cells: Sequence[str]) -> bool:
    """Whether each cell is a Python float or complex: pandas writes only its labels bare."""
    return all(re.search(r"j\)?$|\d[.,]\d+(?:e[+-]\d+)?$|\de-\d+$", cell) for cell in cells)


def _is_numbered_header(label: str, rows: list[TextRow]) -> bool:
    if len(rows) < 2:
        return False
    cells, width = rows[0].cells, len(rows[1].cells)
    column = [row.cells[0] for row in rows[1:]]
    if number(cells[0]) is None:
        has_index = _counts_up(column) and width > 2 if cells[0] else max(len(rows), width) > 2
        return has_index and len(cells) == width > 1 and _counts_up(cells[1:])
    if not _counts_up(cells):
        return False
    if len(cells) == width - 1:  # as R and DataFrame.to_string write it, with no corner cell
        counted = column[0] == cells[0] and _counts_up(column)
        return (counted or _is_labels(column)) and max(len(rows), width) > 2
    if len(cells) != width or width == 1:
        return False
    if cells != ["0", "1"]:
        return True
    if len(rows) == 2:
        return _is_label_pair(label, rows[0].line, rows[1].cells, "header")
    return len(rows) == 3 and column != ["1", "2"]


def _has_corner(heading: TextRow, rows: list[TextRow], numbered: bool) -> bool:
    """Whether the header leaves room for an index column."""
    width = len(rows[0].cells)
    if numbered:
        return len(heading.cells) < width or number(heading.cells[0]) is None
    return len(heading.cells) == width > 1 and not heading.cells[0]


def _has_index(label: str, rows: list[TextRow]) -> bool:
    if len(rows) < 2 or min(len(row.cells) for row in rows) < 2:
        return False
    column = [row.cells[0] for row in rows]
    if column == ["0", "1"] and len(rows[0].cells) == 2:
        return _is_label_pair(label, rows[0].line, [row.cells[1] for row in rows], "index")
    if column == ["0", "1"] and len(rows[0].cells) != 3:
        return False
    return _counts_up(column) or _is_labels(column)


def _is_label_pair(label: str, line: int, others: list[str], role: str) -> bool:
    """In a 2 × 2 table, whether a bare 0, 1 labels a state, or belongs to a matrix such as X."""
    if not _like_pandas(others):
        return False
    _note(label, line, f"took 0, 1 as the {role} of a state; if they are entries, write 0.0, 1.0")
    return True


def _starts_with_label(label: str, rows: list[TextRow]) -> bool:
    """Whether a bare 0 before a vector is pandas' name for it, and not its first entry."""
    first, *cells = (cell for row in rows for cell in row.cells)
    if first != "0" or len(cells) < 2 or not _like_pandas(cells):
        return False
    line, count = rows[0].line, len(cells)
    # A writer that spells zero 0.0, or puts complex numbers in brackets, writes no bare entry.
    if any(cell.startswith("(") or number(cell) == 0 for cell in cells):
        is_label = True
    elif count == 2 or 1 not in (count.bit_count(), (count + 1).bit_count()):
        raise InputError(
            f"{label}, line {line}: the first 0 is ambiguous, a pandas label or an entry of the "
            "state; delete it, or write it as 0.0"
        )
    else:
        is_label = count.bit_count() == 1
    if is_label:
        _note(label, line, f"took the first 0 as a label, so d = {count}; write 0.0 for an entry")
    else:
        _note(label, line, f"took the first 0 as an entry, so d = {count + 1}; delete a label")
    return is_label


def _mention_heading(label: str, heading: TextRow | None, d: int) -> None:
    """Say that a line above a vector was skipped, where it could have been a mistyped entry."""
    if heading is not None and len(heading.cells) == 1:
        text = heading.cells[0]
        if not text.endswith((":", "=")) and (d.bit_count() > 1 or text in ("O", "o", "l")):
            _note(label, heading.line, f"took {text[:40]!r} as a heading, so d = {d}")


def _note(label: str, line: int, message: str) -> None:
    warnings.warn(f"{label}, line {line}: {message}", stacklevel=2)


def names_parts(titles: Sequence[str]) -> bool:
    """Whether a header row speaks of a real part and of an imaginary part."""
    text = " ".join(titles)
    return bool(_REAL.search(text) and _IMAGINARY.search(text))


def _columns_of_parts(titles: Sequence[str]) -> list[int]:
    """The one column that a header row calls real and the one imaginary; else none."""
    real, imaginary = (
        {k for k, title in enumerate(titles) if part.search(title)} for part in (_REAL, _IMAGINARY)
    )
    return sorted(real ^ imaginary) if len(real) == len(imaginary) == 1 else []


def from_parts(titles: Sequence[str], table: np.ndarray) -> np.ndarray:
    """The vector in two columns, whose header row names the real and imaginary parts."""
    before_imaginary = _IMAGINARY.split(" ".join(titles))[0]
    real, imaginary = table.T if _REAL.search(before_imaginary) else table.T[::-1]
    return real + 1j * imaginary


def warn_of_order(label: str, what: str, titles: Sequence[str]) -> None:
    """Warn if numbered labels, such as |10> or c2, do not count up one at a time.

    They may be in another framework's bit order, or shuffled, or list only some basis states. The
    file does not say which, so the numbers stay where they are.
    """
    matches = [match for title in titles if (match := _NUMBERED.fullmatch(title))]
    if len(matches) < max(len(titles), 2) or len({(x[1], x[3]) for x in matches}) > 1:
        return
    digits = [match[2] for match in matches]
    for base in range(int(max("".join(digits))) + 1, 11):
        values = [int(text, max(base, 2)) for text in digits]
        if values in (list(range(len(values))), list(range(1, len(values) + 1))):
            return
    warnings.warn(
        f"{label} has {what} labelled {listed(titles)}, which do not count up; they are taken in "
        "the order in which they stand",
        stacklevel=2,
    )
