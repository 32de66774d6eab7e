"""How many blocks and qudits depolarizing noise exchanges in a conclusive run (NumPy float64).

On the symmetric states of M sites, ρ ↦ aρ + b tr(ρ) I at each site traces out r of them and adds r
back, with weight C(M+d−1, r) a^(M−r) b^r. A single qudit has a = 1 − p and b = p/d. A block with j
of its m = d − 1 qudits depolarized adds (p/d)^j (1−p)^(m−j) to a + b, and j/m of that to b.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp, xlog1py, xlogy

from jaxqse._core._errors import InputError
from jaxqse.probe._split import Split

NEGLIGIBLE = 1e-20
_INSIDE = (1e-100, 1 - 1e-13)  # derivatives at 0 and 1 are the limits from these strengths


class Exchanges(NamedTuple):
    """The laws of r for the blocks and for the qudits, and the chance of a conclusive run."""

    blocks: Any
    qudits: Any
    conclusive: Any


def exchanges(split: Split, p: float, negligible: float = NEGLIGIBLE) -> Exchanges:
    """The exchanges at strength p. Each law ends where it becomes negligible."""
    (blocks, log_blocks, _), (qudits, log_qudits, _) = _halves(split, p)
    return Exchanges(
        _trimmed(blocks, negligible),
        _trimmed(qudits, negligible),
        min(np.exp(log_blocks + log_qudits), 1.0),
    )


def exchange_slopes(split: Split, p: float, negligible: float = NEGLIGIBLE) -> Exchanges:
    """The derivatives of `exchanges` in p."""
    slopes, log_conclusive, rate = [], 0.0, 0.0
    for weights, log_total, scores in _halves(split, float(np.clip(p, *_INSIDE))):
        mean_score = weights @ scores
        slopes.append(_trimmed(weights * (scores - mean_score), negligible))
        log_conclusive, rate = log_conclusive + log_total, rate + mean_score
    return Exchanges(slopes[0], slopes[1], np.exp(log_conclusive) * rate)


def traced_exchanges(split: Split, p: Any, lengths: tuple[int, int]) -> Exchanges:
    """`exchanges` for a traced p, with the two laws cut or padded to these lengths."""

    def packed(function: Callable[[Split, float], Exchanges], p: float) -> np.ndarray:
        *laws, conclusive = function(split, p)
        fitted = [np.pad(law, (0, size))[:size] for law, size in zip(laws, lengths, strict=True)]
        return np.concatenate([*fitted, [conclusive]])

    value, slope = partial(packed, exchanges), partial(packed, exchange_slopes)
    entries = of_traced_strength(value, slope, (sum(lengths) + 1,), p)
    return Exchanges(entries[: lengths[0]], entries[lengths[0] : -1], entries[-1])


def most_exchanged(split: Split, p: float) -> tuple[int, int]:
    """Bounds on the lengths of the two laws, found without building them."""
    d, L, N = split
    # The number lost is about binomial, and ten standard deviations hold all that is kept.
    blocks, qudits = (
        min(sites, int(mean + 10 * mean**0.5) + 30)
        for sites, mean in [(L, (L + d) * min(p * (d - 1), 1)), (N, (N + d) * p)]
    )
    return blocks, qudits


def of_traced_strength(
    value: Callable[[float], Any], slope: Callable[[float], Any], shape: tuple[int, ...], p: Any
) -> jax.Array:
    """The array value(p) for a traced p, with the derivative slope(p).

    The strength decides how many exchanges matter, and so the arrays' shapes, which a compiled
    program cannot let a value do. Both functions therefore run on the host, in float64.
    """
    p = jnp.asarray(p, float)

    def on_host(function: Callable[[float], Any], p: jax.Array) -> jax.Array:
        def call(strength: Any) -> np.ndarray:
            if not 0 <= float(strength) <= 1:
                raise InputError(f"strength must lie in [0, 1]; got {float(strength)}")
            return np.asarray(function(float(strength)), p.dtype)

        result = jax.ShapeDtypeStruct(shape, p.dtype)
        return jax.pure_callback(call, result, p, vmap_method="sequential")

    values = jax.custom_jvp(lambda p: on_host(value, p))
    slopes = jax.custom_jvp(lambda p: on_host(slope, p))
    values.defjvp(lambda primals, tangents: (values(*primals), slopes(*primals) * tangents[0]))
    slopes.defjvp(_refuse_second_derivative)
    return values(p)


def _refuse_second_derivative(primals: Any, tangents: Any) -> Any:
    raise InputError(
        "Channel.depolarizing gives only a first derivative in its strength; for a second, pass "
        "noisy_performance the operators network.depolarizing(d, p)"
    )


def _halves(split: Split, p: float) -> list[tuple[np.ndarray, float, np.ndarray]]:
    """For the blocks, then the qudits: the law of r, the logarithm of the weights' sum, and the
    derivative in p of each weight's logarithm, which is finite only for 0 < p < 1.
    """
    d, L, N = split
    j = np.arange(d if L else 2)  # without blocks d can be vast, and their a and b go unused
    halves = []
    with np.errstate(all="ignore"):
        terms = xlogy(j, p / d) + xlog1py(d - 1 - j, -p)
        term_rates = j / np.float64(p) - (d - 1 - j) / np.float64(1 - p)
        parts = terms + np.log([1 - j / (d - 1), j / (d - 1)])
        block_logs = logsumexp(parts, axis=1)
        block_rates = np.exp(parts - block_logs[:, None]) @ term_rates
        qudit_logs, qudit_rates = (np.log1p(-p), np.log(p / d)), 1 / np.array([p - 1, p])
        for sites, (log_a, log_b), (rate_a, rate_b) in [
            (L, block_logs, block_rates),
            (N, qudit_logs, qudit_rates),
        ]:
            r = np.arange(sites + 1)
            logs = np.append(0, np.log((sites + d - r[1:]) / r[1:]).cumsum())
            logs[:-1] += (sites - r[:-1]) * log_a
            logs[1:] += r[1:] * log_b
            weights = np.exp(logs - (total := logsumexp(logs)))
            halves.append((weights / weights.sum(), total, (sites - r) * rate_a + r * rate_b))
    return halves


def _trimmed(weights: np.ndarray, negligible: float) -> np.ndarray:
    sizes = np.abs(weights)
    return weights[: np.flatnonzero(sizes > negligible * sizes.max()).max(initial=0) + 1]
