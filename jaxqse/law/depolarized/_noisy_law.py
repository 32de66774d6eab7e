"""The law of the error on conclusive runs, under depolarizing noise.

Sector (p, q) of the noisy state is measured like a clean probe of dimension d + p + q, on the split
(L − q, N − p). So the density of s is a sum over sectors of quadratic forms in clean wavefunctions.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqse._core._errors import InputError, LimitError
from jaxqse._core._memory import require_memory
from jaxqse._core._progress import progress
from jaxqse.law.depolarized._sectors import (
    NEGLIGIBLE,
    Factors,
    noisy_factors,
    noisy_matrices,
    sector_count,
    sector_split,
    sectors_within,
)
from jaxqse.law.table._angle_grid import Panels, Samples, check_memory, panels
from jaxqse.network._exchanges import (
    exchange_slopes,
    exchanges,
    of_traced_strength,
    traced_exchanges,
)
from jaxqse.probe._basis import basis_values
from jaxqse.probe._split import Split
from jaxqse.probe._wavefunction import wavefunction

MAX_WORK = 1e12  # estimated operations: a few minutes
_POINTS = 10  # of the grid of s, for each irrep
_LONG_SERIES = 100  # from this L, one compiled series a column beats a matrix of all the terms
_UNKNOWN_EXCHANGES = 100  # the largest p and q that the grid of a traced strength allows for
_LONGEST_CONVOLUTION = 10**7  # a few milliseconds
_SECTOR_OVERHEAD = 3e5  # the operations that NumPy could do in the time of one sector's step
_REMEDY = "use fewer queries a run (see plan), or noisy_performance for the two means alone"


def concrete_samples(split: Split, f: Any, p: float, negligible: float = NEGLIGIBLE) -> Samples:
    """The density for concrete coefficients and strength."""
    _check_size(split)
    lost = exchanges(split, p, negligible)
    state = _checked_factors(split, f, lost.blocks, lost.qudits, negligible)
    sectors = [sector_split(split, *label) for label in state]
    return _sampled(sectors, partial(_density, split, state), lost.conclusive)


def density_at(split: Split, f: Any, p: float, s: np.ndarray) -> np.ndarray:
    """The density at these s, times the chance of a conclusive run."""
    _check_size(split)
    lost = exchanges(split, p, NEGLIGIBLE)
    return lost.conclusive * _density(split, _checked_factors(split, f, *lost[:2]), s)


def _sampled(
    sectors: list[Split], density: Callable[[np.ndarray], Any], conclusive: Any
) -> Samples:
    """Sample a density that is a sum of squared series on these splits."""
    start, width, number = panels(*sectors)
    grid = Panels(start, width / 2, 2 * number)  # a square turns twice as fast as its root
    check_memory(grid, "the noisy law")
    values = density(np.sin(grid.angles().ravel()) ** 2)
    return Samples(grid, values.reshape(grid.number, -1), power=1, conclusive=conclusive)


def _check_size(split: Split) -> None:
    _check_work(split, _POINTS * (split.L + 1.0) ** 2)  # that of one column, known at once
    require_memory(100 * (split.N + split.L), f"noise on {split.queries:,} queries", _REMEDY)


def _checked_factors(
    split: Split,
    f: np.ndarray,
    blocks: np.ndarray,
    qudits: np.ndarray,
    negligible: float = NEGLIGIBLE,
) -> Factors:
    most, size = _most_exchanged(blocks, qudits), split.L + 1
    # A sector has been measured to keep fewer than `most` columns.
    count, columns = sector_count(split, most), min(most + 1, size)
    entries, steps = count * size * columns, 2 * (len(blocks) + len(qudits))
    network = steps * (4.0 * entries * columns + _SECTOR_OVERHEAD * count)
    _check_work(split, network + entries * _POINTS * size)
    require_memory(2 * steps * entries, _what(split), _REMEDY)
    f = np.asarray(f, np.float64)
    return noisy_factors(split, f / np.linalg.norm(f), blocks, qudits, negligible)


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


def traced_strength_samples(split: Split, f: Any, p: Any) -> Samples:
    """The density is linear in each law of exchanges, so its slope is a sum of like densities."""
    _check_size(split)
    f = np.array(f)  # the callbacks outlive the probe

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
        return values.astype(f.dtype)

    p_ends, q_ends = ((0, min(sites, _UNKNOWN_EXCHANGES)) for sites in (split.N, split.L))
    corners = [sector_split(split, p, q) for p in p_ends for q in q_ends]
    conclusive = traced_exchanges(split, p, (1, 1)).conclusive
    return _sampled(corners, traced_density, conclusive)


def traced_probe_samples(split: Split, f: jax.Array, p: Any) -> Samples:
    """The density for traced coefficients. The strength is a float, or is traced too."""
    _check_size(split)
    size, varies, remedy = split.L + 1, not isinstance(p, float), _REMEDY
    value = p.to_concrete_value() if varies else p
    if value is None:  # under jit or vmap, so any number of sites may be exchanged
        lengths, most = (split.L + 1, split.N + 1), split.L + split.N
        remedy = f"close over the probe or the channel, or {remedy}"
    else:
        lost = exchanges(split, float(value), NEGLIGIBLE)
        spare = int(varies)  # a weight that is negligible can have a slope that is not
        lengths = (min(len(lost.blocks) + spare, size), min(len(lost.qudits) + spare, split.N + 1))
        most = _most_exchanged(lost.blocks, lost.qudits) + spare
    per_sector = size * (size * (2 * sum(lengths) + 30) + 12 * sum(lengths) + 6000)
    require_memory(8 * sector_count(split, most) * per_sector, _what(split), remedy)
    labels = sectors_within(split, most)
    if varies:
        lost = traced_exchanges(split, p, lengths)
    rho = noisy_matrices(split, labels, f / jnp.linalg.norm(f), lost)
    sectors = [sector_split(split, *label) for label in labels.tolist()]
    return _sampled(sectors, partial(_traced_density, sectors, rho), lost.conclusive)


def _traced_density(sectors: list[Split], rho: jax.Array, s: np.ndarray) -> jax.Array:
    waves = np.zeros((*rho.shape[:2], len(s)), rho.dtype)
    for wave, sector in zip(waves, sectors, strict=True):
        wave[: sector.L + 1] = basis_values(sector, s)
    return (jnp.matmul(rho, waves, precision="highest") * waves).sum((0, 1))


def _most_exchanged(blocks: np.ndarray, qudits: np.ndarray) -> int:
    """The most sites, of both kinds together, that a conclusive run has a real chance to lose."""
    if len(blocks) * len(qudits) > _LONGEST_CONVOLUTION:
        return len(blocks) + len(qudits) - 2
    return int(np.flatnonzero(np.convolve(blocks, qudits) > NEGLIGIBLE)[-1])


def _what(split: Split) -> str:
    return f"the noisy law at d = {split.d}, n = {split.queries:,}"
