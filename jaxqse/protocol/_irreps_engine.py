"""The sum in `paper.likelihood`, from the one element of each irrep matrix that it needs."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxqse._core._cache import cached
from jaxqse._core._errors import InputError
from jaxqse._core._memory import require_memory
from jaxqse.irreps._diagrams import dimension
from jaxqse.irreps._elements import spin_mixture, spin_sum
from jaxqse.probe._probe import Probe, unit_coefficients
from jaxqse.probe._split import Split

MAX_L = 300
MAX_N = 5000
MAX_D = 256


def overlap(
    probe: Probe, W: Complex[Array, "*batch d d"]
) -> tuple[Complex[Array, "*batch"], Float[Array, "*batch"]]:
    """Σ_i f_i √dim(γ_i) <Γ_i|q_γi(W)|Γ_i> for W = V†U, as (mantissa, log_scale)."""
    d, L, N = split = probe.split
    if L > MAX_L or N > MAX_N or d > MAX_D:
        raise InputError(
            f"engine 'irreps' takes L ≤ {MAX_L}, N ≤ {MAX_N} and d ≤ {MAX_D}, but the probe has "
            f"L = {L:,}, N = {N:,} and d = {d:,}; use engine 'jacobi'"
        )
    _check_cancellation(split, W.dtype)
    count = math.prod(W.shape[:-2])
    require_memory(
        count * (3 * d * d + 2 * L + 16) * W.dtype.itemsize,
        f"engine 'irreps' on {count:,} pairs of unitaries",
        "pass fewer at a time",
    )
    return _overlap(probe, W)


def _check_cancellation(split: Split, dtype: np.dtype) -> None:
    """Refuse a probe whose sum would keep under 40 % of the digits: 6 in float64, 3 in float32.

    An overlap near 1 is a sum of terms as large as √dim in Fourier's series, and of about
    2^L C(L+d−2, L) in Wigner's. The better series is used.
    """
    d, L, N = split
    lost = math.log10(min(math.isqrt(dimension(split.shapes[0])), 2**L * math.comb(L + d - 2, L)))
    digits = -math.log10(jnp.finfo(dtype).eps)
    if lost > 0.6 * digits:
        raise InputError(
            f"engine 'irreps' would lose about {lost:.0f} of its {digits:.0f} digits to "
            f"cancellation at d = {d}, L = {L}, N = {N:,}; use engine 'jacobi'"
        )


@jax.jit
def _overlap(probe: Probe, W: Array) -> tuple[Array, Array]:
    # The L + 1 shapes differ only in constant tables, so one small program serves them all.
    mixtures, log_root = _mixtures(probe.split)
    f = unit_coefficients(probe, W.real.dtype)
    amounts = jnp.matmul(f, mixtures.astype(f.dtype), precision="highest")
    mantissa, log_scale = spin_sum(probe.N - probe.L, probe.L, amounts, W)
    return mantissa, log_scale + log_root


@cached
def _mixtures(split: Split) -> tuple[np.ndarray, float]:
    """Each Γ_i's mixture of spins times √dim(γ_i), over a common scale; and that scale's log."""
    L, shapes = split.L, split.shapes
    dims = [dimension(shape) for shape in shapes]
    table, largest = np.zeros((L + 1, L + 1)), max(dims)
    for row, shape, dim in zip(table, shapes, dims, strict=True):
        mixture = spin_mixture(shape, L)
        row[: len(mixture)] = mixture * math.sqrt(dim / largest)
    return table, math.log(largest) / 2
