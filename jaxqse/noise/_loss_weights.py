"""How many sites depolarizing noise replaces in a conclusive run, and the chance of such a run.

On M symmetric sites, the channel ρ ↦ aρ + b tr(ρ) I traces out r of them and adds r back, with the
weight C(M+d−1, r) a^(M−r) b^r. For a qudit a = 1 − p and b = p/d. A block has m = d − 1 qudits, and
j of them depolarized add (p/d)^j (1−p)^(m−j) to a + b, and j/m of that to b.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqse._core._checks import is_traced
from jaxqse.probe._split import Split

_EXACT_POWERS = 2  # derivatives up to this order are exact at the strengths 0 and 1


class Losses(NamedTuple):
    """The laws of r for the blocks and for the qudits, and log Pr[conclusive]."""

    blocks: Any
    singles: Any
    log_conclusive: Any


def losses(split: Split, p: Any, negligible: float) -> Losses:
    """Where p's value is known, each law ends where its weights fall below `negligible`."""
    xp: Any = jnp if is_traced(p) else np
    d, L, N = split
    p = xp.asarray(p)
    singles, log_total = _law(xp, d, N, 1 - p, p / d)
    blocks = xp.ones(1, p.dtype)
    if L:
        terms, log_scale = _terms(xp, np.zeros(d), 1 - p, p / d)
        b = (terms * np.linspace(0, 1, d, dtype=p.dtype)).sum()
        a = (terms * np.linspace(1, 0, d, dtype=p.dtype)).sum()
        blocks, log_blocks = _law(xp, d, L, a, b)
        log_total = log_total + log_blocks + L * log_scale
    if (known := known_value(p)) is None:
        return Losses(blocks, singles, log_total)
    values = (blocks, singles) if xp is np else losses(split, known, negligible)[:2]
    spare = 0 if xp is np else _EXACT_POWERS
    ends = [np.flatnonzero(law > negligible)[-1] + 1 + spare for law in values]
    return Losses(blocks[: ends[0]], singles[: ends[1]], log_total)


def known_value(p: Any) -> float | None:
    """The value of p if it has one, as under `grad`. Under `jit` or `vmap` it has none."""
    value = p.to_concrete_value() if is_traced(p) else p
    return None if value is None else float(value)


def _law(xp: Any, d: int, sites: int, a: Any, b: Any) -> tuple[Any, Any]:
    r = np.arange(1, sites + 1)
    terms, log_scale = _terms(xp, np.append(0, np.log((sites + d - r) / r).cumsum()), a, b)
    return terms / terms.sum(), xp.log(terms.sum()) + log_scale


def _terms(xp: Any, log_counts: np.ndarray, a: Any, b: Any) -> tuple[Any, Any]:
    """The count_r · a^(M−r) b^r for r = 0…M, over a common scale; and the scale's logarithm.

    The lowest powers stay out of the logarithms, so that a or b may be 0.
    """
    r, dtype = np.arange(len(log_counts)), a.dtype
    logs, full, factors = log_counts.astype(dtype), log_counts.astype(dtype), 1
    for base, power in [(a, r[::-1]), (b, r)]:
        log_base = xp.log(xp.maximum(base, np.finfo(dtype).tiny ** 0.25))
        low = np.minimum(power, _EXACT_POWERS)
        logs = logs + (power - low).astype(dtype) * log_base
        full = full + power.astype(dtype) * log_base
        factors = factors * xp.stack([base**k for k in range(_EXACT_POWERS + 1)])[low]
    log_scale = full.max() if xp is np else jax.lax.stop_gradient(full.max())
    return factors * xp.exp(logs - log_scale), log_scale
