"""The law of the error on conclusive runs, under depolarizing noise.

Sector (p, q) of the noisy state is measured like a clean probe of dimension d + p + q, on the split
(L − q, N − p). So the density of s is a sum over sectors of quadratic forms in clean wavefunctions.
"""

from collections import deque
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqse._core._checks import is_traced
from jaxqse._core._errors import InputError, LimitError
from jaxqse._core._jax_internals import untraced
from jaxqse._core._memory import require_memory
from jaxqse._core._progress import progress
from jaxqse.channels._channel import as_channel, depolarizing_strength
from jaxqse.law import _law
from jaxqse.law._law import ErrorDistribution, law_of_density
from jaxqse.law.depolarized._sectors import (
    NEGLIGIBLE,
    Factors,
    noisy_factors,
    noisy_matrices,
    sector_count,
    sector_split,
    sectors_within,
)
from jaxqse.network._exchanges import (
    exchange_slopes,
    exchanges,
    of_traced_strength,
    traced_exchanges,
)
from jaxqse.network._performance import noisy_performance
from jaxqse.probe._basis import basis_values
from jaxqse.probe._probe import Probe, check_probe
from jaxqse.probe._series import wavefunction
from jaxqse.probe._split import Split

MAX_WORK = 1e12  # estimated operations: a few minutes
_POINTS = 10  # of the grid of s, for each irrep
_LONG_SERIES = 100  # from this L, one compiled series a column beats a matrix of all the terms
_UNKNOWN_EXCHANGES = 100  # the largest p and q that the grid of a traced strength allows for
_LONGEST_CONVOLUTION = 10**7  # a few milliseconds
_SECTOR_OVERHEAD = 3e5  # the operations that NumPy could do in the time of one sector's step
_REMEDY = "use fewer queries a run (see plan), or noisy_performance for the two means alone"

_recent: deque[tuple[tuple[Any, ...], ErrorDistribution]] = deque(maxlen=4)


