"""JSON: nested lists of numbers, [re, im] pairs, {"re", "im"} objects or strings such as "1+2j"."""

import cmath
import json
import re
import warnings
from itertools import chain
from typing import Any

import numpy as np

from jaxqse._core._errors import InputError
from jaxqse.inputs.files._binary import choose, refuse_name
from jaxqse.inputs.files._headings import from_parts, names_parts, warn_of_order
from jaxqse.inputs.files._text_cells import not_a_number, number

KeyPath = tuple[int | str, ...]

PROBE_FORMAT = "jaxqse-probe"

_PARTS = (("re", "im"), ("real", "imag"), ("real", "imaginary"), ("r", "i"))
# Comment lines and trailing commas, which people add and JSON forbids.
_SLIPS = re.compile(r"(?m)^[ \t]*+//.*|,(?=\s*+[\]}])")
_GAP = re.compile(r"[\s,:]*")


class _BadEntryError(Exception):
    """Its arguments are the route to an entry and, for a ragged row, both lengths."""


def read_json(label: str, text: str, name: str | None, *, pairs: bool = True) -> np.ndarray:
    """Return the array in a JSON document. Raises `json.JSONDecodeError` if it is not JSON.

    With `pairs` false, a real 2 × 2 matrix is never taken for a state of two [re, im] pairs.
    """
    try:
        try:
            document = json.loads(text, parse_int=float)
        except json.JSONDecodeError:
            text = _SLIPS.sub("", text)
            document = json.loads(text, parse_int=float)
    except RecursionError:
        raise InputError(f"{label} is nested too deeply for a matrix or a vector") from None
    route: KeyPath = ()
    titles: list[str] = []
    if isinstance(document, dict) and document.get("format") == PROBE_FORMAT:
        raise InputError(
            f"{label} holds a probe, not a unitary or a state; give it to --probe, or to Probe.load"
        )
    if isinstance(document, dict) and _parts(document) is None:
        shapes = {key: _shape(value) for key, value in document.items()}
        if "data" in shapes and {"index", "columns"} & shapes.keys() and name is None:
            name = "data"  # pandas, with orient="split"
        if all(isinstance(x, dict) and not _parts(x) for x in document.values()) and document:
            raise InputError(
                f"{label} holds objects, not lists, so rows and columns are ambiguous; write a "
                'list of rows (in pandas, orient="values")'
            )
        route = (choose(label, shapes, name),)
        if route == ("data",):
            titles = _titles(document, "columns")
            warn_of_order(label, "columns", titles)
            warn_of_order(label, "rows", _titles(document, "index"))
        document = document[route[0]]
    else:
        refuse_name(label, name)
    try:
        if len(titles) == 2 and names_parts(titles):
            table = _table(document, route)
            if table.shape[1:] == (2,):
                return from_parts(titles, table)
        return _array(label, document, route, pairs)
    except _BadEntryError as error:
        route, *lengths = error.args
        line, found = _locate(text, route)
        if lengths:
            raise InputError(
                f"{label}, line {line}: ragged rows: the one at {list(route)} has length "
                f"{lengths[0]}, but the first has length {lengths[1]}"
            ) from None
        raise not_a_number(label, line, found) from None


def _titles(table: dict[str, Any], key: str) -> list[str]:
    """The labels of the rows or the columns of one of pandas' tables."""
    titles = table.get(key)
    return [str(x).removesuffix(".0") for x in titles] if isinstance(titles, list) else []


def _parts(value: Any) -> tuple[str, str] | None:
    """The keys of an object's real and imaginary parts."""
    keys = {key.lower(): key for key in value} if isinstance(value, dict) else {}
    return next(((keys[a], keys[b]) for a, b in _PARTS if a in keys and b in keys), None)


def _shape(value: Any) -> tuple[int, ...] | None:
    """The shape that a value seems to have, from its first entries; None if not numeric."""
    shape: tuple[int, ...] = ()
    while (parts := _parts(value)) or (isinstance(value, list) and value):
        shape, value = (shape, value[parts[0]]) if parts else ((*shape, len(value)), value[0])
    numeric = isinstance(value, float) or (isinstance(value, str) and number(value) is not None)
    if not numeric and len(shape) < 2:  # a table stays a candidate, so that its fault is named
        return None
    return shape[:-1] if len(shape) > 1 and shape[-1] == 2 and shape != (2, 2) else shape


