"""The blocks D(θ) of q(R(θ)), for the rotation R of the last two axes, as Fourier series in θ.

Each row of a block has a parity. With integer frequencies w ≥ 0, all even or all odd,

    D_ab = Σ_j V_aj V_bj cos w_jθ     if a and b have the same parity,
    D_ab = ± Σ_j V_aj V_bj sin w_jθ   if not, with + for an even a.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from scipy.linalg import eigh_tridiagonal

from jaxqse.irreps._diagrams import Shape
from jaxqse.irreps._generators import block_raising
from jaxqse.irreps._kernels import HIGHEST


def fourier_series(above: Shape, below: Shape) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The parities, w and V of the block between two rows of a pattern."""
    rows, E = block_raising(above, below)
    # E + Eᵀ = V diag(w) Vᵀ, with whole numbers w.
    if np.count_nonzero(rows[0] - rows[-1]) == 1:
        w, V = eigh_tridiagonal(np.zeros(len(rows)), E.diagonal(1))
    else:
        w, V = np.linalg.eigh(E.toarray(), "U")
    w = np.rint(w).astype(int)
    # R(θ) is exp(iθ(E + Eᵀ)) conjugated by i^n, n being the row's sum. The real part of that factor
    # goes into V, and the rest leaves the sign on the sines. Frequency −w repeats the term of +w.
    n, kept = rows.sum(axis=1), w >= 0
    return n % 2, w[kept], V[:, kept] * (-1.0) ** (n // 2)[:, None] * np.sqrt(1 + (w[kept] > 0))


def fourier_table(above: np.ndarray, below: np.ndarray, spread: int) -> tuple[np.ndarray, ...]:
    """The table from which `block_entries` makes many blocks, whose frequencies reach `spread`.

    An entry is a sum of even cosines, odd cosines, even sines or odd sines, so the table is
    (4 kinds, frequencies, entries of a kind). With it come `position`, `base` and `stride`: entry
    [a, b] of block i is at position[base[i] + stride[i]·a + b], and a zero is at position[−1].
    """
    k = above.shape[1]
    # Adding a constant to every entry leaves a block as it is.
    rows = np.column_stack([above, below]) - above[:, -1:]
    distinct, block = np.unique(rows, axis=0, return_inverse=True)
    series = [fourier_series(tuple(row[:k]), tuple(row[k:])) for row in distinct.tolist()]
    kinds = [2 * (odd[:, None] ^ odd).ravel() + w[0] % 2 for odd, w, _ in series]
    kind = np.concatenate([*kinds, [0]])
    rank = np.empty_like(kind)
    for each in range(4):
        rank[kind == each] = np.arange(np.count_nonzero(kind == each))

    table = np.zeros((4, spread // 2 + 1, rank.max() + 1))
    sizes = np.array([len(odd) for odd, _, _ in series])
    base = (sizes**2).cumsum() - sizes**2
    for (odd, w, V), start in zip(series, base, strict=True):
        sign, span = 1 - 2 * (odd[:, None] > odd), slice(start, start + len(odd) ** 2)
        for frequency in np.unique(w):
            part = V[:, w == frequency]
            table[kind[span], frequency // 2, rank[span]] = (sign * (part @ part.T)).ravel()
    position = (kind * table.shape[-1] + rank).astype(np.int32)
    return table, position, base[block.ravel()], sizes[block.ravel()]


def block_entries(table: Array, waves: Complex[Array, "*batch w"]) -> Float[Array, "*batch n"]:
    """The entries of a table's blocks, from e^(iwθ) for w = 0, 1, … up to an odd number."""
    kinds = jnp.stack([part[..., odd::2] for part in (waves.real, waves.imag) for odd in (0, 1)])
    entries = jnp.matmul(kinds.reshape(4, -1, kinds.shape[-1]), table, precision=HIGHEST)
    return entries.swapaxes(0, 1).reshape(*waves.shape[:-1], -1)
