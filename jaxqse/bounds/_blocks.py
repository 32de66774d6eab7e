"""The exact floor for forward queries: the lowest eigenvalue over all blocks."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import eigvals_banded
from scipy.linalg.lapack import dpbtrf

from jaxqse._core._progress import progress
from jaxqse._core._threads import one_blas_thread
from jaxqse.irreps._diagrams import diagrams, most_boxes

MAX_COLUMNS = 2 * 10**7  # summed over the blocks
_TIE = 1e-14  # of two eigenvalues this close, the earlier block's is kept
_OVERHEAD = 3e6  # multiplications that take as long as building a small block

Diagram = tuple[int, ...]


def lowest_block(d: int, n: int) -> tuple[float, Diagram]:
    """The lowest eigenvalue over all forward-query blocks, and the μ that has it.

    A block's eigenvalue cannot rise with any row of μ, nor with the spare boxes w = n − |μ|, as
    docs/theory/optimality.md proves. So the block with a group's longest rows and most spare boxes,
    its cover, is a floor for the group. We halve groups until each cover lies above the best.
    """
    with progress("listing blocks", None):
        labels = sorted(block_labels(d, n), key=lambda mu: (len(set(mu)), -len(mu)))
        rows = min(d - 1, n)
        sizes = np.array([(*mu, *[0] * (rows - len(mu)), n - sum(mu)) for mu in labels])
    # Rectangles go first only for speed: a good incumbent lets a Cholesky factorisation, far
    # cheaper than an eigenvalue, show that a block lies wholly above it.
    rectangles = sum(len(set(mu)) < 2 for mu in labels)
    groups = [np.arange(rectangles, len(labels)), *np.arange(rectangles)[::-1, None]]
    work = _rough_work(sizes)
    least, best = 1.0, 0
    with one_blas_thread(), progress("ruling out blocks", len(labels)) as advance:
        while groups:
            if not len(group := groups.pop()):
                continue
            cover = sizes[group].max(0)
            if len(group) == 1:
                bands = block(d, n, labels[group[0]])
                if not _lies_above(bands, least) and (x := lowest_eigenvalue(bands)) < least - _TIE:
                    least, best = x, int(group[0])
            elif not (
                _rough_eigenvalue(d, cover) > _rough_eigenvalue(d, sizes[best])
                and _rough_work(cover) < work[group].sum()
                and _lies_above(block(d, cover.sum(), tuple(filter(None, cover[:-1]))), least)
            ):
                groups += _halves(d, group, sizes[group])
                continue
            advance(len(group))
    return least, labels[best]


def block_labels(d: int, n: int) -> Iterator[Diagram]:
    """Every μ: at most n boxes in at most d − 1 rows, without the empty rows."""
    for boxes in range(n + 1):
        for mu in diagrams(boxes, min(d - 1, n)):
            yield tuple(filter(None, mu))


def block(d: int, n: int, mu: Diagram) -> np.ndarray:
    """The lower bands of I − BᵀB, where B[λ + e_k, λ] = C_k(λ, μ)² √(dim λ / dim(λ + e_k)).

    μ interlaces both λ ⊢ n and λ + e_k. With l_j = λ_j − j and m_j = μ_j − j,

        C_k² = Π_(j<d) (l_k + 1 − m_j) / Π_(j≠k) (l_k − l_j)
        dim(λ + e_k) / dim λ = Π_(j≠k) (l_k + 1 − l_j) / (l_k − l_j)
    """
    r = len(mu) + 1  # later rows are empty, and their factors telescope
    floor = np.array([*mu, 0])
    spare = n - sum(mu)
    room = np.append(spare + 1, np.minimum(-np.diff(floor), spare + 1))
    added, stride = _horizontal_strips(room, spare)
    index = np.arange(1, r + 1)
    rows, others = floor + added - index, floor[:-1] - index[:-1]

    column, k = np.nonzero(added < room)
    grown = rows[column, k].astype(np.float64)
    gaps = grown[:, None] - rows[column]
    pairs = gaps * (gaps + 1)
    pairs[np.arange(len(k)), k] = 1
    squares = np.square(grown[:, None] + 1 - others).prod(1) / pairs.prod(1)
    entries = np.sqrt(squares * (grown + r + 1) / (grown + d + 1))

    # A row of B has at most one entry for each k, and each pair of them is one entry of BᵀB.
    row = (added @ stride)[column] + stride[k]
    order = np.argsort(row, kind="stable")
    row, place, entry = row[order], column[order], entries[order]
    links = []
    for gap in range(1, r):
        if not len(first := np.flatnonzero(row[:-gap] == row[gap:])):
            break
        links.append((place[first + gap] - place[first], first, first + gap))
    width = max((offset.max() for offset, _, _ in links), default=0)
    bands = np.zeros((width + 1, len(added)), order="F")
    bands[0] = 1 - np.bincount(column, entries**2)
    for offset, first, second in links:
        bands[offset, place[first]] = -entry[first] * entry[second]
    return bands


def lowest_eigenvalue(bands: np.ndarray) -> float:
    """The lowest eigenvalue of a `block`."""
    return float(eigvals_banded(bands, lower=True, select="i", select_range=(0, 0))[0])


def largest_size(d: int, columns: int | None = None) -> int:
    """The largest n whose blocks have at most so many columns in all, or MAX_COLUMNS, for d ≥ 3.

    The pairs (λ, μ) have the generating function Π_(i≤d) 1/(1 − x^i) Π_(i<d) 1/(1 − x^i).
    """
    rows = min(d, 100)
    return most_boxes([*range(1, rows + 1), *range(1, rows)], columns or MAX_COLUMNS, 1000)


def _lies_above(bands: np.ndarray, value: float) -> bool:
    shifted = bands.copy(order="F")
    shifted[0] -= value
    if not np.isfinite(shifted).all():  # LAPACK would factorise it, and so rule the block out
        raise ArithmeticError("a block of the lower bound is not finite")
    return not dpbtrf(shifted, lower=1, overwrite_ab=1)[1]


def _rough_eigenvalue(d: int, size: np.ndarray) -> float:
    """δ/(w + d), with the proof's δ at z = 1, for the rows of μ followed by w.

    It is nearly in proportion to the eigenvalue. It only decides which covers are worth a try.
    """
    rows = len(size) - 1
    growth = np.prod(1 + 1 / (size[:-1] + d - 1 - np.arange(rows))) * (d - rows)
    return float(growth - 1) / (size[-1] + d)


def _rough_work(sizes: np.ndarray) -> np.ndarray:
    """About the multiplications that testing a block takes, for the rows of μ followed by w."""
    room = np.minimum(-np.diff(sizes[..., :-1], append=0), sizes[..., -1:]) + 1.0
    columns = room.prod(-1)
    return _OVERHEAD + columns * (columns / room.max(-1)) ** 2


def _halves(d: int, group: np.ndarray, sizes: np.ndarray) -> list[np.ndarray]:
    """Cut a group across the row, or the w, whose range moves `_rough_eigenvalue` the most."""
    low, high = sizes.min(0), sizes.max(0)
    shift = d - 1 - np.arange(len(low) - 1)
    shares = 1 / (low[:-1] + shift) - 1 / (high[:-1] + shift)
    shares /= (1 / (high[:-1] + shift)).sum()
    axis = np.append(shares, (high[-1] - low[-1]) / (low[-1] + d)).argmax()
    lower = 2 * sizes[:, axis] < low[axis] + high[axis]
    return [group[lower], group[~lower]]


def _horizontal_strips(room: np.ndarray, boxes: int) -> tuple[np.ndarray, np.ndarray]:
    """Every way to add `boxes` to rows with this much room, and strides that number the ways.

    The first row takes what is left. The roomiest of the rest varies slowest, for a narrow band.
    """
    added = np.zeros((1, len(room)), dtype=np.int64)
    added[0, 0] = boxes
    stride = np.zeros(len(room), dtype=np.int64)
    for k in 1 + np.argsort(-room[1:])[: np.count_nonzero(room[1:])]:
        parent, count = np.nonzero(np.arange(room[k] + 1) <= added[:, :1])
        added = added[parent]
        added[:, k] = count
        added[:, 0] -= count
        stride *= room[k] + 1
        stride[k] = 1
    return added, stride
