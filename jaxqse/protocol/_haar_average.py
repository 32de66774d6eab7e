"""Monte Carlo integrals of the likelihood over Haar-random outcomes."""

import warnings
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxqse._core._arithmetic import abs2
from jaxqse._core._checks import integer, random_key
from jaxqse._core._errors import InputError
from jaxqse._core._memory import require_memory
from jaxqse._core._placement import together
from jaxqse._core._tracing import repr_of_values, unless_traced
from jaxqse.inputs._arrays import as_unitary
from jaxqse.irreps._haar import draw_haar
from jaxqse.probe._probe import Probe, check_probe
from jaxqse.protocol._likelihood import check_engine, log_likelihood

MAX_SAMPLES = 2**31 - 1
CHUNK_ENTRIES = 2**19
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
    key: Array, probe: Probe, U: Any, samples: int, engine: str = "jacobi"
) -> HaarAverage:
    """Average the likelihood w of Haar-random outcomes V, in chunks of bounded memory.

    With s = 1 − |<d|V†U|d>|² and one (d, d) unitary U, the result holds

        normalisation = Σw / samples          whose exact value is 1
        infidelity = Σws / Σw                 whose exact value is `probe.infidelity()`
        effective_samples = (Σw)² / Σw²

    and the standard errors of the first two. The likelihood narrows as the queries grow, so this
    is a check for small probes; `estimate_state` samples exactly at any size. It warns if there
    are under 100 effective samples, or if the normalisation is over 5 standard errors from 1.
    Under a JAX transformation it cannot warn: read those fields.

    Args:
        key: A JAX random key.
        probe: The probe.
        U: One (d, d) unitary, or a circuit.
        samples: The number of outcomes to draw.
        engine: "jacobi", "irreps" or "network", as for `likelihood`.

    Returns:
        The two averages, their standard errors and the effective sample size.

    >>> probe = qse.Probe.analytic(2, 4)
    >>> average = qse.haar_average(jax.random.key(0), probe, np.eye(2), 20_000)
    >>> bool(abs(average.infidelity - probe.infidelity()) < 4 * average.infidelity_error)
    True
    """
    key, engine, U = random_key(key), check_engine(engine), as_unitary("U", U)
    samples, d = integer("samples", samples, 2, MAX_SAMPLES), U.shape[-1]
    check_probe(probe, d)
    if U.ndim != 2:
        raise InputError(f"U must be one unitary, got shape {U.shape}; map over it with jax.vmap")
    require_memory(6 * U.size * U.dtype.itemsize, f"drawing outcomes at d = {d:,}", "reduce d")
    key, probe, U = together(key, probe, U)
    average = _average(key, probe, U, samples, engine)
    _warn_if_untrustworthy(average)
    return average


@partial(jax.jit, static_argnums=(3, 4))
def _average(key: Array, probe: Probe, U: Array, samples: int, engine: str) -> HaarAverage:
    chunks = -(-samples // max(1, CHUNK_ENTRIES // (probe.d**2 + probe.L + 16)))
    size = -(-samples // chunks)

    @jax.checkpoint  # so that memory stays bounded under `grad` too
    def chunk_sums(index: Array) -> tuple[Array, Array, Array]:
        V = draw_haar(jax.random.fold_in(key, index), probe.d, (size,), U.dtype)
        wanted = jnp.arange(size) < samples - index * size
        log_w = jnp.where(wanted, log_likelihood(probe, U, V, engine), -jnp.inf)
        z = (V[..., -1].conj() * U[:, -1]).sum(-1)
        s = 1 - abs2(z)
        # Each chunk is scaled by its largest weight, as all of them can be far below 1e-308.
        shift = jax.lax.stop_gradient(jnp.maximum(log_w.max(), jnp.finfo(s.dtype).min / 4))
        w = jnp.exp(log_w - shift)
        return (
            shift,
            jnp.stack([w, w * s]).sum(-1),
            jnp.stack([w**2, w**2 * s, (w * s) ** 2]).sum(-1),
        )

    shifts, linear, quadratic = jax.lax.map(chunk_sums, jnp.arange(chunks))
    scales = jnp.exp(shifts - shifts.max())[:, None]
    w, ws = (scales * linear).sum(0)
    ww, wws, wwss = (scales**2 * quadratic).sum(0)

    unit, mean = jnp.exp(shifts.max()) / samples, ws / w
    spread = jnp.maximum(ww - w**2 / samples, 0) * (samples / (samples - 1))
    # The delta method for a ratio: its variance is Σ w² (s − mean)² / (Σw)².
    residual = jnp.maximum(wwss - 2 * mean * wws + mean**2 * ww, 0)
    return HaarAverage(
        unit * w, unit * jnp.sqrt(spread), mean, jnp.sqrt(residual) / w, w**2 / ww, samples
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