def _array(label: str, value: Any, route: KeyPath, pairs: bool) -> np.ndarray:
    if (parts := _parts(value)) and isinstance(value[parts[0]], list):
        real, imaginary = (_table(value[key], (*route, key)) for key in parts)
        if real.shape != imaginary.shape:
            raise InputError(
                f"{label} has real parts of shape {real.shape}, but imaginary parts of shape "
                f"{imaginary.shape}"
            )
        return real + 1j * imaginary
    array = _table(value, route)
    if array.ndim != 2 or array.shape[1] != 2 or len(array) < 2:
        return array
    if not all(isinstance(x, float) for row in value for x in row):
        return array
    state = array[:, 0] + 1j * array[:, 1]
    if len(array) > 2:
        return state
    # The squares sum to 1 for a state, and to 2 for a unitary.
    if not pairs or np.abs(state).max() > 2 or abs(np.vdot(state, state) - 1) > 0.1:
        return array
    if array[0, 1] == array[1, 0] and abs(np.trace(array) - 1) < 0.01:
        warnings.warn(
            f"{label} could be a density matrix; took it as a state of two [re, im] pairs",
            stacklevel=2,
        )
    return state


def _table(value: Any, route: KeyPath) -> np.ndarray:
    """A list of entries or a list of rows, whose entries may be pairs."""
    if not isinstance(value, list):
        return np.array(_entry(value, route))
    if not value or not all(isinstance(row, list) for row in value):
        first = value[0] if value else None
        if isinstance(first, list) and len(first) != 2:
            odd = next(i for i, row in enumerate(value) if not isinstance(row, list))
            raise _BadEntryError((*route, odd), 1, len(first))
        return np.array([_entry(item, (*route, i)) for i, item in enumerate(value)], complex)
    rows = []
    for i, row in enumerate(value):
        if len(row) != len(value[0]):
            raise _BadEntryError((*route, i), len(row), len(value[0]))
        rows.append(_row(row, (*route, i)))
    return np.array(rows)


def _row(row: list[Any], route: KeyPath) -> np.ndarray:
    """Finite floats, or pairs of them, are converted in one go, and all else entry by entry."""
    paired = set(map(type, row)) == {list} and set(map(len, row)) == {2}
    flat = list(chain.from_iterable(row)) if paired else row
    if set(map(type, flat)) == {float} and np.isfinite(values := np.array(flat)).all():
        return values.view(complex) if paired else values.astype(complex)
    return np.array([_entry(x, (*route, j)) for j, x in enumerate(row)], complex)


def _entry(item: Any, route: KeyPath) -> complex:
    value: complex | None = None
    if isinstance(item, float):
        value = item
    elif isinstance(item, str):
        value = number(item)
    else:
        pair = [item[key] for key in parts] if (parts := _parts(item)) else item
        if isinstance(pair, list) and len(pair) == 2:
            real, imaginary = (number(x) if isinstance(x, str) else x for x in pair)
            if isinstance(real, float | complex) and isinstance(imaginary, float | complex):
                value = real + 1j * imaginary
    if value is None or not cmath.isfinite(value):
        raise _BadEntryError(route)
    return value


def _locate(text: str, route: KeyPath) -> tuple[int, str]:
    """The line and the text of the value that `route` leads to."""
    decoder = json.JSONDecoder(parse_int=float)

    def step(position: int) -> int:
        return _GAP.match(text, position).end()  # type: ignore[union-attr]

    position = step(0)
    for key in route:
        position = step(position + 1)
        if isinstance(key, int):
            for _ in range(key):
                position = step(decoder.raw_decode(text, position)[1])
            continue
        while text[position] != "}":  # as in the parser, the last of two equal keys counts
            found, end = decoder.raw_decode(text, position)
            if found == key:
                start = step(end)
            position = step(decoder.raw_decode(text, step(end))[1])
        position = start
    end = decoder.raw_decode(text, position)[1]
    return text.count("\n", 0, position) + 1, " ".join(text[position:end][:200].split()).strip('"')
