"""Gelfand–Tsetlin patterns, held as one integer array for each row."""

import numpy as np

from jaxqse._core._cache import cached
from jaxqse._core._memory import require_memory
from jaxqse.irreps._diagrams import Shape, dimension

Pattern = tuple[Shape, ...]
Tableau = tuple[tuple[int, ...], ...]


def ranges(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every pair (i, j) with 0 ≤ j < counts[i], in order, as two arrays."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


def boxes(high: np.ndarray, low: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The integer points of each box low[i] ≤ x ≤ high[i], descending: their i, and the points."""
    sides = high - low + 1
    owner, rank = ranges(sides.prod(axis=1))
    points = high[owner]
    for axis in np.flatnonzero((sides > 1).any(axis=0))[::-1]:
        rank, step = np.divmod(rank, sides[owner, axis])
        points[:, axis] -= step
    return owner, points


def rows_below(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every row that interlaces one of `rows`: the index of that one, and the row."""
    return boxes(rows[:, :-1], rows[:, 1:])


def require_patterns(shape: Shape, bytes_per_entry: int = 40) -> None:
    """Refuse a shape whose patterns are too many to list."""
    d = len(shape)
    require_memory(
        dimension(shape) * (d * (d + 1) // 2) * bytes_per_entry,
        f"listing the Gelfand–Tsetlin patterns of shape {shape}",
        "use a smaller shape",
    )


@cached
def pattern_rows(shape: Shape) -> tuple[np.ndarray, ...]:
    """The patterns in descending order. Item k, of shape (dim, k), holds their rows of length k."""
    require_patterns(shape)
    levels = [(np.zeros(1, int), np.array([shape], np.int64))]
    for _ in shape:
        levels.append(rows_below(levels[-1][1]))
    rows, ancestor = [], np.arange(len(levels[-1][0]))
    for owner, level in reversed(levels):
        rows.append(level[ancestor])
        rows[-1].flags.writeable = False
        ancestor = owner[ancestor]
    return tuple(rows)


def pattern_weights(shape: Shape) -> np.ndarray:
    """The (dim, d) eigenvalues of the E_kk: the differences of successive row sums."""
    return np.diff(np.stack([row.sum(axis=1) for row in pattern_rows(shape)], axis=1))


def locate(shape: Shape, rows: list[np.ndarray]) -> np.ndarray:
    """The positions in the basis of valid patterns, given as `pattern_rows` gives them."""

    def keys(levels: list[np.ndarray]) -> np.ndarray:
        # Big-endian bytes of non-negative integers sort as the integers do.
        depth = shape[0] - np.concatenate(levels[::-1], axis=1)
        packed = depth.astype(np.min_scalar_type(shape[0] - shape[-1]).newbyteorder(">"), order="C")
        return packed.view(f"V{packed.shape[1] * packed.itemsize}")[:, 0]

    return np.searchsorted(keys(list(pattern_rows(shape))), keys(rows))


def patterns(shape: Shape) -> tuple[Pattern, ...]:
    """The patterns as tuples of rows, top row first."""
    require_patterns(shape, 120)
    levels = [map(tuple, level.tolist()) for level in pattern_rows(shape)[:0:-1]]
    return tuple(zip(*levels, strict=True))


def tableau(pattern: Pattern) -> Tableau:
    """The semistandard tableau whose letters 1…k fill the pattern's row of length k."""
    lines: list[list[int]] = [[] for _ in pattern]
    for letter, row in enumerate(reversed(pattern), start=1):
        for line, length in zip(lines, row, strict=False):
            line.extend([letter] * (length - len(line)))
    return tuple(tuple(line) for line in lines if line)
