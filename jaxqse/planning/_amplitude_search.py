"""Planning for an amplitude's error, at the worst amplitude.

`estimate_amplitude` subtracts a bias that is proportional to the probe's mean infidelity. The probe
that is best for a trace distance has a large mean, which would swamp a small amplitude. So we
search the tapered family of `confident_coefficients`, and judge each by the estimate's own law.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import brentq, minimize

from jaxqse.design._plan_alternatives import analytic_queries
from jaxqse.planning._state_search import excess, first_guess, least, shortfall
from jaxqse.probe._angle_grid import MAX_GENERAL_L
from jaxqse.probe._coefficients import asymptotic_best_split, best_split, lowest_mode
from jaxqse.probe._confident_coefficients import confident_coefficients
from jaxqse.probe._probe import MAX_QUERIES, Probe
from jaxqse.protocol._worst_amplitude import worst_failures

_SHAPE_L = 2000  # past this, and past d, the best shape no longer depends on the size

Shape = tuple[float, float]
Search = Callable[[Callable[[int], float]], int | None]


class _Target:
    """A confidence for some ranks. A rank enters the search only once it has proved the worst."""

    def __init__(self, d: int, rank: int | None, confidence: float, heavy: bool) -> None:
        # The failure probability is smooth in the rank, so past d = 17 a grid stands for all.
        grid = np.unique(np.linspace(1, d - 1, 16).round()).astype(int).tolist()
        self.ranks = grid if rank is None else [rank]
        self.watched, self.confidence = self.ranks[-1:], confidence
        self.failures = partial(worst_failures, heavy=heavy)
        self.failure = 1.0  # at the last n that `fewest` returned

    def cost(self, probe: Probe, epsilon: float) -> float:
        return excess(max(self.failures(probe, self.watched, epsilon)), self.confidence)

    def fewest(self, search: Search, probe: Callable[[int], Probe], epsilon: float) -> int | None:
        while n := search(lambda n: self.cost(probe(n), epsilon)):
            found = self.failures(probe(n), self.ranks, epsilon)
            self.failure = max(found)
            if excess(self.failure, self.confidence) <= 0:
                break
            self.watched.append(self.ranks[np.argmax(found)])
        return n


def fewest_for_amplitude(
    d: int, rank: int | None, epsilon: float, confidence: float
) -> tuple[Probe, float] | None:
    """The probe found, and the bound on its failure probability; None past the limit on n."""
    target = _Target(d, rank, confidence, heavy=False)
    # Past this n, `estimate_amplitude` could not build the probe's law.
    most = min(2 * (d - 1) * MAX_GENERAL_L + d * (d - 2) // 2, MAX_QUERIES)

    def fewest(shape: Shape, epsilon: float, guess: float) -> int | None:
        search = partial(least, low=1, high=most, guess=guess)
        return target.fewest(search, partial(shaped_probe, d, shape), epsilon)

    scale = max(first_guess(d, epsilon, confidence) / (2 * d) / max(_SHAPE_L, d), 1.0)
    coarse = epsilon * scale
    guess = first_guess(d, coarse, confidence)
    shape = _first_shape(d, round(min(max(guess, 2 * d * d), most)), confidence)
    n = fewest(shape, coarse, guess)
    for size in (0.3, 0.15, 0.15):
        if n is None or best_split(d, n) == 0:
            break
        simplex = shape + size * np.array([[0, 0], [d ** (-2 / 3), 0], [0, 6]])
        shape = minimize(
            lambda x, n=n: target.cost(shaped_probe(d, x, n), coarse),
            shape,
            method="Nelder-Mead",
            options={"initial_simplex": simplex, "maxfev": 30, "fatol": 2e-3, "xatol": 9.0},
        ).x
        last, n = n, fewest(shape, coarse, n)
        if n is None or n > 0.97 * last:
            break
    if n is not None and scale > 1:
        n = fewest(shape, epsilon, n * scale) if n * scale < 1.2 * most else None
    return None if n is None else (shaped_probe(d, shape, n), target.failure)


def analytic_for_amplitude(
    d: int, rank: int | None, epsilon: float, confidence: float, guess: int
) -> int | None:
    """The fewest queries with which the paper's probe meets the same target."""
    search = partial(analytic_queries, d, guess=guess)
    target = _Target(d, rank, confidence, heavy=True)
    return target.fewest(search, partial(Probe.analytic, d), epsilon)


def shaped_probe(d: int, shape: Shape, n: int) -> Probe:
    """A member of the family. Its radius and log-taper are in units set by `Probe.optimal`."""
    L = best_split(d, n)
    N = n - (d - 1) * L
    infidelity, f = lowest_mode(d, L, N)
    i = np.arange(L + 1.0)
    radius = min(abs(shape[0]) * math.sqrt(infidelity), 1.0)
    taper = math.exp(min(shape[1], 20.0)) * float((i * (L + N + d - i) * f**2).sum())
    return Probe(d, L, N, confident_coefficients(d, L, N, radius, taper))


def _first_shape(d: int, n: int, confidence: float) -> Shape:
    """A radius that an untapered probe would seldom miss, and a taper too weak to spoil that."""
    L = asymptotic_best_split(d, n)
    N = n - (d - 1) * L
    unit, seldom = math.sqrt(lowest_mode(d, L, N)[0]), 1 - (1 - confidence) / 20
    radius = brentq(lambda x: shortfall(d, L, N, x, seldom), unit / 2, 1.0, rtol=0.01 / d)
    return radius / unit, 1 + 0.6 * math.log1p(-confidence)
