"""Diagonal entries <Γ|q_λ(W)|Γ> at the pattern Γ whose lower rows all equal one number L.

U(d−1) acts on Γ by det^L, so of the factors of W only the last rotation and the phases matter:

    <Γ|q_λ(W)|Γ> = det(W)^L (z/|z|)^h <Γ|exp(θK)|Γ>,      z = W_dd,  |z| = cos θ,

where h is Γ's last weight less L, and K the generator of that rotation. Under the U(2) of the last
two axes Γ is a mixture of the spins h/2 + q, for q = 0, 1, … Each spin's entry is summed in two
ways. Its Fourier series has a small absolute error. Wigner's sum has a small relative error
where the entry is exponentially small, and cancels badly elsewhere.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from scipy.linalg import eigh_tridiagonal

from jaxqse._core._arithmetic import abs2
from jaxqse._core._cache import cached
from jaxqse.irreps._diagrams import Shape
from jaxqse.irreps._generators import block_raising
from jaxqse.irreps._kernels import HIGHEST


class SpinTables(NamedTuple):
    """<h/2|exp(θK)|h/2> in the spins h/2 + q, one row for each q = 0…Q."""

    fourier: np.ndarray  # the coefficients of cos wθ, for w = 0…h + 2Q
    wigner: np.ndarray  # those of cos^h θ · s^k t^(Q−k), s = sin²θ = 1 − t, over their scales
    log_scales: np.ndarray  # one for each k


def spin_mixture(shape: Shape, L: int) -> np.ndarray:
    """The probabilities with which Γ lies in the spins h/2 + q, for h ≥ 0."""
    d = len(shape)
    rows, E = block_raising(shape, (L,) * (d - 2))
    same_weight = np.flatnonzero(rows.sum(axis=1) == (d - 1) * L)
    # On this weight E Eᵀ is q(q + h + 1) in spin q, and Γ, having the shortest first row, is last.
    E = E[same_weight]
    mixture = np.linalg.eigh((E @ E.T).toarray())[1][-1] ** 2
    least = L - shape[-1] if d == 2 else 0  # for d = 2 the irrep is a single spin
    return np.pad(mixture, (least, 0))


@cached
def spin_tables(h: int, Q: int) -> SpinTables:
    """Both series, for the spins h/2, …, h/2 + Q."""
    fourier = np.zeros((Q + 1, h + 2 * Q + 1))
    wigner = np.zeros((Q + 1, Q + 1), object)
    for q in range(Q + 1):
        # The overlap of weight h with eigenvalue w of E + Eᵀ is, in size, symmetric in h and w.
        n = h + 2 * q
        steps = block_raising((n, 0), ())[1].diagonal(1)
        vector = eigh_tridiagonal(np.zeros(n + 1), steps, select="i", select_range=(q, q))[1]
        np.add.at(fourier[q], np.abs(np.arange(-n, n + 1, 2)), vector[:, 0] ** 2)

        # Multiplying the earlier rows by s + t = 1 keeps all at one degree, in exact integers.
        wigner[:q, 1 : q + 1] = wigner[:q, 1 : q + 1] + wigner[:q, :q]
        wigner[q, : q + 1] = [
            (-1) ** k * math.comb(q, k) * math.comb(q + h, k) for k in range(q + 1)
        ]
    scales = np.abs(wigner).max(axis=0)
    return SpinTables(fourier, (wigner / scales).astype(float), np.array([*map(math.log, scales)]))


def spin_sum(
    h: int, L: int, amounts: Float[Array, " spins"], W: Complex[Array, "*batch d d"]
) -> tuple[Complex[Array, "*batch"], Float[Array, "*batch"]]:
    """Σ_q amounts[q] × (the entry of spin q), as a mantissa and the logarithm of a scale."""
    Q, real = len(amounts) - 1, W.real.dtype
    tables = SpinTables(*(table.astype(real) for table in spin_tables(h, Q)))
    z, s = W[..., -1, -1], abs2(W[..., -1, :-1]).sum(axis=-1)
    norm = abs2(z) + s
    z, s = z / jnp.sqrt(norm), s / norm

    # Within `edge` of an end of [0, 1] only one series is smooth. Elsewhere take the one whose
    # terms are smaller. Each gets a harmless stand-in where it is not used, to keep NaN away.
    edge = 0.25 / ((Q + 1) * (Q + h + 1))
    at_one, at_zero = s < edge, abs2(z) < edge
    polynomial, log_scale, log_bound = _wigner_sum(
        h, tables, amounts, z, jnp.where(at_one, 0.5, s), edge
    )
    small = at_zero | (~at_one & (log_bound < jnp.log(jnp.abs(amounts).sum())))
    series = _fourier_sum(h, tables, amounts, jnp.where(small, 1, z), jnp.where(small, 0, s))

    det = jnp.linalg.det(W)
    phase = jax.lax.integer_pow(det / jnp.sqrt(abs2(det)), L)
    return phase * jnp.where(small, polynomial, series), jnp.where(small, log_scale, 0)


def _fourier_sum(h: int, tables: SpinTables, amounts: Array, z: Array, s: Array) -> Array:
    """(z/|z|)^h Σ a_w cos wθ, by Clenshaw's recurrence in Reinsch's form.

    That form uses 1 − cos θ, which is smooth at θ = 0 where θ is not, and keeps a small s.
    """
    a = jnp.matmul(amounts, tables.fourier, precision=HIGHEST)
    cos = jnp.sqrt(abs2(z))
    versine = s / (1 + cos)

    def step(state: tuple[Array, Array], coefficient: Array) -> tuple[tuple[Array, Array], None]:
        b, difference = state
        difference = difference - 2 * versine * b + coefficient
        return (b + difference, difference), None

    zero = jnp.zeros_like(s)
    (b, difference), _ = jax.lax.scan(step, (zero, zero), a[1:], reverse=True)
    phase = jax.lax.integer_pow(z / cos, h)
    return (a[0] + difference - versine * b) * phase / jnp.sqrt(abs2(phase))


def _wigner_sum(
    h: int, tables: SpinTables, amounts: Array, z: Array, s: Array, edge: float
) -> tuple[Array, Array, Array]:
    """z^h Σ c_k s^k t^(Q−k): a mantissa, its log scale, and the log of the sum of the terms' sizes.

    Constants near t and |z| are taken out as scales. What is left is a polynomial in z and its
    conjugate, and so is smooth at z = 0.
    """
    Q, t = len(amounts) - 1, abs2(z)
    k = np.arange(Q + 1).astype(s.dtype)
    t0 = jax.lax.stop_gradient(jnp.maximum(t, edge))
    logs = tables.log_scales + k * jnp.log(s)[..., None] + (Q - k) * jnp.log(t0)[..., None]
    top = jax.lax.stop_gradient(logs.max(axis=-1))
    sizes = jnp.exp(logs - top[..., None])
    terms = sizes * jnp.matmul(amounts, tables.wigner, precision=HIGHEST)
    bound = (sizes * jnp.matmul(jnp.abs(amounts), np.abs(tables.wigner), precision=HIGHEST)).sum(-1)

    z0 = jax.lax.stop_gradient(jnp.abs(z))
    z0 = jnp.where(z0 > jnp.finfo(s.dtype).tiny ** 0.5, z0, 1)
    log_scale = top + h * jnp.log(z0)
    mantissa = jnp.polyval(jnp.moveaxis(terms, -1, 0), t / t0, unroll=1)
    return mantissa * jax.lax.integer_pow(z / z0, h), log_scale, log_scale + jnp.log(bound)
