"""q_λ(U) by recursion over U(1) ⊂ … ⊂ U(d).

A unitary on k axes is (B ⊕ 1) · O · P, with B on k − 1 axes, O a chain of real rotations and P
diagonal. So q_λ = (⊕_μ q_μ(B)) · q_λ(O) · q_λ(P). The real q_λ(O) needs no sum, as each of its
entries is a product of one entry of each rotation's blocks. That leaves one product of small
blocks with a real matrix at each level, and a phase for each column.
"""

import math
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from jaxqse._core._errors import LimitError
from jaxqse._core._memory import require_memory
from jaxqse.irreps._diagrams import Shape, dimension, reduced
from jaxqse.irreps._givens import factorise, renormalise, unit_power
from jaxqse.irreps._kernels import HIGHEST, constants, take
from jaxqse.irreps._level_tables import Chain, Level, Products, Rotations, levels
from jaxqse.irreps._spins import MAX_SPIN_DIMENSION, spin_matrices

# Entries of q made at a time: on a CPU few enough to stay in cache, elsewhere enough to fill the
# device while the working memory stays bounded.
CPU_CHUNK_ENTRIES = 2**15
CHUNK_ENTRIES = 2**23
MAX_D = 64  # each level of the recursion is compiled separately


def require_matrices(shape: Shape, count: int, dtype: Any, remedy: str) -> None:
    """Refuse `count` matrices that would not fit in memory with their tables, or not compile."""
    d, dim = len(shape), dimension(shape)
    if d > MAX_D and dim > 1:
        raise LimitError(f"irrep matrices are limited to d ≤ {MAX_D}, got d = {d}; {remedy}")
    tables_and_work = 80 + 10 * d  # bytes for each entry, as measured
    require_memory(
        dim**2 * (count * np.dtype(dtype).itemsize + tables_and_work),
        f"making {count:,} of the matrices of shape {shape}, of dimension {dim:,},",
        remedy,
    )


def matrix_values(
    U: Complex[Array, "*batch d d"], *, shape: Shape, entries: int = CHUNK_ENTRIES
) -> Complex[Array, "*batch n n"]:
    """q_λ(U), for a U that is not being differentiated, in chunks of about `entries` entries."""
    d, dim, batch = len(shape), dimension(shape), U.shape[:-2]
    count = math.prod(batch)
    if d == 2 and 1 < dim <= MAX_SPIN_DIMENSION and count:
        return spin_matrices(shape, U.reshape(count, d, d)).reshape(*batch, dim, dim)
    phases, turns = jax.vmap(factorise)(U.reshape(count, d, d))
    scale = unit_power(phases.prod(axis=(1, 2)), shape[-1])
    if dim == 1 or count == 0:
        return jnp.broadcast_to(scale[:, None, None], (count, dim, dim)).reshape(*batch, dim, dim)

    exponents = np.arange(shape[0] - shape[-1] + 1)
    factors = (*(unit_power(z[..., None], exponents) for z in (phases, turns)), scale)
    tables = constants(levels(reduced(shape)), U.real.dtype)
    steps = -(-count // max(1, entries // dim**2))
    if steps == 1:
        return _ascend(tables, *factors).reshape(*batch, dim, dim)
    size = -(-count // steps)

    def fill(step: Array, q: Array) -> Array:
        # The last chunk is moved back to fit, so that one compiled body serves any batch.
        chunk = (jax.lax.dynamic_slice_in_dim(x, step * size, size) for x in factors)
        return jax.lax.dynamic_update_slice_in_dim(q, _ascend(tables, *chunk), step * size, 0)

    q = jax.lax.fori_loop(0, steps, fill, jnp.empty((count, dim, dim), U.dtype))
    return q.reshape(*batch, dim, dim)


def _ascend(tables: tuple[Level, ...], phases: Array, turns: Array, scale: Array) -> Array:
    """A batch of matrices, from the powers 0…λ_1 of their phases and turns."""
    count = len(scale)
    first = scale[:, None] * phases[:, 0, 0, ::-1]
    q = jnp.stack([first.real, first.imag], axis=2)[..., None]
    # Every factor C_k still to come has its own chain O. They grow together, along axis 0.
    chains = None
    for k, level in enumerate(tables, start=1):
        turn = turns[:, k:, k - 1].swapaxes(0, 1).reshape(-1, turns.shape[-1])
        blocks = [_rotation_blocks(group, turn) for group in level.rotations]
        rotations = jnp.concatenate([jnp.zeros((len(turn), 1), blocks[0].dtype), *blocks], axis=1)
        now = rotations[:count], None if chains is None else chains[:count]
        parts = [_product(group, q, _chain(group.chain, *now)) for group in level.products]
        q = jnp.concatenate(parts, axis=1)

        # Ending on a division keeps XLA from redoing this product for every line.
        columns = (take(phases[:, k, j], level.weights[j], 1) for j in range(k + 1))
        phase = renormalise(reduce(jnp.multiply, columns))
        if level.chain is not None:
            cos, sin = (take(x, level.owner, 1)[:, :, None] for x in (phase.real, phase.imag))
            q = take(q, level.order, 1)
            q = q * cos + q[:, :, ::-1] * sin * np.array([[-1], [1]], q.dtype)
            later = rotations[count:], None if chains is None else chains[count:]
            chains = _chain(level.chain, *later).reshape(len(turn) - count, -1)
    return take(jax.lax.complex(q[:, :, 0], q[:, :, 1]), level.order, 1) * phase


def _rotation_blocks(group: Rotations, turn: Array) -> Array:
    waves = take(turn, jnp.abs(group.frequencies), 1)[:, :, None]
    cos, sin = waves.real, waves.imag * jnp.sign(group.frequencies)[:, None]
    left = group.vectors * (cos - group.parities[..., None] * sin)
    blocks = jnp.einsum("ngaj,gbj->gnab", left, group.vectors, precision=HIGHEST)
    return blocks.swapaxes(0, 1).reshape(len(turn), -1)


def _chain(chain: Chain, rotations: Array, lower: Array | None) -> Array:
    """q_λ(R O)[(μ, ν, a), (μ', b)] = D_ν(θ)[μ, μ'] · q_μ'(O)[(ν, a), b]."""
    entries = take(rotations, chain.rotation, 1)
    return entries if lower is None else entries * take(lower, chain.lower, 1)


def _product(group: Products, q: Array, right: Array) -> Array:
    """The blocks of q times the real `right`, as (batch, lines, real or imaginary, width)."""
    count, pairs, size, width = right.shape
    left = take(q[..., :size], group.lines, 1).reshape(count, pairs, 2 * size, size)
    product = left * right if size == 1 else jnp.matmul(left, right, precision=HIGHEST)
    return product.reshape(count, -1, 2, width)
