"""The law of the error on conclusive runs, under depolarizing noise.

Sector (p, q) of the noisy state is measured like a clean probe of dimension d + p + q, on the split
(L − q, N − p). So the density of s is a sum over sectors of quadratic forms in clean wavefunctions.
"""

from collections import deque
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqse._core._checks import is_traced
from jaxqse._core._memory import require_memory
from jaxqse._core._progress import progress
from jaxqse.network._bond_basis import coupling
from jaxqse.noise._channel import as_channel, depolarizing_strength
from jaxqse.noise._density_law import basis_values, law_of_density
from jaxqse.noise._loss_weights import Losses, known_value, losses
from jaxqse.noise._performance import noisy_performance
from jaxqse.noise._sectors import noisy_diagonals, sectors_within
from jaxqse.probe import _law
from jaxqse.probe._law import ErrorDistribution
from jaxqse.probe._probe import Probe, check_probe
from jaxqse.probe._split import Split

MAX_WORK = 1e11  # entries of the sectors' matrices, summed over the steps: a few minutes
_NEGLIGIBLE = 1e-14  # the share of conclusive runs that each truncation may leave out
_CHUNK_ENTRIES = 2**19  # of the diagonals that are worked on at once
_WORTH_COMPILING = 1e8  # the work that NumPy does in the time that XLA takes to compile
_REMEDY = "use fewer queries a run (see plan), or noisy_performance for the two means alone"

_recent: deque[tuple[tuple[Any, ...], ErrorDistribution]] = deque(maxlen=4)
_compiled_diagonals = jax.jit(noisy_diagonals, static_argnums=(0, 1))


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
    f = np.asarray(probe.coefficients)
    label = (probe.split, p, f.tobytes(), jax.dtypes.canonicalize_dtype(f.dtype))
    for known, law in tuple(_recent):
        if known == label and not law.probe.coefficients.is_deleted():
            return law
    with jax.core.eval_context():  # concrete under a caller's jit too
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
    split, traced = probe.split, is_traced(probe, p)
    require_memory(200 * (split.N + split.L), f"noise on {split.queries:,} queries", _REMEDY)
    lost = losses(split, p, _NEGLIGIBLE)
    most = _most_replaced(lost, p)
    labels = sectors_within(split, most)
    sectors = [
        Split(split.d + p + q, *sorted((split.L - q, split.N - p))) for p, q in labels.tolist()
    ]
    work = _checked_work(split, p, len(sectors), len(lost.blocks) + len(lost.singles), traced)

    xp: Any = jnp if traced else np
    dtype = probe.coefficients.dtype if traced else np.float64
    f = xp.asarray(probe.coefficients, dtype)
    a = (coupling(split).astype(dtype) * f[:, None]).sum(0) / xp.linalg.norm(f)
    laws = [xp.asarray(law, dtype) for law in lost[:2]]
    if traced:
        X = _compiled_diagonals(split, most, a, *laws, np.arange(split.L + 1))
    else:
        X = np.concatenate(list(_chunks(split, most, a, laws, len(sectors), work)), axis=-1)
        kept = np.flatnonzero(X[:, :, 0].sum(1) > _NEGLIGIBLE / 100)
        sectors, X = [sectors[j] for j in kept], [X[j] for j in kept]
    density = partial(_traced_density if traced else _density, sectors, X)
    conclusive = xp.exp(lost.log_conclusive)
    return law_of_density(
        probe, sectors, density, conclusive=xp.where(conclusive > 1, 1, conclusive)
    )


def _most_replaced(lost: Losses, p: Any) -> int:
    """The most sites, of both kinds together, that a conclusive run has a real chance to lose."""
    if is_traced(p):
        return len(lost.blocks) + len(lost.singles) - 2
    return int(np.flatnonzero(np.convolve(lost.blocks, lost.singles) > _NEGLIGIBLE)[-1])


def _checked_work(split: Split, p: Any, sectors: int, steps: int, traced: bool) -> float:
    what, remedy = f"the noisy law at d = {split.d}, n = {split.queries:,}", _REMEDY
    if known_value(p) is None:  # every number of lost sites must then be allowed for
        remedy = f"keep the strength out of jit and vmap (grad alone is fine), {remedy}"
    entries = sectors * (split.L + 1) ** 2
    copies = 2 * steps + 8 + 2000 / (split.L + 1) if traced else 2 + 8 / sectors
    require_memory(8 * entries * copies, what, remedy)
    if (work := 2.0 * steps * entries) > MAX_WORK:
        raise ValueError(
            f"{what} needs {work:.0e} steps, past the limit of {MAX_WORK:.0e}; {remedy}"
        )
    return work


def _chunks(
    split: Split, most: int, a: np.ndarray, laws: list[np.ndarray], sectors: int, work: float
) -> Iterator[np.ndarray]:
    """The concrete network, a few diagonals at a time, in float64."""
    compiled = work > _WORTH_COMPILING and jax.dtypes.canonicalize_dtype(float) == np.float64
    network = _compiled_diagonals if compiled else noisy_diagonals
    width = min(max(_CHUNK_ENTRIES // (sectors * len(a)), 1), len(a))
    with progress("the noisy state", len(a)) as advance:
        for start in range(0, len(a), width):
            yield np.asarray(network(split, most, a, *laws, np.arange(start, start + width)))
            advance(width)


def _matrix(X: Any, size: int) -> Any:
    """ρ[k, k′] from its diagonals."""
    k = np.arange(size)
    return X[..., np.minimum(k, k[:, None]), np.abs(k - k[:, None])]


def _density(sectors: list[Split], X: list[np.ndarray], s: np.ndarray) -> np.ndarray:
    total = np.zeros_like(s)
    with progress("the noisy law", len(sectors)) as advance:
        for sector, diagonals in zip(sectors, X, strict=True):
            c, rows = coupling(sector), basis_values(sector, s)
            total += (rows * (c @ _matrix(diagonals, len(c)) @ c.T @ rows)).sum(0)
            advance()
    return np.maximum(total, 0)


def _traced_density(sectors: list[Split], X: jax.Array, s: np.ndarray) -> jax.Array:
    size = X.shape[1]
    waves = np.zeros((len(sectors), size, len(s)), X.dtype)
    for wave, sector in zip(waves, sectors, strict=True):
        wave[: sector.L + 1] = coupling(sector).T @ basis_values(sector, s)
    return (waves * jnp.matmul(_matrix(X, size), waves, precision="highest")).sum((0, 1))
