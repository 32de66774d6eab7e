"""The exact floor for forward queries: the lowest eigenvalue of every block, one by one."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import eigvals_banded
from scipy.linalg.lapack import dpbtrf
from scipy.sparse import csr_array

from jaxqse.irreps._diagrams import diagrams, most_boxes

MAX_COLUMNS = 2 * 10**7  # summed over the blocks

Diagram = tuple[int, ...]


def lowest_block(d: int, n: int) -> tuple[float, Diagram]:
    """The lowest eigenvalue over all forward-query blocks, and the μ that has it."""
    least = 1.0
    best: Diagram = ()
    # Rectangles go first only for speed: a good incumbent lets a Cholesky factorisation, far
    # cheaper than an eigenvalue, show that a block lies wholly above it.
    for mu in sorted(block_labels(d, n), key=lambda mu: (len(set(mu)), -len(mu))):
        bands = block(d, n, mu)
        shifted = bands.copy()
        shifted[0] -= least
        if dpbtrf(shifted, lower=1)[1] and (value := lowest_eigenvalue(bands)) < least - 1e-14:
            least, best = value, mu
    return least, best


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

    row = np.unique((added @ stride)[column] + stride[k], return_inverse=True)[1]
    B = csr_array((entries, (row, column)))
    gram = (B.T @ B).tocoo()
    offset = gram.row - gram.col
    lower = offset >= 0
    bands = np.zeros((offset.max() + 1, len(added)), order="F")
    bands[offset[lower], gram.col[lower]] = -gram.data[lower]
    bands[0] += 1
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
