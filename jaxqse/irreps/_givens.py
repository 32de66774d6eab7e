"""A unitary as a product of diagonal phases and real rotations of neighbouring axes.

The factors are not smooth in U where an entry vanishes. Nothing here is ever differentiated.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex


def unit(z: Array) -> Array:
    """z / |z|, and 1 where z is too small to have a phase."""
    size = jnp.abs(z)
    sound = size > jnp.finfo(size.dtype).tiny ** 0.5
    size = jnp.where(sound, size, 1)
    return jax.lax.complex(jnp.where(sound, z.real, 1) / size, jnp.where(sound, z.imag, 0) / size)


def renormalise(z: Array) -> Array:
    """z / |z| for |z| near 1, which needs none of the slow care that `unit` takes."""
    size = jnp.sqrt(z.real**2 + z.imag**2)
    return jax.lax.complex(z.real / size, z.imag / size)


def unit_power(z: Array, exponents: np.ndarray | int) -> Array:
    """z ** exponents for |z| = 1, broadcast, by repeated squaring.

    This is faster than sines and cosines, and in float32 more accurate than exp(i n arg z).
    """
    size = np.abs(exponents)
    # In real arithmetic, which XLA vectorises.
    x, y = z.real, jnp.where(np.less(exponents, 0), -z.imag, z.imag)
    real, imaginary = jnp.ones_like(y), jnp.zeros_like(y)
    for bit in range(int(np.max(size)).bit_length()):
        used = (size >> bit) % 2 == 1
        a, b = jnp.where(used, x, 1), jnp.where(used, y, 0)
        real, imaginary = real * a - imaginary * b, real * b + imaginary * a
        x, y = x * x - y * y, 2 * x * y
        if bit % 8 == 7:  # squaring doubles the error in |z|
            z = renormalise(jax.lax.complex(x, y))
            x, y = z.real, z.imag
    return renormalise(jax.lax.complex(real, imaginary))


def factorise(U: Complex[Array, "d d"]) -> tuple[Complex[Array, "d d"], Complex[Array, "d d-1"]]:
    """The phases p and the turns e^(iθ) of U = C_0 C_1 … C_(d−1), where

        C_k = R_(k−1)(θ[k, k−1]) … R_1(θ[k, 1]) R_0(θ[k, 0]) diag(p[k])

    acts on axes 0…k, and R_j(θ) = [[cos θ, −sin θ], [sin θ, cos θ]] on axes j and j+1, with
    0 ≤ θ ≤ π/2. The unused entries, p[k, k+1:] and e^(iθ)[k, k:], are 1.
    """
    d = U.shape[-1]
    axes = jnp.arange(d)

    def rotate(left: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        right, turn = step
        return turn.imag * left + turn.real * right, turn.real * left - turn.imag * right

    def clear_row(columns: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        row = jnp.where(axes <= k, columns[:, k], 0)
        phases, sizes = unit(row), jnp.abs(row)
        turns = unit(jax.lax.complex(sizes[1:], jnp.sqrt(jnp.cumsum(sizes**2))[:-1]))
        turns = jnp.where(axes[1:] <= k, turns, 1)
        columns = columns * phases.conj()[:, None]
        last, others = jax.lax.scan(rotate, columns[0], (columns[1:], turns))
        return jnp.concatenate([others, last[None]]), (phases, turns)

    return jax.lax.scan(clear_row, U.T, axes, reverse=True)[1]
