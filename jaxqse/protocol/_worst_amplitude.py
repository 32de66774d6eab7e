"""How often an amplitude estimate misses by more than ε, at the worst amplitude."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize_scalar

from jaxqse.probe import _law_table
from jaxqse.probe._angle_grid import panels
from jaxqse.probe._law import ErrorDistribution, error_distribution
from jaxqse.probe._probe import Probe
from jaxqse.probe._sampling import knot_levels
from jaxqse.probe._series import wavefunction
from jaxqse.protocol._amplitude_law import AmplitudeLaw

MARGIN = 1.1  # the integral is usually good to 1 %, and to 6 % in far tails at a small rank


def worst_failures(
    probe: Probe, ranks: Sequence[int], epsilon: float, heavy: bool = False
) -> list[float]:
    """For each rank, a bound on Pr[|estimate − amplitude| > ε] at the worst amplitude.

    The far tail of s counts as failure, unless it is `heavy` enough to be worth integrating.
    """
    law, beyond = (error_distribution(probe), 0.0) if heavy else _head_of_law(probe)
    worst = (_peak(AmplitudeLaw(law, probe.d, rank, rare=True), epsilon) for rank in ranks)
    return [min(MARGIN * failure + beyond, 1.0) for failure in worst]


def _peak(law: AmplitudeLaw, epsilon: float) -> float:
    # Errors downward switch on just past a = ε, and errors upward switch off at a = 1 − ε.
    jumps = np.array([epsilon * (1 + 1e-6), 1 - epsilon * (1 + 1e-6)])
    near = epsilon * np.array([0.5, 1.25, 1.6, 2.5, 5, 20])
    grid = np.unique(np.clip([*jumps, *near, *np.linspace(0, 1, 6), 0.9], 0, 1))
    values = law.failure(grid, epsilon)
    k = int(values.argmax())
    if grid[k] in jumps or not 0 < k < len(grid) - 1:
        return float(values[k])
    bounds = grid[k - 1], grid[k + 1]
    options = {"xatol": 0.02 * (bounds[1] - bounds[0])}
    peak = minimize_scalar(lambda a: -law.failure(a, epsilon), bounds=bounds, options=options)
    return float(max(values[k], -peak.fun))


def _head_of_law(probe: Probe) -> tuple[ErrorDistribution, float]:
    """The law of s given that it is within a few hundred lobes, and the probability that it is not.

    That costs O(L), where the whole law costs O(L²).
    """
    d, L, N = probe.d, probe.L, probe.N
    whole = panels(d, L, N)
    grid = whole._replace(number=min(whole.number, 8 * math.ceil(d ** (1 / 3) / 25)))
    f = np.asarray(probe.coefficients, np.float64)
    values = wavefunction(d, L, N, f / np.linalg.norm(f), np.sin(grid.angles()) ** 2)
    table, mass = _law_table.build(np, grid, values)
    theta = grid.start + grid.width * grid.number * np.linspace(0, 1, 4096) ** 2
    above = np.clip(_law_table.tail(np, table, np.sin(theta) ** 2, upper=True), 1e-300, 1)
    knots = np.interp((-np.log(knot_levels()[1])) ** 0.25, (-np.log(above)) ** 0.25, theta)
    beyond = max(1 - float(mass), 0.0) if grid != whole else 0.0
    return ErrorDistribution(probe, table, np.sin(knots) ** 2), beyond
