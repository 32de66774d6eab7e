"""The Clebsch–Gordan isometries from Q_λ ⊗ C^d onto each Q_(λ+e_k), in NumPy float64."""

import numpy as np
from scipy import sparse

from jaxqse.irreps._diagrams import Shape, add_box, dimension
from jaxqse.irreps._generators import shifted
from jaxqse.irreps._patterns import locate, pattern_rows


def clebsch_gordan(shape: Shape, k: int) -> sparse.csr_array:
    """The (dim ν, dim λ · d) matrix of <T|S, i> for ν = λ + e_k; column S·d + i.

    Letter i adds one box to each row of S that is longer than i. The coefficient is a product of
    one scalar factor for each of those rows, so the paths are grown from the top row down.
    """
    d, grown, rows = len(shape), add_box(shape)[k], pattern_rows(shape)
    dim = len(rows[0])
    total = sparse.csr_array((dimension(grown), dim * d))
    paths: list[tuple[Shape, np.ndarray, np.ndarray]] = [((k,), np.arange(dim), np.ones(dim))]
    while paths:
        places, source, values = paths.pop()
        length, place = d + 1 - len(places), places[-1]
        row, below = rows[length][source], rows[length - 1][source]

        # The new box may be the last only if the row below still interlaces.
        stops = row[:, place] < below[:, place - 1] if place else np.ones(len(row), bool)
        target = [level[source[stops]] for level in rows]
        for depth, j in enumerate(places):
            target[d - depth][:, j] += 1
        entries = values[stops] * _last_factor(row[stops], below[stops], place)
        position = (locate(grown, target), source[stops] * d + length - 1)
        total += sparse.csr_array((entries, position), shape=total.shape)

        for j in range(length - 1):
            fits = (below[:, j] < row[:, j] + (j == place)) & (stops | (j == place - 1))
            if fits.any():
                factor = _passing_factor(row[fits], below[fits], place, j)
                paths.append(((*places, j), source[fits], values[fits] * factor))
    return total


def _last_factor(row: np.ndarray, below: np.ndarray, k: int) -> np.ndarray:
    """The paper's C_k = √| Π_j (b_j − l_k − 1) / Π_(j≠k) (l_j − l_k) |, l and b `shifted`."""
    top = shifted(row)
    entry = top[:, k, None]
    ratios = (shifted(below) - entry - 1) / (np.delete(top, k, axis=1) - entry)
    return np.sqrt(np.abs(ratios.prod(axis=1)))


def _passing_factor(row: np.ndarray, below: np.ndarray, k: int, m: int) -> np.ndarray:
    """The factor where entry k of `row` and entry m of `below` both grow; negative if k > m.

    Its square is | Π_(j≠m) (b_j − l_k − 1)/(b_j − b_m − 1) · Π_(j≠k) (l_j − b_m)/(l_j − l_k) |.
    """
    top, bottom = shifted(row), shifted(below)
    upper, lower = top[:, k, None], bottom[:, m, None]
    top, bottom = np.delete(top, k, axis=1), np.delete(bottom, m, axis=1)
    square = ((bottom - upper - 1) / (bottom - lower - 1)).prod(axis=1)
    square *= ((top - lower) / (top - upper)).prod(axis=1)
    return np.sqrt(np.abs(square)) * (-1 if k > m else 1)
