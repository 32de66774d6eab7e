"""Young diagrams as tuples of d non-increasing integers, in exact arithmetic."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jaxqse._core._checks import integer
from jaxqse._core._errors import InputError, InputTypeError

Shape = tuple[int, ...]

MAX_ROW = 10**12


def as_shape(name: str, value: Any) -> Shape:
    """Return a non-empty, non-increasing sequence of integers as a tuple."""
    try:
        rows = list(value)
    except TypeError:
        raise InputTypeError(
            f"{name} must be a sequence of integers, such as (2, 1, 0); got {type(value).__name__}"
        ) from None
    shape = tuple(integer(f"each row of {name}", row, -MAX_ROW, MAX_ROW) for row in rows)
    if not shape:
        raise InputError(f"{name} is empty; give one row for each dimension, such as (2, 1, 0)")
    if any(a < b for a, b in itertools.pairwise(shape)):
        raise InputError(f"{name} must be non-increasing, got {shape}; put the longest row first")
    return shape


def diagrams(n: int, d: int) -> Iterator[Shape]:
    """Every diagram of n boxes in at most d rows, padded with zeros, in descending order.

    Args:
        n: The number of boxes.
        d: The most rows.

    Returns:
        An iterator over tuples of d row lengths.

    >>> list(qse.irreps.diagrams(3, 3))
    [(3, 0, 0), (2, 1, 0), (1, 1, 1)]
    """
    return _partitions(integer("n", n, 0), integer("d", d, 1))


def add_box(shape: Shape) -> dict[int, Shape]:
    """Pieri's rule: each row k, from 0, that can take one more box, and the diagram λ + e_k."""
    return {
        k: (*shape[:k], row + 1, *shape[k + 1 :])
        for k, row in enumerate(shape)
        if k == 0 or shape[k - 1] > row
    }


def reduced(shape: Shape) -> Shape:
    """λ less its last row: q_λ(U) is det(U)^λ_d times the matrix of this shape."""
    return tuple(row - shape[-1] for row in shape)


def dimension(shape: Shape) -> int:
    """Weyl's formula, exactly: dim Q_λ = Π_(i<j) (λ_i − λ_j + j − i) / (j − i)."""
    pairs = [
        (a - b, j - i) for (i, a), (j, b) in itertools.combinations(enumerate(shape), 2) if a != b
    ]
    return math.prod(gap + step for gap, step in pairs) // math.prod(step for _, step in pairs)


def most_boxes(parts: Iterable[int], limit: int, size: int) -> int:
    """The largest n < size that has at most `limit` partitions into these parts.

    The counts are the coefficients of Π 1/(1 − x^part). Parts 1 to d count diagrams of d rows.
    """
    counts = np.eye(1, size)[0]
    for part in parts:
        for residue in range(part):
            counts[residue::part] = counts[residue::part].cumsum()
    return int(np.searchsorted(counts, limit, side="right")) - 1


def _partitions(n: int, d: int) -> Iterator[Shape]:
    rows = [n] + [0] * (d - 1)
    while True:
        yield tuple(rows)
        # Shorten the lowest row that can pass a box down, then refill those below it greedily.
        spare = 1
        for k in reversed(range(min(d, n))):
            if spare <= (rows[k] - 1) * (d - 1 - k):
                break
            spare += rows[k]
        else:
            return
        rows[k] -= 1
        for j in range(k + 1, min(d, n)):
            rows[j] = min(rows[k], spare)
            spare -= rows[j]
