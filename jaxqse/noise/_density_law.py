"""An `ErrorDistribution` from any density of s that is built on clean wavefunctions."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqse._core._checks import constant, is_traced
from jaxqse.probe import _law_table
from jaxqse.probe._angle_grid import Panels, panels
from jaxqse.probe._coefficients import infidelity_factors
from jaxqse.probe._law import ErrorDistribution, Reals
from jaxqse.probe._probe import Probe
from jaxqse.probe._sampling import knot_levels
from jaxqse.probe._series import log_weight
from jaxqse.probe._split import Split


class NoisyDistribution(ErrorDistribution):
    """The law of s on conclusive runs, which have the probability `conclusive`."""

    conclusive: Array

    def pdf(self, s: Reals) -> Array:
        xp, x = self._convert("s", s)
        inside = (x >= 0) & (x <= 1)
        x = xp.clip(x, np.finfo(x.dtype).tiny ** 0.5, 1 - np.finfo(x.dtype).epsneg)
        return self._result(inside * _law_table.interpolate(xp, self._table_for(xp), x) ** 2)


def law_of_density(
    probe: Probe, sectors: list[Split], density: Callable[[np.ndarray], Any], conclusive: Any
) -> ErrorDistribution:
    """Tabulate the density on a grid that covers and resolves every sector."""
    grids = [panels(sector) for sector in sectors]
    start, stop = min(g.start for g in grids), max(g.start + g.width * g.number for g in grids)
    number = math.ceil(
        2 * (stop - start) / min(g.width for g in grids)
    )  # a square turns twice as fast
    grid = Panels(start, (stop - start) / number, number)
    values = density(np.sin(grid.angles().ravel()) ** 2).reshape(number, -1)
    xp: Any = jnp if is_traced(values) else np
    table = _law_table.build(
        xp, grid, xp.sqrt(xp.maximum(values, np.finfo(values.dtype).tiny ** 0.5))
    )[0]
    levels = (xp.asarray(x, values.dtype) for x in knot_levels())
    knots = _law_table.invert(xp, table, *levels, halvings=10)
    if xp is np:
        knots, conclusive = (
            constant(np.asarray(x).astype(probe.coefficients.dtype)) for x in (knots, conclusive)
        )
    return NoisyDistribution(probe, table, knots, conclusive)


def basis_values(split: Split, s: np.ndarray) -> np.ndarray:
    """Row i is √(s^(d−2) (1−s)^(N−L)) π_(L−i)(s)."""
    u, v = infidelity_factors(split)
    rows, log_scale = np.empty((split.L + 1, len(s))), log_weight(split, s) / 2
    pi, last = np.ones_like(s), 0
    for i in range(split.L, -1, -1):
        rows[i] = pi * np.exp(log_scale)
        P = (pi + last) / u[i]
        pi, last = (u[i] * pi - s * P) / v[i], v[i] * P
        size = np.maximum(np.abs(pi), 1)
        pi, last, log_scale = pi / size, last / size, log_scale + np.log(size)
    return rows
