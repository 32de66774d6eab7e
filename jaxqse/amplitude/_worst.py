"""How often an amplitude estimate misses by more than ε, at the worst amplitude."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize_scalar

from jaxqse.amplitude._law import AmplitudeLaw
from jaxqse.law._chooser import head_of_law, law_for_search
from jaxqse.probe._probe import Probe

MARGIN = 1.1  # the integral is usually good to 1 %, and to 6 % in far tails at a small rank
# A first look takes one point of the net in so many. The whole net then judges each amplitude that
# had this share of the worst, which is far wider than the first look's error.
_SKETCH, _CONTENDER = 8, 0.5


def worst_failures(
    probe: Probe, ranks: Sequence[int], epsilon: float, heavy: bool = False
) -> list[float]:
    """For each rank, a bound on Pr[|estimate − amplitude| > ε] at the worst amplitude.

    The far tail of s counts as failure, unless it is `heavy` enough to be worth integrating.
    """
    law, beyond = (law_for_search(probe), 0.0) if heavy else head_of_law(probe)
    worst = (_peak(AmplitudeLaw(law, probe.d, rank, rare=True), epsilon) for rank in ranks)
    return [min(MARGIN * failure + beyond, 1.0) for failure in worst]


def _peak(law: AmplitudeLaw, epsilon: float) -> float:
    # Errors downward switch on just past a = ε, and errors upward switch off at a = 1 − ε.
    jumps = np.array([epsilon * (1 + 1e-6), 1 - epsilon * (1 + 1e-6)])
    near = epsilon * np.array([0.5, 1.25, 1.6, 2.5, 5, 20])
    grid = np.unique(np.clip([*jumps, *near, *np.linspace(0, 1, 6), 0.9], 0, 1))
    values = law.failure(grid, epsilon, _SKETCH)
    contenders = values >= _CONTENDER * values.max()
    values[contenders] = law.failure(grid[contenders], epsilon)
    k = int(values.argmax())
    if grid[k] in jumps or not 0 < k < len(grid) - 1:
        return float(values[k])
    bounds = grid[k - 1], grid[k + 1]
    options = {"xatol": 0.02 * (bounds[1] - bounds[0])}
    peak = minimize_scalar(lambda a: -law.failure(a, epsilon), bounds=bounds, options=options)
    return float(max(values[k], -peak.fun))