def error_distribution(probe: Probe, noise: Any = None) -> ErrorDistribution:
    """The exact law of the infidelity s = 1 − |<estimate|truth>|² of one run, whatever U is.

    A concrete probe's law is built in float64 and remembered, so under `jit` it is best to close
    over the probe. A traced probe's law is rebuilt in every call.

    Args:
        probe: The probe.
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
    p = _strength(check_probe(probe), noise)
    if not is_traced(p) and p == 0:
        return _law.error_distribution(probe)
    if is_traced(probe, p):
        return _noisy_law(probe, p)
    f = probe.coefficients
    place = (jax.dtypes.canonicalize_dtype(f.dtype), f.committed, f.sharding)
    label = (probe.split, p, np.asarray(f).tobytes(), place)
    for known, law in tuple(_recent):
        if known == label and not (
            law.probe.coefficients.is_deleted() or law.conclusive.is_deleted()
        ):
            return law
    with untraced():  # concrete under a caller's jit too
        _recent.appendleft((label, law := _noisy_law(probe, p)))
    return law


def mean_infidelity(probe: Probe, noise: Any = None) -> Any:
    """The mean of s on conclusive runs, from the closed form, which is far quicker than the law."""
    p = _strength(probe, noise)
    if not is_traced(p) and p == 0:
        return probe.infidelity()
    return noisy_performance(probe, noise).infidelity


def _strength(probe: Probe, noise: Any) -> Any:
    channel = None if noise is None else as_channel("noise", noise, probe.d)
    return depolarizing_strength(channel, "the law of the error")


def _noisy_law(probe: Probe, p: Any) -> ErrorDistribution:
    split = probe.split
    _check_work(split, _POINTS * (split.L + 1.0) ** 2)  # that of one column, known at once
    require_memory(100 * (split.N + split.L), f"noise on {split.queries:,} queries", _REMEDY)
    if is_traced(probe):
        return _law_of_traced_probe(probe, p)
    f = np.asarray(probe.coefficients, np.float64)
    f = f / np.linalg.norm(f)
    if is_traced(p):
        return _law_of_traced_strength(probe, f, p)
    lost = exchanges(split, p, NEGLIGIBLE)
    state = _checked_factors(split, f, lost.blocks, lost.qudits)
    sectors = [sector_split(split, *label) for label in state]
    return law_of_density(probe, sectors, partial(_density, split, state), lost.conclusive)


def _checked_factors(
    split: Split, f: np.ndarray, blocks: np.ndarray, qudits: np.ndarray
) -> Factors:
    most, size = _most_exchanged(blocks, qudits), split.L + 1
    # A sector has been measured to keep fewer than `most` columns.
    count, columns = sector_count(split, most), min(most + 1, size)
    entries, steps = count * size * columns, 2 * (len(blocks) + len(qudits))
    network = steps * (4.0 * entries * columns + _SECTOR_OVERHEAD * count)
    _check_work(split, network + entries * _POINTS * size)
    require_memory(2 * steps * entries, _what(split), _REMEDY)
    return noisy_factors(split, f, blocks, qudits)


def _check_work(split: Split, work: float) -> None:
    if work > MAX_WORK:
        raise LimitError(
            f"{_what(split)} needs about {work:.0e} operations, past the limit of {MAX_WORK:.0e}; "
            f"{_REMEDY}"
        )


def _density(split: Split, state: Factors, s: np.ndarray) -> np.ndarray:
    total = np.zeros_like(s)
    with progress("the noisy law", sum(F.shape[1] for F in state.values())) as advance:
        for label, F in state.items():
            sector = sector_split(split, *label)
            columns = F[: sector.L + 1].T
            if sector.L < _LONG_SERIES:
                waves = columns @ basis_values(sector, s)
            else:
                waves = (wavefunction(sector, column, s) for column in columns)
            for wave in waves:
                total += wave**2
                advance()
    return total


def _law_of_traced_strength(probe: Probe, f: np.ndarray, p: Any) -> ErrorDistribution:
    """The density is linear in each law of exchanges, so its slope is a sum of like densities."""
    split = probe.split

    def density(s: np.ndarray, blocks: np.ndarray, qudits: np.ndarray) -> np.ndarray:
        if not (mass := blocks.sum() * qudits.sum()):
            return np.zeros_like(s)
        laws = (np.trim_zeros(law, "b") / law.sum() for law in (blocks, qudits))
        state = _checked_factors(split, f, *laws)
        if max(map(max, state)) > _UNKNOWN_EXCHANGES:
            raise InputError(f"{_what(split)} is too noisy for a traced strength; pass a float")
        return mass * _density(split, state, s)

    def value(s: np.ndarray, p: float) -> np.ndarray:
        return density(s, *exchanges(split, p, NEGLIGIBLE)[:2])

    def slope(s: np.ndarray, p: float) -> np.ndarray:
        lost, slopes = exchanges(split, p, NEGLIGIBLE), exchange_slopes(split, p, NEGLIGIBLE)
        total = np.zeros_like(s)
        for sign in (1, -1):  # factors can hold only positive weights
            total += sign * density(s, np.maximum(sign * slopes.blocks, 0), lost.qudits)
            total += sign * density(s, lost.blocks, np.maximum(sign * slopes.qudits, 0))
        return total

    def traced_density(s: np.ndarray) -> jax.Array:
        values = of_traced_strength(partial(value, s), partial(slope, s), s.shape, p)
        return values.astype(probe.coefficients.dtype)

    p_ends, q_ends = ((0, min(sites, _UNKNOWN_EXCHANGES)) for sites in (split.N, split.L))
    corners = [sector_split(split, p, q) for p in p_ends for q in q_ends]
    conclusive = traced_exchanges(split, p, (1, 1)).conclusive
    return law_of_density(probe, corners, traced_density, conclusive)


def _law_of_traced_probe(probe: Probe, p: Any) -> ErrorDistribution:
    split, f, size = probe.split, probe.coefficients, probe.L + 1
    known, remedy = (p.to_concrete_value() if is_traced(p) else p), _REMEDY
    if known is None:  # under jit or vmap, so any number of sites may be exchanged
        lengths, most = (split.L + 1, split.N + 1), split.L + split.N
        remedy = f"close over the probe or the channel, or {remedy}"
    else:
        lost = exchanges(split, float(known), NEGLIGIBLE)
        spare = int(is_traced(p))  # a weight that is negligible can have a slope that is not
        lengths = (min(len(lost.blocks) + spare, size), min(len(lost.qudits) + spare, split.N + 1))
        most = _most_exchanged(lost.blocks, lost.qudits) + spare
    per_sector = size * (size * (2 * sum(lengths) + 30) + 12 * sum(lengths) + 6000)
    require_memory(8 * sector_count(split, most) * per_sector, _what(split), remedy)
    labels = sectors_within(split, most)
    if is_traced(p):
        lost = traced_exchanges(split, p, lengths)
    rho = noisy_matrices(split, labels, f / jnp.linalg.norm(f), lost)
    sectors = [sector_split(split, *label) for label in labels.tolist()]
    return law_of_density(probe, sectors, partial(_traced_density, sectors, rho), lost.conclusive)


def _traced_density(sectors: list[Split], rho: jax.Array, s: np.ndarray) -> jax.Array:
    waves = np.zeros((*rho.shape[:2], len(s)), rho.dtype)
    for wave, sector in zip(waves, sectors, strict=True):
        wave[: sector.L + 1] = basis_values(sector, s)
    return (waves * jnp.matmul(rho, waves, precision="highest")).sum((0, 1))


def _most_exchanged(blocks: np.ndarray, qudits: np.ndarray) -> int:
    """The most sites, of both kinds together, that a conclusive run has a real chance to lose."""
    if len(blocks) * len(qudits) > _LONGEST_CONVOLUTION:
        return len(blocks) + len(qudits) - 2
    return int(np.flatnonzero(np.convolve(blocks, qudits) > NEGLIGIBLE)[-1])


def _what(split: Split) -> str:
    return f"the noisy law at d = {split.d}, n = {split.queries:,}"
