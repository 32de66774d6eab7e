"""q_λ(U) v without the matrix: the phases and rotations of U, applied one after another.

The dense blocks of a rotation can be nearly as large as q itself, so a rotation is summed here as
a Chebyshev series in its sparse generator. Memory is then O(dim).
"""

import math
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex
from scipy import sparse
from scipy.fft import next_fast_len

from jaxqse._core import _anp as anp
from jaxqse._core._cache import cached
from jaxqse._core._devices import on_cpu
from jaxqse.irreps._diagrams import Shape, dimension, reduced
from jaxqse.irreps._generators import raising
from jaxqse.irreps._kernels import by_rows, constants, factorise, renormalise, unit_power
from jaxqse.irreps._patterns import pattern_weights


def apply_bytes(shape: Shape, count: int, itemsize: int) -> int:
    """About how much memory `apply_values` needs for `count` vectors, tables included."""
    d, dim, spread = len(shape), dimension(shape), shape[0] - shape[-1]
    return 100 * d * d * dim + count * itemsize * (6 * dim + (d * d + 16) * spread)


def apply_values(
    U: Complex[Array, "*batch d d"], vector: Complex[Array, "*batch n"], *, shape: Shape
) -> Complex[Array, "*batch n"]:
    """q_λ(U) v, for inputs that are not being differentiated."""
    d, count, spread = len(shape), math.prod(U.shape[:-2]), shape[0] - shape[-1]
    if count == 0:
        return vector
    phases, turns = jax.vmap(factorise, out_axes=-1)(U.reshape(count, d, d))
    # The batch comes last, so that each gather moves whole rows.
    v = vector.reshape(count, -1).T * unit_power(phases.prod(axis=(0, 1)), shape[-1])
    if spread == 0:
        return v.T.reshape(vector.shape)
    weights, columns, values = constants(_tables(reduced(shape)), U.real.dtype)
    angles = jnp.angle(turns)

    def phased(k: Any, v: Array) -> Array:
        powers = unit_power(phases[k][:, None], np.arange(spread + 1)[:, None])
        return v * renormalise(jax.vmap(anp.take)(powers, weights).prod(axis=0))

    def rotate(v: Array, place: Any) -> tuple[Array, None]:
        k, j = place  # factor k is its phases, and then its rotations j < k
        v = _rotate(columns[j], values[j], spread, angles[k, j], v)
        return jnp.where(j == k - 1, phased(k - 1, v), v), None

    places = np.array([(k, j) for k in range(d - 1, 0, -1) for j in range(k)], np.int32)
    return jax.lax.scan(rotate, phased(d - 1, v), places)[0].T.reshape(vector.shape)


@cached
def _tables(shape: Shape) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weights, and each K_j = E_(j+1,j) − E_(j,j+1) by rows, times 2 / `_radius`."""
    steps = [raising(shape, j) for j in range(len(shape) - 1)]
    K = sparse.vstack([E.T - E for E in steps]).tocoo()
    tables = by_rows(K.shape[0], K.row, K.col, K.data)
    columns, values = (np.stack(np.hsplit(table, len(steps))) for table in tables)
    return pattern_weights(shape).T, columns, values * 2 / _radius(shape[0])


def _radius(spread: int) -> float:
    # The spectrum of K reaches ±i·spread. Rounding grows fastest at the interval's ends.
    return 1.02 * spread


def _terms(x: Any) -> Any:
    """An order past which the Bessel function J_k(x) is below 1e-17."""
    return x + 12 * x ** (1 / 3) + 8


def _rotate(columns: Array, values: Array, spread: int, angle: Array, v: Array) -> Array:
    """exp(θK) v = (J_0(rθ) P_0 + 2 Σ J_k(rθ) P_k) v, with P_(k+1) = (2K/r) P_k + P_(k−1)."""
    x = _radius(spread) * angle
    most = math.ceil(_terms(_radius(spread) * math.pi / 2))
    size = next_fast_len(2 * most + 4)
    circle = np.sin(2 * np.pi * np.arange(size) / size).astype(x.dtype)
    bessel = jnp.fft.fft(jnp.exp(1j * x[:, None] * circle)).real.T / size

    def generator(u: Array) -> Array:
        terms = zip(columns, values, strict=True)
        return reduce(
            jnp.add, (anp.take(u, column) * value[:, None, None] for column, value in terms)
        )

    def add_two_terms(step: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        # Two at a time, so that each polynomial keeps its own buffer.
        even, odd, total = state
        even += generator(odd)
        odd += generator(even)
        return even, odd, total + 2 * (bessel[2 * step] * even + bessel[2 * step + 1] * odd)

    even = jnp.stack([v.real, v.imag], axis=1)
    odd = generator(even) / 2
    state = even, odd, bessel[0] * even + 2 * bessel[1] * odd
    # Further terms add nothing, so an accelerator takes them all rather than wait for the host.
    pairs = (_terms(x.max()) / 2).astype(int) if on_cpu() else most // 2
    total = jax.lax.fori_loop(1, pairs + 1, add_two_terms, state)[2]
    return jax.lax.complex(total[:, 0], total[:, 1])
