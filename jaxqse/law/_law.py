"""Building the exact law of the protocol's infidelity."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqse._core._checks import is_traced
from jaxqse._core._errors import InputError
from jaxqse._core._memory import require_memory
from jaxqse.law._distribution import ErrorDistribution as ErrorDistribution, beside_probe
from jaxqse.law.asymptotic._wkb import concrete_values
from jaxqse.law.table import _table as _law_table
from jaxqse.law.table._angle_grid import Panels, panels, traced_values
from jaxqse.law.table._peak_tail import peak_tail, window_at
from jaxqse.law.table._table import Table
from jaxqse.probe._probe import Probe, check_probe
from jaxqse.probe._series import wavefunction
from jaxqse.probe._split import Split

_BYTES_PER_PANEL = 30_000
_recent: deque[ErrorDistribution] = deque(maxlen=4)


def error_distribution(probe: Probe) -> ErrorDistribution:
    """The exact law of the infidelity s = 1 − |<estimate|truth>|² of one run, whatever U is.

    A concrete probe's law is built in float64 and remembered, so under `jit` it is best to close
    over the probe. A traced probe's law is rebuilt in every call, in O(L²) time.

    Args:
        probe: One probe. Map over a batch with `jax.vmap`.

    Returns:
        The law, with `pdf`, `cdf`, `sf`, `quantile`, `sample`, `expectation` and `mean`.

    >>> law = qse.error_distribution(qse.Probe.analytic(2, 4))
    >>> print(f"{law.mean():.4f} {law.quantile(0.95):.4f} {law.sf(0.5):.5f}")
    0.1250 0.3317 0.03125
    """
    probe = check_probe(probe)
    split = probe.split
    size = panels(split).number * _BYTES_PER_PANEL
    require_memory(size, f"the law of a probe with L = {probe.L:,}", "use fewer queries")
    if is_traced(probe):
        return _law_of(probe, _traced_table(split, probe.coefficients))
    for law in tuple(_recent):
        if _is_law_of(law, probe):
            return law
    law = _law_of(probe, concrete_table(split, np.asarray(probe.coefficients)))
    _recent.appendleft(law)
    return law


def law_of_density(
    probe: Probe,
    sectors: Sequence[Split],
    density: Callable[[np.ndarray], Any],
    conclusive: Any = None,
) -> ErrorDistribution:
    """The law whose density is a sum of squared series on these splits, as under noise.

    `density` takes one vector of s to NumPy or traced values. Their integral is the probability of
    a conclusive run, unless that is given.
    """
    start, width, number = panels(*sectors)
    grid = Panels(start, width / 2, 2 * number)  # a square turns twice as fast as its root
    require_memory(grid.number * _BYTES_PER_PANEL, "the noisy law", "use fewer queries")
    values = density(np.sin(grid.angles().ravel()) ** 2)
    xp = jnp if is_traced(values) else np
    values = values if xp is jnp else np.asarray(values, np.float64)
    table, mass = _law_table.build(xp, grid, values.reshape(grid.number, -1), power=1)
    return _law_of(probe, table, mass if conclusive is None else conclusive)


def failure_probability(probe: Probe, s: Any) -> Array:
    """`error_distribution(probe).sf(s)` for one s. Near a traced probe's peak it costs O(L)."""
    if is_traced(check_probe(probe)) and not is_traced(s):
        window = window_at(probe.split, float(s))
        if window is not None:
            return peak_tail(window, probe.coefficients)
    return error_distribution(probe).sf(s)


def tail_probability(split: Split, f: np.ndarray, s: float) -> float:
    """Pr[infidelity > s] for these coefficients, in float64 whatever JAX's precision."""
    return float(_law_table.tail(np, concrete_table(split, f), np.array(s), upper=True))


def head_of_law(probe: Probe) -> tuple[ErrorDistribution, float]:
    """The law of s given that it is within a few hundred lobes, and the probability that it is not.

    That costs O(L), where the whole law costs O(L²).
    """
    split = probe.split
    whole = panels(split)
    grid = whole._replace(number=min(whole.number, 8 * math.ceil(probe.d ** (1 / 3) / 25)))
    f = np.asarray(probe.coefficients, np.float64)
    values = wavefunction(split, f / np.linalg.norm(f), np.sin(grid.angles()) ** 2)
    table, mass = _law_table.build(np, grid, values)
    beyond = max(1 - float(mass), 0.0) if grid != whole else 0.0
    return _law_of(probe, table), beyond


def concrete_table(split: Split, f: np.ndarray) -> Table:
    """The float64 table of concrete coefficients."""
    table, mass = _law_table.build(np, panels(split), concrete_values(split, f))
    if not abs(mass - 1) < 1e-5:
        raise InputError(f"float64 cannot resolve the law on {split}: its mass is {mass:.8g}")
    return table


def _is_law_of(law: ErrorDistribution, probe: Probe) -> bool:
    f, known = probe.coefficients, law.probe
    return (
        known.split == probe.split
        and law.conclusive.dtype == jax.dtypes.canonicalize_dtype(f.dtype)
        and not law.conclusive.is_deleted()
        and not known.coefficients.is_deleted()
        and (known.coefficients.committed, known.coefficients.sharding) == (f.committed, f.sharding)
        and (known.coefficients is f or np.array_equal(known.coefficients, f))
    )


def _law_of(probe: Probe, table: Table, conclusive: Any = 1.0) -> ErrorDistribution:
    dtype = jax.dtypes.canonicalize_dtype(probe.coefficients.dtype)
    if is_traced(conclusive):
        return ErrorDistribution(probe, table, conclusive.astype(dtype))
    return ErrorDistribution(probe, table, beside_probe(np.asarray(conclusive, dtype), probe))


@partial(jax.jit, static_argnums=0)
def _traced_table(split: Split, f: Array) -> Table:
    return _law_table.build(jnp, panels(split), traced_values(split, f))[0]
