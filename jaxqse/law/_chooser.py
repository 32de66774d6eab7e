"""The law of the infidelity s: every way to it, and the only place that chooses one.

Six routes give the whole law. Each returns `Samples` of it on a grid, and these become the
`Table` behind an `ErrorDistribution`. Errors are relative unless they are of the CDF.

    Route        When                                          Time        Error
    series       a concrete probe, up to L = 500,000           L²          1e-9
    WKB          one with a `Kind`, from L = 8,192             L           1e-9; 1e-7 of a far lobe
                 (2,048 in `law_for_search`)
    traced       a traced probe, up to L = 500,000             L² a call   that of its dtype
    stacked      a probe of a `ProbeStack`, without noise      L² a call   that of its dtype
    depolarized  any probe, under noise that may be traced     L² a sector 1e-10 of the CDF
    head         `head_of_law`: the first few hundred lobes    L           1e-9

Three answer a narrower question, and need no table.

    peak         `failure_probability` of a traced probe, for  L           1e-8, however small
                 an s near the peak
    lobes        `law_for_batches` without noise: quantiles    constant    1e-5 of the CDF
                 of many probes from one kernel
    planned      `log_success`: a planned probe's Pr[s ≤ ε²]   constant    1e-8 of Pr[s > ε²]

A concrete law is built on the host in float64, whatever JAX's precision, and its table is cached.
The code for noise is imported where it is used, as it loads the network, the irreps and SciPy.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxqse._core._content import cached_by_content
from jaxqse._core._errors import InputError
from jaxqse._core._placement import stored
from jaxqse._core._tracing import is_traced
from jaxqse.channels._channel import Channel, as_channel, depolarizing_strength
from jaxqse.law._distribution import ErrorDistribution
from jaxqse.law._sampling import InverseCDF
from jaxqse.law.asymptotic._best_success import log_success as log_success
from jaxqse.law.asymptotic._lobes import Lobes, law_equation, lobe_quantiles, trace_lobes
from jaxqse.law.asymptotic._wkb import wkb_samples
from jaxqse.law.table._angle_grid import (
    MAX_GENERAL_L as MAX_GENERAL_L,
    Samples,
    check_memory,
    panels,
    series_samples,
    stacked_samples,
    traced_samples,
)
from jaxqse.law.table._peak_tail import peak_tail, window_at
from jaxqse.law.table._table import Table, build, tail
from jaxqse.probe._kind import OPTIMAL, Kind
from jaxqse.probe._probe import Probe, ProbeStack, check_member, kind_of, member, probe_of
from jaxqse.probe._split import Split, check_split

WKB_FROM = 8192  # below this L, the series is quick enough everywhere, and keeps more digits
_SEARCH_WKB_FROM = 2048  # a search builds dozens of laws, and needs few digits
SEARCH_NEGLIGIBLE = 1e-9  # likewise, the share of noisy runs that a truncation may leave out


def error_distribution(probe: Probe, noise: Any = None) -> ErrorDistribution:
    """The exact law of the infidelity s = 1 − |<estimate|truth>|² of one run, whatever U is.

    A concrete probe's law is built in float64 and remembered, so under `jit` it is best to close
    over the probe. A traced probe's law is rebuilt in every call.

    Args:
        probe: The probe, or under `jax.vmap` one of a `Probe.stack`.
        noise: A depolarizing `Channel` that follows every query, or anything that makes one.

    Returns:
        The law of s on conclusive runs. Its `conclusive` is their probability, 1 without noise.

    >>> law = qse.error_distribution(qse.Probe.analytic(2, 4))
    >>> print(f"{law.mean():.4f} {law.quantile(0.95):.4f} {law.sf(0.5):.5f}")
    0.1250 0.3317 0.03125
    >>> law = qse.error_distribution(qse.Probe.analytic(2, 4), qse.Channel.depolarizing(2, 0.1))
    >>> print(f"{law.conclusive:.3f} {law.mean():.4f}")
    0.905 0.1449
    """
    p = _strength(check_member(probe, noisy=noise is not None), noise)
    if isinstance(probe, ProbeStack):
        return _law(probe, _stacked_table(probe))
    return _law(probe, *(_traced_law if is_traced(probe, p) else _concrete_law)(probe, p))


def depolarized_likelihood(probe: Probe, p: float, s: np.ndarray) -> np.ndarray:
    """The likelihood at a few s in (0, 1), times the chance of a conclusive run. In NumPy."""
    from jaxqse.law.depolarized import _noisy_law as noisy

    density = noisy.density_at(probe.split, np.asarray(probe.coefficients), p, s)
    return density / ((probe.d - 1) * s ** (probe.d - 2))


def mean_infidelity(probe: Probe, noise: Any = None) -> Any:
    """The mean of s on conclusive runs, from the closed form, which is far quicker than the law."""
    if _strength(probe, noise) is None:
        return probe.infidelity()
    from jaxqse.network._performance import noisy_performance

    return noisy_performance(probe, noise).infidelity


def head_of_law(probe: Probe) -> tuple[ErrorDistribution, float]:
    """The law of s given that it is within a few hundred lobes, and the chance that it is not."""
    whole = panels(probe.split)
    grid = whole._replace(number=min(whole.number, 8 * math.ceil(probe.d ** (1 / 3) / 25)))
    table, mass = build(series_samples(probe.split, probe.coefficients, grid))
    beyond = max(1 - float(mass), 0.0) if grid != whole else 0.0
    return _law(probe, table), beyond


def law_for_search(probe: Probe, p: float = 0.0) -> ErrorDistribution:
    """The whole law of a concrete probe that is tried once: to fewer digits, and not remembered."""
    if not p:
        return _law(probe, _clean_table(probe, _SEARCH_WKB_FROM))
    from jaxqse.law.depolarized import _noisy_law as noisy

    samples = noisy.concrete_samples(probe.split, probe.coefficients, p, SEARCH_NEGLIGIBLE)
    return _law(probe, *_conclusive_law(samples))


def failure_probability(probe: Probe, s: Any) -> Array:
    """`error_distribution(probe).sf(s)` for one s, and sooner if `gains_from_concrete` s."""
    traced = isinstance(check_member(probe), Probe) and is_traced(probe) and not is_traced(s)
    if traced and (window := window_at(probe.split, float(s))) is not None:
        return peak_tail(window, probe.coefficients)
    return error_distribution(probe).sf(s)


def gains_from_concrete(split: Split, s: float) -> bool:
    """Whether a traced probe's `failure_probability` is quicker if this s is not traced too."""
    return window_at(split, s) is not None


