"""CSV, plain text and bracketed printouts, split into rows of cells.

No library reads these: NumPy's and pandas' readers know one spelling of a complex number, and must
be told the delimiter and which rows and columns are labels.
"""

import contextlib
import csv
import re
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from jaxqse._core._errors import InputError
from jaxqse.inputs._defects import ROUNDED_ASYMMETRY
from jaxqse.inputs.files._binary import choose, refuse_name
from jaxqse.inputs.files._cells import REAL, number, numbers
from jaxqse.inputs.files._tables import TextRow, check_rectangular, read_table

Line = tuple[int, str]

# Excel's #N/A and #DIV/0! are cells, not comments.
_COMMENT = re.compile(r'^"#|#(?!N/A|[A-Z/0]{3,8}[!?])|(?<![^\s;,])(?:%|//|!)')
_PAIR = re.compile(rf"(?:\(|Complex\[) *+([+-]?{REAL}) *+, *+([+-]?)({REAL}) *+[)\]]")
_NUMERIC = b"0123456789 \t\v\f.,;+-*^`()\"'eEdDfijIJm"
_ASSIGNMENT = re.compile(r"\s*+[^\W\d][\w.]*+ *+=(?!=) *+")
_OPENING = re.compile(
    r"\s*+(?:[\w.]++\(|(?:Complex|Float|Int)\w*+(?:\{\w++\})?(?=\[))?+ *+(?=[\[{])"
)
_BRACKETED = re.compile(r"[\[{][\[{\s]*+(?:$|[(+-]*+(?:\.?\d|I\b|nan|inf))")
_CLOSING = re.compile(r"[\s,]*+(?:dtype *+= *+[\w.]++)?[\s);]*+")
_COLUMNS = re.compile(r"\s*+Columns? \d++(?: (?:through|and) \d++)?:?\s*+")
_IMAGINARY = re.compile(rf"[+-]{REAL}\*?(?:im|[ijIJ])")


def read_text(label: str, text: str, name: str | None) -> np.ndarray:
    """Return the array in decoded text."""
    if "Complex[" in text or ("," in text and re.search(r"\([^(),\n]*+,", text)):
        text = _PAIR.sub(lambda pair: f"({pair[1]}{pair[2] or '+'}{pair[3]}j)", text)
    if "(*" in text:
        text = re.sub(r"(?s)\(\*.*?(?:\*\)|\Z)", lambda note: "\n" * note[0].count("\n"), text)
    lines = list(enumerate(text.split("\n"), 1))
    if "\n# type: " in text and re.search(r"(?m)^# name: .*\n# type: ", text):
        lines = _octave_variable(label, lines, name)
    else:
        refuse_name(label, name)
    lines = _side_by_side(label, list(_content(lines)))
    for index, (line, content) in enumerate(lines):
        if (opening := _OPENING.match(content)) and _BRACKETED.match(content, opening.end()):
            return _read_brackets(label, [(line, content[opening.end() :]), *lines[index + 1 :]])
        if _is_numeric(content):
            break
    lines = [(line, content.rstrip(" \t,;")) for line, content in lines]
    if len(lines) == 1 and re.fullmatch(r"-?1,0;0,1|0,1;-?1,0", lines[0][1]):
        raise InputError(
            f"{label}, line {lines[0][0]}: the commas are ambiguous, as they could be decimal "
            "marks; put the matrix in [brackets], or each row on its own line"
        )
    delimiter = _delimiter(lines)
    rows = [TextRow(line, _split(content, delimiter)) for line, content in lines]
    rows = [row for row in rows if row.cells]
    return read_table(label, rows if delimiter else _join_halves(label, rows, bracketed=False))


def _content(lines: list[Line]) -> Iterator[Line]:
    """The lines that hold something, without their comments or a leading `U =`."""
    for line, text in lines:
        if any(mark in text for mark in "#%/!") and (comment := _COMMENT.search(text)):
            text = text[: comment.start()]
        if (assignment := _ASSIGNMENT.match(text)) and re.search(r"[\[{]", text):
            text = text[assignment.end() :]
        if text.strip(" \t,;"):
            yield line, text


