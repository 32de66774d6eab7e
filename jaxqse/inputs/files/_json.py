"""The array in a JSON document.

It is nested lists of numbers, [re, im] pairs, {"re", "im"} objects or strings such as "1+2j".
"""

import cmath
import json
import reprlib
import warnings
from itertools import chain
from typing import Any

import numpy as np

from jaxqse._core._errors import InputError
from jaxqse.inputs.files._binary import choose, refuse_name
from jaxqse.inputs.files._cells import not_a_number, number
from jaxqse.inputs.files._tables import from_parts, names_parts, warn_of_order

PROBE_FORMAT = "jaxqse-probe"

_PARTS = (("re", "im"), ("real", "imag"), ("real", "imaginary"), ("r", "i"))


def array_in(label: str, document: Any, name: str | None, *, pairs: bool = True) -> np.ndarray:
    """Return the array in a document whose numbers were all parsed as floats.

    With `pairs` false, a real 2 × 2 matrix is never taken for a state of two [re, im] pairs.
    """
    if not isinstance(document, dict) or _parts(document):
        refuse_name(label, name)
        return _array(label, f"{label}, at ", document, pairs)
    if document.get("format") == PROBE_FORMAT:
        raise InputError(
            f"{label} holds a probe, not a unitary or a state; give it to --probe, or to Probe.load"
        )
    if document and all(isinstance(x, dict) and not _parts(x) for x in document.values()):
        raise InputError(
            f"{label} holds objects, not lists, so rows and columns are ambiguous; write a "
            'list of rows (in pandas, orient="values")'
        )
    if name is None and "data" in document and {"index", "columns"} & document.keys():
        name = "data"  # pandas, with orient="split"
    key = choose(label, {key: _shape(value) for key, value in document.items()}, name)
    place = f"{label}, at [{key!r}]"
    if key == "data":
        titles = _titles(document, "columns")
        warn_of_order(label, "columns", titles)
        warn_of_order(label, "rows", _titles(document, "index"))
        if len(titles) == 2 and names_parts(titles):
            table = _table(place, document[key])
            if table.shape[1:] == (2,):
                return from_parts(titles, table)
    return _array(label, place, document[key], pairs)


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


def _array(label: str, place: str, value: Any, pairs: bool) -> np.ndarray:
    """`place` names the file and the value in it, ready for further indices."""
    if (parts := _parts(value)) and isinstance(value[parts[0]], list):
        real, imaginary = (_table(f"{place}[{key!r}]", value[key]) for key in parts)
        if real.shape != imaginary.shape:
            raise InputError(
                f"{label} has real parts of shape {real.shape}, but imaginary parts of shape "
                f"{imaginary.shape}"
            )
        return real + 1j * imaginary
    array = _table(place, value)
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


def _table(place: str, value: Any) -> np.ndarray:
    """A list of entries or a list of rows, whose entries may be pairs."""
    items = value if isinstance(value, list) else [value]
    first = items[0] if items else None
    # Where only some items are lists, a list of two is one entry.
    if not isinstance(first, list) or (len(first) == 2 and set(map(type, items)) != {list}):
        return _row(place, items)
    for i, row in enumerate(items):
        if not isinstance(row, list) or len(row) != len(first):
            raise InputError(
                f"{place}[{i}]: ragged rows: the first is a list of {len(first)}, and this is not"
            )
    return np.array([_row(f"{place}[{i}]", row) for i, row in enumerate(items)])


def _row(place: str, row: list[Any]) -> np.ndarray:
    """Finite floats, or pairs of them, are converted in one go, and all else entry by entry."""
    paired = set(map(type, row)) == {list} and set(map(len, row)) == {2}
    flat = list(chain.from_iterable(row)) if paired else row
    if set(map(type, flat)) == {float} and np.isfinite(values := np.array(flat)).all():
        return values.view(complex) if paired else values.astype(complex)
    entries = list(map(_entry, row))
    if None in entries:
        item = row[index := entries.index(None)]
        text = reprlib.repr(item) if isinstance(item, list | dict) else json.dumps(item).strip('"')
        raise not_a_number(f"{place}[{index}]", text)
    return np.array(entries, complex)


def _entry(item: Any) -> complex | None:
    """The value of an entry, or None if it is not a finite number."""
    if isinstance(item, str):
        return number(item)
    if isinstance(item, float):
        return item if cmath.isfinite(item) else None
    pair = [item[key] for key in parts] if (parts := _parts(item)) else item
    if not (isinstance(pair, list) and len(pair) == 2):
        return None
    real, imaginary = (_entry(x) if isinstance(x, str | float) else None for x in pair)
    return None if real is None or imaginary is None else real + 1j * imaginary
