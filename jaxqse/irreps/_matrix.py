"""q_λ(U) by recursion over U(1) ⊂ … ⊂ U(d).

A unitary on k axes is (B ⊕ 1) · O · P, with B on k − 1 axes, O a chain of real rotations and P
diagonal. So q_λ = (⊕_μ q_μ(B)) · q_λ(O) · q_λ(P). The real q_λ(O) needs no sum, as each of its
entries is a product of one entry of each rotation's blocks. That leaves one batched real product
at each level, and a phase for each column. For U(2) it is Wigner's matrix, with a shortcut.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from jaxqse._core import _anp as anp
from jaxqse._core._cache import cached
from jaxqse._core._devices import block_size
from jaxqse._core._errors import LimitError
from jaxqse._core._memory import require_memory
from jaxqse.irreps._diagrams import Shape, dimension, reduced
from jaxqse.irreps._kernels import (
    HIGHEST,
    constants,
    factorise,
    in_place,
    monomials,
    renormalise,
    take_each,
    unit,
    unit_power,
)
from jaxqse.irreps._level_tables import Tables, level_tables
from jaxqse.irreps._rotations import block_entries, fourier_series

# An entry of q takes about this much working memory, and a CPU makes few enough to stay in cache.
_ENTRY_BYTES, _CPU_BLOCK_BYTES = 64, 2**19
MAX_D = 64  # each level of the recursion is compiled separately


def require_matrices(shape: Shape, count: int, dtype: Any, remedy: str) -> None:
    """Refuse `count` matrices that would not fit in memory with their tables, or not compile."""
    d, dim = len(shape), dimension(shape)
    if d > MAX_D and dim > 1:
        raise LimitError(f"irrep matrices are limited to d ≤ {MAX_D}, got d = {d}; {remedy}")
    tables_and_work = 80 + 10 * d  # bytes for each entry, as measured
    factors = dim * min(2 * dim, 40)  # each matrix's blocks and phases, likewise
    require_memory(
        dim**2 * tables_and_work + count * (dim**2 + factors) * np.dtype(dtype).itemsize,
        f"making {count:,} of the matrices of shape {shape}, of dimension {dim:,},",
        remedy,
    )


def matrix_values(U: Complex[Array, "*batch d d"], *, shape: Shape) -> Complex[Array, "*batch n n"]:
    """q_λ(U), for a U that is not being differentiated."""
    d, dim, batch = len(shape), dimension(shape), U.shape[:-2]
    count = math.prod(batch)
    chunk = block_size(count, _ENTRY_BYTES * dim**2, _CPU_BLOCK_BYTES)
    if d == 2 and dim > 1 and count:
        return _spin_matrices(shape, U.reshape(count, d, d), chunk).reshape(*batch, dim, dim)
    phases, turns = jax.vmap(factorise)(U.reshape(count, d, d))
    scale = unit_power(phases.prod(axis=(1, 2)), shape[-1])
    if dim == 1 or count == 0:
        return jnp.broadcast_to(scale[:, None, None], (count, dim, dim)).reshape(*batch, dim, dim)

    # What is small beside q is made for the whole batch, which leaves few operations for a chunk.
    tables = constants(level_tables(reduced(shape)), U.real.dtype)
    exponents = np.arange(2 * tables.levels[0].fourier.shape[1])
    phases, waves = (unit_power(z[..., None], exponents) for z in (phases, turns))
    rotations = [
        block_entries(level.fourier, waves[:, k + 1 :, k]) for k, level in enumerate(tables.levels)
    ]
    weights = [*(level.weights for level in tables.levels), tables.weights]
    columns = [renormalise(monomials(phases[:, k], each)) for k, each in enumerate(weights)]
    columns[-1] *= scale[:, None]
    q = in_place(partial(_ascend, tables), (rotations, columns), chunk)
    return q.reshape(*batch, dim, dim)


def _ascend(tables: Tables, rotations: list[Array], columns: list[Array]) -> Array:
    """A batch of matrices, from each level's blocks of R and the phases of its columns."""
    count = len(columns[0])
    q: Any = None
    chains = None
    for level, blocks, phase in zip(tables.levels, rotations, columns, strict=False):
        # Every factor C_k still to come has its own chain O. They grow together, along axis 1, by
        # q_λ(R O)[(μ, ν, a), (μ', b)] = D_ν(θ)[μ, μ'] · q_μ'(O)[(ν, a), b].
        grown = take_each(blocks, level.rotation, 2)
        if chains is not None:
            grown *= take_each(chains, level.lower, 2)
        right, chains = grown[:, 0], grown[:, 1:].reshape(count, -1, level.rotation.size)
        cos, sin = phase.real[:, :, None, None], phase.imag[:, :, None, None]
        if q is None:  # an irrep of U(1) is just its phase
            q = jnp.concatenate([cos, sin], axis=2) * right[:, :, None]
        else:
            left = take_each(q.reshape(count, -1), level.source, 1) * level.diagonal
            left = left * cos + left[:, :, ::-1] * sin * np.array([-1, 1], q.dtype)[:, None, None]
            left = left.reshape(*left.shape[:2], -1, left.shape[-1])
            q = jnp.matmul(left, right, precision=HIGHEST)
    q = q.reshape(count, -1, q.shape[-1])
    real, imaginary = (take_each(q, rows, 1) for rows in tables.rows)
    return jax.lax.complex(real, imaginary) * columns[-1][:, None]


def _spin_matrices(
    shape: Shape, U: Complex[Array, "batch 2 2"], chunk: int
) -> Complex[Array, "batch dim dim"]:
    """q_λ(U), from U = diag(p, 1) · [[cos θ, −sin θ], [sin θ, cos θ]] · diag(left, right).

    That is Wigner's real D(θ), with a phase for each row and column, made `chunk` at a time.
    """
    dim = shape[0] - shape[1] + 1
    by_parity, cosines, sines, order = constants(_spin_tables(dim), U.real.dtype)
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
        D = anp.take(D.reshape(-1, dim), order * len(rows) + samples)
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
def _spin_tables(dim: int) -> tuple[np.ndarray, ...]:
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