def _side_by_side(label: str, lines: list[Line]) -> list[Line]:
    """Rejoin a wide matrix that MATLAB or Octave displayed as `Columns 1 through 3` and so on."""
    starts = [index for index, (_, text) in enumerate(lines) if _COLUMNS.fullmatch(text)]
    if len(starts) < 2:
        return lines
    blocks = [lines[start + 1 : end] for start, end in pairwise([*starts, len(lines)])]
    for start, block in zip(starts, blocks, strict=True):
        if len(block) != len(blocks[0]):
            raise InputError(
                f"{label}, line {lines[start][0]}: ragged or truncated: these columns have "
                f"{len(block)} rows, but the first have {len(blocks[0])}"
            )
    rows = [(row[0][0], "  ".join(text for _, text in row)) for row in zip(*blocks, strict=True)]
    return lines[: starts[0]] + rows


def _is_numeric(text: str) -> bool:
    others = text.encode().translate(None, _NUMERIC).decode()
    return bool(re.fullmatch(r"[\d\s]*+", others) and re.search(r"\d", text))


def _delimiter(lines: list[Line]) -> str | None:
    """The character between cells, or None for spaces. Titles have no say."""
    sample = [text for _, text in lines if _is_numeric(text)] or [text for _, text in lines[-1:]]
    body = "\n".join(sample)
    if ";" in body:
        return ";"
    if "|" in body and not re.search(r"\|\w+[>⟩]", body):  # a ket's bar parts nothing
        return "|"
    if "," in body and not _has_decimal_commas(body):
        return ","
    cells = [cell for cell in sample[-1].split("\t") if cell] if sample else []
    tabs = len(cells) > 1 and all(number(cell.strip('" ')) is not None for cell in cells[1:])
    return "\t" if tabs and all("\t" in text for text in sample) else None


def _has_decimal_commas(body: str) -> bool:
    """Whether commas, in text with no semicolon, are decimal marks.

    Between whole numbers of a unitary they could only part 0, 1 and −1, so 0,5 is a half.
    """
    if "." in body or re.search(r"\D,|,\D|,\d++(?:[eE][+-]?\d++)?,", body):
        return False
    return re.search(r'\d,(?:\d\d|[2-9])|,\d"|\d[+-]\d,\di|,\d[ij]?[ \t]++-?\d', body) is not None


