"""Monte Carlo integrals of the likelihood over Haar-random outcomes.

They sample the integral that `paper.mean_fidelity` gives in closed form.
"""

import warnings
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxqse._core._arithmetic import log_density_of, safe_sqrt
from jaxqse._core._checks import integer, random_key
from jaxqse._core._devices import block_size
from jaxqse._core._errors import InputError, InputTypeError, LimitError
from jaxqse._core._memory import require_memory
from jaxqse._core._placement import together
from jaxqse._core._tracing import repr_of_values, unless_traced
from jaxqse._core._unitaries import draw_around, reflection
from jaxqse.inputs._arrays import as_unitary
from jaxqse.probe._coefficients import closed_form_infidelity
from jaxqse.probe._focus import draw_normals, squeezed
from jaxqse.probe._probe import Probe, check_probe
from jaxqse.protocol._likelihood import check_engine, engine_overlap

MAX_SAMPLES = 2**31 - 1
_CPU_BLOCK_BYTES = 2**22
_LEAST_ROUNDINGS = 30  # in a typical trace distance; rounding then adds a thousandth to the mean
LEAST_EFFECTIVE_SAMPLES = 100
MOST_STANDARD_ERRORS = 5


class HaarAverage(eqx.Module):
    """What `haar_average` found. Each `_error` is one standard error."""

    normalisation: Float[Array, ""]
    normalisation_error: Float[Array, ""]
    infidelity: Float[Array, ""]
    infidelity_error: Float[Array, ""]
    effective_samples: Float[Array, ""]
    samples: int = eqx.field(static=True)

    @repr_of_values
    def __repr__(self) -> str:
        if self.infidelity.ndim:
            return eqx.tree_pformat(self)
        return (
            f"HaarAverage(normalisation={self.normalisation:.5g} ± {self.normalisation_error:.2g}, "
            f"infidelity={self.infidelity:.5g} ± {self.infidelity_error:.2g}, "
            f"effective_samples={self.effective_samples:.0f}, samples={self.samples})"
        )


def haar_average(
    key: Array, probe: Probe, U: Any, samples: int, engine: str = "jacobi", focus: bool = True
) -> HaarAverage:
    """Integrate the likelihood over the Haar measure by sampling, in blocks of bounded memory.

    The likelihood narrows as the queries grow, until no Haar-random outcome V hits its peak. So
    the samples are squeezed towards the true state, over a range of widths. A sample's weight w is
    its likelihood over the exact density of such samples. With s = 1 − |<d|V†U|d>|², the result
    holds

        normalisation = Σw / samples          whose exact value is 1
        infidelity = Σws / Σw                 whose exact value is `probe.infidelity()`
        effective_samples = (Σw)² / Σw²

    and the standard errors of the first two. It warns if there are under 100 effective samples, or
    if the normalisation is over 5 standard errors from 1. Under a JAX transformation it cannot
    warn: read those fields.

    Args:
        key: A JAX random key. It gives the same estimates on every engine and device.
        probe: The probe.
        U: One (d, d) unitary, or a circuit.
        samples: The number of outcomes to draw.
        engine: "jacobi", "irreps" or "network", as for `likelihood`.
        focus: False draws plain Haar samples, which serve only small probes.

    Returns:
        The two averages, their standard errors and the effective sample size.

    >>> probe = qse.Probe.analytic(4, 200)
    >>> average = qse.haar_average(jax.random.key(0), probe, np.eye(4), 50_000)
    >>> print(f"{average.infidelity:.4f} {probe.infidelity():.4f}")
    0.0021 0.0021
    """
    key, engine, U = random_key(key), check_engine(engine), as_unitary("U", U)
    samples = integer("samples", samples, 2, MAX_SAMPLES)
    check_probe(probe, U.shape[-1])
    if U.ndim != 2:
        raise InputError(f"U must be one unitary, got shape {U.shape}; map over it with jax.vmap")
    if not isinstance(focus, bool):
        raise InputTypeError(f"focus must be True or False, got {focus!r}")
    average = _average(*together(key, probe, U), samples, engine, focus)
    _warn_if_untrustworthy(average)
    return average


