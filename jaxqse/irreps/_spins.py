"""q_λ(U) for U(2): Wigner's real matrix D(θ), with a phase for each row and column."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from jaxqse._core._cache import cached
from jaxqse.irreps._diagrams import Shape
from jaxqse.irreps._givens import unit, unit_power
from jaxqse.irreps._kernels import HIGHEST, constants, in_place, take
from jaxqse.irreps._rotations import fourier_series


def spin_matrices(
    shape: Shape, U: Complex[Array, "batch 2 2"], chunk: int
) -> Complex[Array, "batch dim dim"]:
    """q_λ(U), from U = diag(p, 1) · [[cos θ, −sin θ], [sin θ, cos θ]] · diag(left, right).

    The matrices are made `chunk` at a time.
    """
    dim = shape[0] - shape[1] + 1
    by_parity, cosines, sines, order = constants(_tables(dim), U.real.dtype)
    determinant = U[:, 0, 0] * U[:, 1, 1] - U[:, 0, 1] * U[:, 1, 0]
    turn = jax.lax.complex(abs(U[:, 1, 1]), abs(U[:, 1, 0]))
    determinant, turn, left, right = unit(jnp.stack([determinant, turn, *U[:, 1].T]))
    p = determinant * (left * right).conj()
    rows, columns, waves = _powers(jnp.stack([p, right * left.conj(), turn]), dim)
    scale = unit_power(determinant, shape[1]) * unit_power(left, dim - 1)

    def matrices(rows: Array, columns: Array, waves: Array) -> Array:
        waves = waves.T[:, :, None]
        terms = cosines[:, :, None] * waves.real + sines[:, :, None] * waves.imag
        D = jnp.matmul(by_parity, terms.reshape(2, len(waves), -1), precision=HIGHEST)
        samples = np.arange(len(rows), dtype=np.int32)[:, None]
        D = take(D.reshape(-1, dim), order * len(rows) + samples)
        phase = rows[:, :, None] * columns[:, None, :]
        return jax.lax.complex(D * phase.real, D * phase.imag)

    factors = rows[:, ::-1] * scale[:, None], columns, waves[:, (dim - 1) % 2 :: 2]
    return in_place(matrices, factors, chunk)


def _powers(z: Array, count: int) -> Array:
    """z⁰ to z^(count−1) along a new last axis, each one product of a giant and a baby step."""
    stride = math.isqrt(count - 1) + 1
    steps = unit_power(z[..., None, None], np.arange(stride) * np.array([[stride], [1]]))
    return (steps[..., 0, :, None] * steps[..., 1, None, :]).reshape(*z.shape, -1)[..., :count]


@cached
def _tables(dim: int) -> tuple[np.ndarray, ...]:
    """D's Fourier series as two products, one for its even rows and one for its odd rows.

    Row a of parity p is Σ_j V_aj (cosines[p, j] cos w_jθ + sines[p, j] sin w_jθ). Returns V's rows
    by parity, those two tables, and where each row of D then lies.
    """
    odd, _, V = fourier_series((dim - 1, 0), ())
    half = (dim + 1) // 2
    order = odd * half + np.arange(dim) // 2
    by_parity = np.zeros((2 * half, V.shape[1]))
    by_parity[order] = V
    even_part, odd_part = V.T * (1 - odd), V.T * odd
    cosines, sines = np.stack([even_part, odd_part]), np.stack([odd_part, -even_part])
    return by_parity.reshape(2, half, -1), cosines, sines, order
