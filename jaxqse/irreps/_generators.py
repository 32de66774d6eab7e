"""The generators E_jk of gl(d) in the Gelfand–Tsetlin basis, in NumPy float64."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from jaxqse._core._cache import cached
from jaxqse.irreps._diagrams import Shape
from jaxqse.irreps._patterns import boxes, locate, pattern_rows, pattern_weights


def shifted(rows: np.ndarray) -> np.ndarray:
    """The l_j = m_j − j of each row m, in which every coefficient is written."""
    return rows - np.arange(rows.shape[-1])


def raising_steps(
    above: np.ndarray, row: np.ndarray, below: np.ndarray
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """E_(k,k+1) on patterns whose rows of length k+1, k and k−1 are given.

    Yields each j, the patterns in which entry j of `row` can grow by 1, and the coefficients

        √| Π_i (above_i − l_j) Π_i (below_i − l_j − 1) / Π_(i≠j) (l_i − l_j)(l_i − l_j − 1) |

    with every row `shifted`.
    """
    room = row < above[:, :-1]
    room[:, 1:] &= row[:, 1:] < below
    for j in np.flatnonzero(room.any(axis=0)):
        source = np.flatnonzero(room[:, j])
        top, middle, bottom = (shifted(level[source]) for level in (above, row, below))
        entry = middle[:, j, None]
        top, gaps = (top - entry).astype(float), np.delete(middle, j, axis=1) - entry
        # Neighbouring factors are divided first, as the products overflow at large d.
        ratios = np.delete(top, [j, j + 1], axis=1) / gaps * (bottom - entry - 1) / (gaps - 1)
        yield int(j), source, np.sqrt(np.abs(top[:, j] * top[:, j + 1] * ratios.prod(axis=1)))


@cached
def raising(shape: Shape, k: int) -> sparse.csr_array:
    """E_(k,k+1), with k counted from 0."""
    rows = pattern_rows(shape)
    dim = len(rows[0])
    total = sparse.csr_array((dim, dim))
    for j, source, values in raising_steps(rows[k + 2], rows[k + 1], rows[k]):
        raised = [level[source] for level in rows]
        raised[k + 1][:, j] += 1
        total += sparse.csr_array((values, (locate(shape, raised), source)), shape=(dim, dim))
    return total


def generators_from(shape: Shape, j: int) -> Iterator[sparse.csr_array]:
    """E_jj, E_(j,j+1), …, E_(j,d−1), by E_(j,k+1) = [E_jk, E_(k,k+1)]."""
    E = sparse.diags_array(pattern_weights(shape)[:, j].astype(float), format="csr")
    yield E
    for k in range(j, len(shape) - 1):
        step = raising(shape, k)
        E = step if k == j else E @ step - step @ E
        yield E


def block_raising(above: Shape, below: Shape) -> tuple[np.ndarray, sparse.csr_array]:
    """The rows that fit between two fixed rows, descending, and E_(k,k+1) on their span.

    E_(k,k+1) changes only the row of length k, so it is a direct sum of such blocks.
    """
    top, bottom = np.array([above], np.int64), np.array([below], np.int64)
    high, low = top[:, :-1].copy(), top[:, 1:].copy()
    high[:, 1:] = np.minimum(high[:, 1:], bottom)
    low[:, :-1] = np.maximum(low[:, :-1], bottom)
    owner, rows = boxes(high, low)
    sides = (high - low + 1)[0]
    total = sparse.csr_array((len(rows), len(rows)))
    for j, source, values in raising_steps(top[owner], rows, bottom[owner]):
        target = source - sides[j + 1 :].prod()
        total += sparse.csr_array((values, (target, source)), shape=total.shape)
    return rows, total