def log_weights(
    key: Array, probe: Probe, U: Array, normals: Array, engine: str, focus: bool = True
) -> tuple[Array, Array]:
    """Each sample's log w, and its s. For engine "jacobi", U may be just its last column.

    The key fills in the rest of each outcome V, on which no likelihood depends.
    """
    if closed_form_infidelity(probe.split) < (_LEAST_ROUNDINGS * jnp.finfo(U.dtype).eps) ** 2:
        raise LimitError(
            f"this probe's error is too near the rounding of a {U.dtype} outcome to be sampled; "
            "turn on jax_enable_x64, and give U in double precision"
        )
    states, s, log_density = squeezed(normals.astype(U.real.dtype), probe.split, focus)
    states = reflection(U[:, -1])(states)
    V = states[..., None] if engine == "jacobi" else draw_around(key, states)
    return log_density_of(*engine_overlap(probe, U, V, engine)) - log_density, s


def sample_bytes(d: int, engine: str, dtype: Any) -> int:
    """The working memory of one sample, apart from its engine's."""
    return (3 * d * (1 if engine == "jacobi" else d) + 8) * np.dtype(dtype).itemsize


@partial(jax.jit, static_argnums=(3, 4, 5))
def _average(
    key: Array, probe: Probe, U: Array, samples: int, engine: str, focus: bool
) -> HaarAverage:
    each = sample_bytes(probe.d, engine, U.dtype)
    require_memory(each, f"drawing outcomes at d = {probe.d:,}", "reduce d")
    size = block_size(samples, each, _CPU_BLOCK_BYTES)

    def block_sums(first: Array) -> tuple[Array, Array, Array]:
        numbers = first + jnp.arange(size, dtype=first.dtype)
        normals = draw_normals(key, numbers, probe.d, U.real.dtype)
        log_w, s = log_weights(key, probe, U, normals, engine, focus)
        log_w = jnp.where(numbers < samples, log_w, -jnp.inf)
        # Each block is scaled by its largest weight, as all of them can be far below 1e-308.
        shift = jax.lax.stop_gradient(jnp.maximum(log_w.max(), jnp.finfo(s.dtype).min / 4))
        w = jnp.exp(log_w - shift)
        return (
            shift,
            jnp.stack([x.sum() for x in (w, w * s)]),
            jnp.stack([x.sum() for x in (w**2, w**2 * s, (w * s) ** 2)]),
        )

    firsts = np.arange(0, samples, size, dtype=np.uint32)
    if len(firsts) > 1:  # so that memory stays bounded under `grad` too
        block_sums = jax.checkpoint(block_sums, prevent_cse=False)
    shifts, linear, quadratic = jax.lax.map(block_sums, firsts)
    scales = jnp.exp(shifts - shifts.max())[:, None]
    w, ws = (scales * linear).sum(0)
    ww, wws, wwss = (scales**2 * quadratic).sum(0)

    unit, mean = jnp.exp(shifts.max()) / samples, ws / w
    spread = (ww - w**2 / samples) * (samples / (samples - 1))
    # The delta method for a ratio: its variance is Σ w² (s − mean)² / (Σw)².
    residual = wwss - 2 * mean * wws + mean**2 * ww
    return HaarAverage(
        unit * w, unit * safe_sqrt(spread), mean, safe_sqrt(residual) / w, w**2 / ww, samples
    )


@unless_traced
def _warn_if_untrustworthy(average: HaarAverage) -> None:
    miss = abs(float(average.normalisation) - 1)
    if not float(average.effective_samples) >= LEAST_EFFECTIVE_SAMPLES:
        reason = f"the effective sample size is {average.effective_samples:.3g}"
    elif miss > MOST_STANDARD_ERRORS * float(average.normalisation_error):
        reason = f"the normalisation is {average.normalisation:.3g}, so the peak was missed"
    else:
        return
    warnings.warn(
        f"{reason} after {average.samples:,} samples: neither the averages nor their errors can be "
        "trusted; draw more samples, or use estimate_state, which samples exactly",
        stacklevel=4,
    )