def _split(text: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return _split_on_spaces(text)
    cells = text.split(delimiter)
    if '"' in text:
        with contextlib.suppress(csv.Error):  # an overlong cell, which is refused later
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    cells = [cell.strip(" \t'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    # Repeated tabs align columns. Only the first may be the corner of a table.
    return cells[:1] + list(filter(None, cells[1:])) if delimiter == "\t" else cells


def _split_on_spaces(text: str) -> list[str]:
    """Split as MATLAB does: `1 - 2i` is one number, and `1 -2i` is two."""
    text = " ".join(text.replace('"', " ").split())
    for operator in "+-*":
        if operator in text and f"{operator} " in text:
            text = text.replace(f" {operator} ", operator).replace(f"{operator} ", operator)
    if "(" in text and text.count(" ") != text.count(") ("):
        text = re.sub(r"\([^()]*+\)", lambda x: re.sub(r" (?=[+)-])|(?<=\() ", "", x[0]), text)
    return re.sub(r"(?<=[\d.]) (?=I\b)", "*", text).split() if " I" in text else text.split()


def _join_halves(label: str, rows: list[TextRow], *, bracketed: bool) -> list[TextRow]:
    """Rejoin numbers that NumPy printed as `0.5 -0.5j`, if that gives every entry both parts."""
    joined, halves, whole = [], 0, 0
    for line, cells in rows:
        merged, index = [], 0
        while index < len(cells):
            cell, after = cells[index], "".join(cells[index + 1 : index + 2])
            real = re.fullmatch(rf"[+-]?{REAL}", cell)
            if real and _IMAGINARY.fullmatch(after):
                cell, index, halves = cell + after, index + 1, halves + 1
            elif re.fullmatch(rf"[+-]?{REAL}{_IMAGINARY.pattern}", cell):
                whole += 1
            elif halves or whole or all(number(x) is not None for x in cells):
                return rows
            else:  # a title
                merged = cells
                break
            merged.append(cell)
            index += 1
        joined.append(TextRow(line, merged))
    if not halves or (halves <= 2 and not whole and len(rows[-1].cells) == 2):
        return rows  # [[1, -1j], [1, +1j]], or a state of two entries
    if len(rows[-1].cells) == 2 * halves + whole and not (bracketed and whole):
        raise InputError(
            f"{label}, line {rows[-1].line}: the spacing is ambiguous, as '0.5 -0.5j' could be one "
            "number or two; separate the entries with commas"
        )
    return joined


def _read_brackets(label: str, lines: list[Line]) -> np.ndarray:
    """Read `[[1, 0], [0, 1]]`, `{{1, 0}, {0, 1}}` or `[1 0; 0 1]`, wrapped over lines or not."""
    body = "".join(text for _, text in lines)
    commas = body.startswith("{") or "," in body.rpartition("]")[0]
    pieces, groups, nested = _pieces(label, lines, commas)
    if not any(row.cells for row in pieces):
        raise InputError(f"{label} is empty of numbers; give a matrix or a vector")
    if not commas:
        pieces = _join_halves(label, pieces, bracketed=True)
    values = [numbers(label, *piece) for piece in pieces]
    entries = np.concatenate(values)
    if nested or groups[0] != groups[-1]:
        by_group: dict[int, TextRow] = {}
        for group, (line, cells) in zip(groups, pieces, strict=True):
            by_group.setdefault(group, TextRow(line, [])).cells.extend(cells)
        pieces = list(by_group.values())
    elif _is_wrapped_state(entries, len(pieces)):
        return entries
    check_rectangular(label, pieces)
    return entries.reshape(len(pieces), -1)


def _is_wrapped_state(entries: np.ndarray, lines: int) -> bool:
    """Whether line breaks inside one pair of brackets wrap a state, rather than end MATLAB's rows.

    The squares of a state's entries sum to 1, and those of a unitary's to d ≥ 2.
    """
    if np.abs(entries).max() > 2 or np.vdot(entries, entries).real > 1.5:
        return False
    if lines**2 != len(entries):
        return True
    matrix = entries.reshape(lines, lines)
    asymmetry = np.abs(matrix - matrix.conj().T).max()
    return bool(asymmetry > ROUNDED_ASYMMETRY)  # else a density matrix


def _pieces(label: str, lines: list[Line], commas: bool) -> tuple[list[TextRow], list[int], bool]:
    """The cells between brackets, semicolons and line ends; the bracket of each; whether nested."""
    pieces: list[TextRow] = []
    groups: list[int] = []
    depth = group = 0
    depths = set()
    for line, text in lines:
        for part in re.split(r"([\[\]{};])", text):
            if part in ("[", "{"):
                depth, group = depth + 1, group + 1
            elif part in ("]", "}") and depth:
                depth -= 1
            elif not depth and not _CLOSING.fullmatch(part):
                raise InputError(
                    f"{label}, line {line}: {part.strip()[:40]!r} follows the array; delete it"
                )
            elif depth and (part := part.strip(" \t,;")):
                alone = commas and number(part) is not None  # the last entry of a wrapped row
                cells = _split(part, "," if "," in part or alone else None)
                pieces.append(TextRow(line, cells))
                groups.append(group)
                depths.add(depth)
                if len(depths) > 1 or depth > 2:
                    numbers(label, *pieces[-2 if len(pieces) > 1 else -1])
                    raise InputError(
                        f"{label}, line {line}: the brackets are ragged, or nested too deeply for "
                        "a matrix or a vector"
                    )
    if depth:
        raise InputError(f"{label}, line {lines[-1][0]}: the file is truncated; a bracket is open")
    return pieces, groups, depths == {2}


def _octave_variable(label: str, lines: list[Line], name: str | None) -> list[Line]:
    """The lines of one variable in the text that Octave's `save` writes by default."""
    blocks: dict[str, list[Line]] = {}
    block: list[Line] = []
    for line, text in lines:
        if text.startswith("# name: "):
            block = blocks[text[8:].strip()] = []
        block.append((line, text))
    shapes: dict[str, tuple[int, ...] | None] = {}
    for key, block in blocks.items():
        head = "\n".join(text for _, text in block[1:4])
        full = r"# type: (?:float )?(?:complex )?matrix\n# rows: (\d{1,9})\n# columns: (\d{1,9})"
        if size := re.match(full, head):
            shapes[key] = (int(size[1]), int(size[2]))
        else:
            # Any other type may hold variables of its own, or be the matrix that was meant.
            plain = r"# type: (?:(?:float )?(?:complex )?scalar|(?:sq_)?string|bool)$"
            shapes[key] = () if re.match(plain, head, re.M) else None
    key = choose(label, shapes, name)
    block, shape = blocks[key], shapes[key]
    if not shape or None in shapes.values():
        raise InputError(
            f"{label} is Octave text with something other than full matrices, scalars and strings "
            "in it; save it again with -v7"
        )
    if (count := len(list(_content(block)))) != shape[0]:
        raise InputError(
            f"{label}, line {block[-1][0]}: the file is truncated or damaged; {key!r} has {count} "
            f"of {shape[0]} rows"
        )
    return block
