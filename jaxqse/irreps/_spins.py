"""q_λ(U) for small irreps of U(2), where the recursion's overheads would be most of the time.

Up to a phase for each row and column, q_λ is Wigner's real matrix D(θ). Each entry of D is a short
Fourier series in θ, so one product with a constant table gives D for a whole batch.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from jaxqse._core._cache import cached
from jaxqse.irreps._diagrams import Shape
from jaxqse.irreps._givens import unit, unit_power
from jaxqse.irreps._kernels import HIGHEST, constants, take
from jaxqse.irreps._level_tables import levels

MAX_SPIN_DIMENSION = 65  # the table has dim³/4 entries, and past this it leaves the cache


def spin_matrices(shape: Shape, U: Complex[Array, "batch 2 2"]) -> Complex[Array, "batch dim dim"]:
    """q_λ(U), from U = diag(p, 1) · [[cos θ, −sin θ], [sin θ, cos θ]] · diag(left, right)."""
    dim = shape[0] - shape[1] + 1
    frequencies, *tables = _fourier_table(dim)
    table, entry, sign = constants(tables, U.real.dtype)
    determinant = U[:, 0, 0] * U[:, 1, 1] - U[:, 0, 1] * U[:, 1, 0]
    turn = jax.lax.complex(abs(U[:, 1, 1]), abs(U[:, 1, 0]))
    determinant, turn, left, right = unit(jnp.stack([determinant, turn, *U[:, 1].T]))
    p = determinant * (left * right).conj()
    rows, columns, waves = _powers(jnp.stack([p, right * left.conj(), turn]), dim)
    scale = unit_power(determinant, shape[1]) * unit_power(left, dim - 1)
    rows = rows[:, ::-1] * scale[:, None]
    waves = take(waves, np.abs(frequencies), 1)
    waves = jnp.where(frequencies < 0, waves.imag, waves.real)
    distinct = jnp.matmul(waves, table, precision=HIGHEST)
    D, phase = take(distinct, entry, 1) * sign, rows[:, :, None] * columns[:, None, :]
    return jax.lax.complex(D * phase.real, D * phase.imag)


def _powers(z: Array, count: int) -> Array:
    """z⁰ to z^(count−1) along a new last axis, each one product of a giant and a baby step."""
    stride = math.isqrt(count - 1) + 1
    steps = unit_power(z[..., None, None], np.arange(stride) * np.array([[stride], [1]]))
    return (steps[..., 0, :, None] * steps[..., 1, None, :]).reshape(*z.shape, -1)[..., :count]


@cached
def _fourier_table(dim: int) -> tuple[np.ndarray, ...]:
    """The w, table, entry and sign of D_ab = sign_ab Σ_j wave_j table[j, entry_ab].

    Wave j is cos w_jθ, or sin |w_j|θ if w_j < 0. Only a quarter of D's entries are distinct:
    transposing D, or reversing both its axes, multiplies D_ab by (−1)^(a−b).
    """
    (V,), (w,), (parity,) = levels((dim - 1, 0))[0].rotations[0]
    a, b = np.indices((dim, dim))
    images = np.stack([a * dim + b, b * dim + a])
    images = np.concatenate([images, dim * dim - 1 - images])
    kept, entry = np.unique(images.min(axis=0), return_inverse=True)
    sign = np.where(np.isin(images.argmin(axis=0), (1, 2)), (-1.0) ** (a - b), 1.0)
    row, column = np.divmod(kept, dim)
    products = (V[row] * V[column]).T
    # The frequencies come in pairs ±w. One of a pair takes both cosines, and the other both sines.
    opposite = products[::-1] * (w != 0)[:, None]
    table = np.where(w[:, None] < 0, parity[row] * (products - opposite), products + opposite)
    return w, table, entry.reshape(dim, dim), sign