def failure_of_kind(split: Split, kind: Kind, s: float) -> float:
    """Pr[infidelity > s] in float64, which a `Probe` may not be. A search tries each split once."""
    return float(tail(host_table(split, kind.coefficients(split), kind), np.array(s), upper=True))


def law_for_batches(
    split: Split, kind: Kind | Probe, noise: Channel | None
) -> tuple[np.ndarray, Callable[[list[np.ndarray]], list[Lobes]] | None]:
    """The law of a split's analytic or optimal probe, or of another, for drawing from many at once.

    It is an array whose shape does not depend on the split, so one kernel serves a grid. That is
    an `InverseCDF`, or else comes with the function that makes those of a list of such arrays.
    """
    if noise is not None or isinstance(kind, Probe):
        return np.asarray(_law_of(split, kind, noise).knots), None
    return law_equation(check_split(*split), kind == OPTIMAL), trace_lobes


def law_with_quantiles(
    split: Split, kind: Kind | Probe, noise: Channel | None, exponentials: np.ndarray
) -> tuple[InverseCDF, np.ndarray]:
    """`law_for_batches` once prepared, and the s with Pr[infidelity > s] = exp(−exponentials)."""
    law, prepare = law_for_batches(split, kind, noise)
    if prepare:
        (lobes,) = prepare([law])
        return lobes, lobe_quantiles(lobes, np.exp(-exponentials))
    return law, np.asarray(_law_of(split, kind, noise).quantile(-np.expm1(-exponentials)))


def _law_of(split: Split, kind: Kind | Probe, noise: Channel | None) -> ErrorDistribution:
    return error_distribution(kind if isinstance(kind, Probe) else probe_of(split, kind), noise)


def host_table(
    split: Split, f: np.ndarray, kind: Kind | None = None, wkb_from: int | None = None
) -> Table:
    """The float64 table of concrete coefficients without noise."""
    samples = wkb_samples(split, kind) if kind and (wkb_from or WKB_FROM) <= split.L else None
    table, mass = build(samples or series_samples(split, f))
    if not abs(mass - 1) < 1e-5:
        raise InputError(f"float64 cannot resolve the law on {split}: its mass is {mass:.8g}")
    return table


def _law(probe: Probe, table: Table, conclusive: Any = 1.0) -> ErrorDistribution:
    return ErrorDistribution(probe, table, stored(conclusive, probe.coefficients))


def _strength(probe: Probe, noise: Any) -> Any:
    """The depolarizing strength, or None if it is known to be 0."""
    channel = None if noise is None else as_channel("noise", noise, probe.d)
    p = depolarizing_strength(channel, "the law of the error")
    return None if isinstance(p, float) and p == 0 else p


@cached_by_content
def _concrete_law(probe: Probe, p: float | None) -> tuple[Table, float]:
    if p is not None:
        from jaxqse.law.depolarized import _noisy_law as noisy

        return _conclusive_law(noisy.concrete_samples(probe.split, probe.coefficients, p))
    return _clean_table(probe, WKB_FROM), 1.0


def _clean_table(probe: Probe, wkb_from: int) -> Table:
    check_memory(panels(probe.split), f"the law of a probe with L = {probe.L:,}")
    kind = kind_of(probe) if wkb_from <= probe.L else None
    return host_table(probe.split, np.asarray(probe.coefficients), kind, wkb_from)


def _traced_law(probe: Probe, p: Any) -> tuple[Table, Any]:
    split, f = probe.split, probe.coefficients
    if p is not None:
        from jaxqse.law.depolarized import _noisy_law as noisy

        route = noisy.traced_probe_samples if is_traced(f) else noisy.traced_strength_samples
        return _conclusive_law(route(split, f, p))
    check_memory(panels(split), f"the law of a probe with L = {probe.L:,}")
    return _traced_table(split, f), 1.0


def _conclusive_law(samples: Samples) -> tuple[Table, Any]:
    return build(samples)[0], samples.conclusive


@partial(jax.jit, static_argnums=0)
def _traced_table(split: Split, f: Array) -> Table:
    return build(traced_samples(split, f))[0]


@jax.jit
def _stacked_table(probe: ProbeStack) -> Table:
    return build(stacked_samples(probe.splits, *member(probe)))[0]
