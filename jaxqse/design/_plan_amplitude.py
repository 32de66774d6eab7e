"""Planning for an amplitude's error, at the worst amplitude.

`estimate_amplitude` subtracts a bias that is proportional to the probe's mean infidelity. The probe
that is best for a trace distance has a large mean, which would swamp a small amplitude. So we search
the tapered family of `confident_coefficients`, and judge each probe by the estimate's own law.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from jaxqse.design._confidence import confident_coefficients
from jaxqse.design._plan_search import excess, first_guess, least
from jaxqse.probe import _table
from jaxqse.probe._coefficients import asymptotic_best_split, lowest_mode
from jaxqse.probe._jacobi import wavefunction
from jaxqse.probe._law import ErrorDistribution
from jaxqse.probe._panels import MAX_GENERAL_L, panels
from jaxqse.probe._probe import MAX_QUERIES, Probe
from jaxqse.probe._sampling import knot_levels
from jaxqse.protocol._amplitude_law import AmplitudeLaw

MARGIN = 1.05  # on a failure probability that is integrated to about 1 %
_SHAPE_L = 2000  # past this, and past d, the best shape no longer depends on the size

Shape = tuple[float, float]


def fewest_for_amplitude(
    d: int, rank: int | None, epsilon: float, confidence: float
) -> tuple[Probe, float] | None:
    """The probe found, and the bound on its failure probability; None past the limit on n."""
    every = rank_grid(d, rank)
    ranks = every[-1:]
    scale = max(first_guess(d, epsilon, confidence) / (2 * d) / max(_SHAPE_L, d), 1.0)
    shape: Shape = (1 - math.log1p(-confidence) / (2 * d), -1.0)

    @cache
    def cost(n: int, shape: Shape, epsilon: float, ranks: tuple[int, ...]) -> float:
        return excess(max(failures(shaped_probe(d, n, shape), ranks, epsilon)), confidence)

    def fewest(epsilon: float, guess: float) -> int | None:
        """The least n for the present shape. Ranks are watched only once they prove the worst."""
        nonlocal ranks
        while n := least(lambda n: cost(n, shape, epsilon, ranks), 1, _most_queries(d), guess):
            found = failures(shaped_probe(d, n, shape), every, epsilon)
            if excess(max(found), confidence) <= 0:
                break
            ranks, guess = (*ranks, every[np.argmax(found)]), n
        return n

    coarse = epsilon * scale
    n = fewest(coarse, first_guess(d, coarse, confidence))
    for size in (0.3, 0.15, 0.15):
        if n is None or asymptotic_best_split(d, n) == 0:
            break
        simplex = shape + size * np.array([[0, 0], [d ** (-2 / 3), 0], [0, 6]])
        shape = tuple(
            minimize(
                lambda x, n=n: cost(n, tuple(x), coarse, ranks),
                shape,
                method="Nelder-Mead",
                options={"initial_simplex": simplex, "maxfev": 30, "fatol": 5e-3, "xatol": 9.0},
            ).x
        )
        last, n = n, fewest(coarse, n)
        if n is None or n > 0.97 * last:
            break
    if n is not None and scale > 1:
        n = fewest(epsilon, n * scale)
    if n is None:
        return None
    probe = shaped_probe(d, n, shape)
    return probe, max(failures(probe, every, epsilon))


def rank_grid(d: int, rank: int | None) -> tuple[int, ...]:
    """The ranks at which a plan is checked. The failure probability is smooth in the rank."""
    if rank is not None:
        return (rank,)
    return tuple(np.unique(np.linspace(1, d - 1, 16).round()).astype(int).tolist())


def shaped_probe(d: int, n: int, shape: Shape) -> Probe:
    """A member of the family. Its radius and log-taper are in units set by the split's optimum."""
    L = asymptotic_best_split(d, n)
    N = n - (d - 1) * L
    infidelity, f = lowest_mode(d, L, N)
    i = np.arange(L + 1.0)
    radius = min(abs(shape[0]) * math.sqrt(infidelity), 1.0)
    taper = math.exp(min(shape[1], 20.0)) * float((i * (L + N + d - i) * f**2).sum())
    return Probe(d, L, N, confident_coefficients(d, L, N, radius, taper))


def failures(probe: Probe, ranks: Sequence[int], epsilon: float) -> list[float]:
    """For each rank, a bound on Pr[|estimate − amplitude| > ε] at the worst amplitude."""
    law, beyond = _head_of_law(probe)
    worst = (_worst_failure(AmplitudeLaw(law, probe.d, rank), epsilon) for rank in ranks)
    return [min(MARGIN * failure + beyond, 1.0) for failure in worst]


def _worst_failure(law: AmplitudeLaw, epsilon: float) -> float:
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
    table, mass = _table.build(np, grid, values)
    theta = grid.start + grid.width * grid.number * np.linspace(0, 1, 4096) ** 2
    above = np.clip(_table.tail(np, table, np.sin(theta) ** 2, upper=True), 1e-300, 1)
    knots = np.interp((-np.log(knot_levels()[1])) ** 0.25, (-np.log(above)) ** 0.25, theta)
    beyond = max(1 - float(mass), 0.0) if grid != whole else 0.0
    return ErrorDistribution(probe, table, np.sin(knots) ** 2), beyond


def _most_queries(d: int) -> int:
    """The n past which `estimate_amplitude` could not build the probe's law."""
    return min(2 * (d - 1) * MAX_GENERAL_L + d * (d - 2) // 2, MAX_QUERIES)
