"""Planning for an amplitude's error, at the worst amplitude; or for an expectation value's.

Every observable of norm 1 is a mixture of those that are 2Π − 1 for a projector Π. So an
expectation is judged as an amplitude is, at the worst rank and the worst amplitude.

`estimate_amplitude` subtracts a bias that is proportional to the probe's mean infidelity. The probe
that is best for a trace distance has a large mean, which would swamp a small amplitude. So we
search the tapered family of `confident_coefficients`, and judge each by the estimate's own law.

A member of the family has a tuning, which is its radius and the logarithm of its taper, and a size
n. The search alternates: the least n for the present tuning, then the best tuning at that n.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import brentq, minimize, minimize_scalar

from jaxqse._core._progress import progress
from jaxqse._core._search import least
from jaxqse.amplitude._law import AmplitudeLaw
from jaxqse.law._chooser import MAX_GENERAL_L, head_of_law, law_for_search
from jaxqse.planning._targets import Target, excess, first_guess, shortfall
from jaxqse.probe._coefficients import best_split, lowest_mode
from jaxqse.probe._confident_coefficients import confident_coefficients
from jaxqse.probe._probe import Probe
from jaxqse.probe._split import MAX_QUERIES, asymptotic_best_split

Tuning = tuple[float, float]

_RANKS_TRIED = 16  # the failure probability is smooth in the rank, so a grid stands for all
_TUNING_L = 2000  # past this, and past d, the best tuning no longer depends on the size
_SIMPLEX_SIZES = (0.3, 0.15, 0.15)  # one for each round; the first tuning is the furthest off
_TAPER_STEP = 6  # the failure probability is this much less sensitive to the log-taper
_LARGEST_LOG_TAPER = 20.0  # by here the probe is `Probe.optimal` to rounding
_WORTH_A_ROUND = 0.97  # another round follows only if the last cut n to below this share
_SCALING_ERROR = 1.2  # n grows like 1/ε to well within this factor
_SELDOM = 20  # the first radius is missed this much less often than the target allows
# Stop on the cost alone: the judge's integral resolves no smaller change than `fatol`.
_NELDER_MEAD = {"maxfev": 30, "fatol": 2e-3, "xatol": 9.0}
MARGIN = 1.1  # the integral is usually good to 1 %, and to 6 % in far tails at a small rank
# A first look takes one point of the net in so many. The whole net then judges each amplitude that
# had this share of the worst, which is far wider than the first look's error.
_SKETCH, _CONTENDER = 8, 0.5


class AmplitudeJudge:
    """Judges probes against an amplitude's target, at the worst amplitude and the worst rank.

    Trying every rank at every step of a search would be slow. So the search watches only the
    ranks that have proved the worst so far, and its answer is then checked against all of them.
    """

    def __init__(self, target: Target, heavy: bool) -> None:
        grid = np.unique(np.linspace(1, target.d - 1, _RANKS_TRIED).round()).astype(int).tolist()
        self.ranks = grid if target.rank is None else [target.rank]
        self.watched, self.confidence = self.ranks[-1:], target.confidence
        self.failures = partial(worst_failures, heavy=heavy, task=target.task)
        self.failure = 1.0  # at the last n that `fewest` returned

    def cost(self, probe: Probe, epsilon: float) -> float:
        """The `excess` of the worst watched rank."""
        return excess(max(self.failures(probe, self.watched, epsilon)), self.confidence)

    def fewest(
        self, search: Callable[..., int | None], probe: Callable[[int], Probe], epsilon: float
    ) -> int | None:
        """The least n at which probe(n) passes. `search` finds where a cost of n falls to 0."""
        with progress("judging probes", None) as advance:

            def cost(n: int) -> float:
                advance(1, f"judging a probe of {n:,} queries")
                return self.cost(probe(n), epsilon)

            while n := search(cost):
                found = self.failures(probe(n), self.ranks, epsilon)
                self.failure = max(found)
                if excess(self.failure, self.confidence) <= 0:
                    break
                self.watched.append(self.ranks[np.argmax(found)])
        return n


def fewest_for_amplitude(target: Target) -> tuple[Probe, float] | None:
    """The probe found, and the bound on its failure probability; None past the limit on n."""
    d, epsilon, confidence, *_ = target
    judge = AmplitudeJudge(target, heavy=False)
    # Past this n, `estimate_amplitude` could not build the probe's law.
    most = min(2 * (d - 1) * MAX_GENERAL_L + d * (d - 2) // 2, MAX_QUERIES)
    # The tuning is found for a larger error, whose probes are shorter and quicker to judge.
    scale = max(first_guess(d, epsilon, confidence) / (2 * d) / max(_TUNING_L, d), 1.0)
    coarse = epsilon * scale

    def cost(tuning: Tuning, n: int) -> float:
        return judge.cost(tuned_probe(d, tuning, n), coarse)

    def least_size(tuning: Tuning, error: float, guess: float) -> int | None:
        search = partial(least, low=1, high=most, guess=guess)
        return judge.fewest(search, partial(tuned_probe, d, tuning), error)

    guess = first_guess(d, coarse, confidence)
    tuning = _first_tuning(d, round(min(max(guess, 2 * d * d), most)), confidence)
    n = least_size(tuning, coarse, guess)
    for size in _SIMPLEX_SIZES:
        if n is None or best_split(d, n).L == 0:
            break
        simplex = tuning + size * np.array([[0, 0], [d ** (-2 / 3), 0], [0, _TAPER_STEP]])
        options = _NELDER_MEAD | {"initial_simplex": simplex}
        tuning = minimize(cost, tuning, (n,), "Nelder-Mead", options=options).x
        last, n = n, least_size(tuning, coarse, n)
        if n is None or n > _WORTH_A_ROUND * last:
            break
    if n is not None and scale > 1:
        in_reach = n * scale < _SCALING_ERROR * most
        n = least_size(tuning, epsilon, n * scale) if in_reach else None
    return None if n is None else (tuned_probe(d, tuning, n), judge.failure)


def tuned_probe(d: int, tuning: Tuning, n: int) -> Probe:
    """A member of the family. Its radius and log-taper are in units set by `Probe.optimal`."""
    _, L, N = split = best_split(d, n)
    infidelity, f = lowest_mode(split)
    i = np.arange(L + 1.0)
    radius = min(abs(tuning[0]) * math.sqrt(infidelity), 1.0)
    unit = float((i * (L + N + d - i) * f**2).sum())
    taper = math.exp(min(tuning[1], _LARGEST_LOG_TAPER)) * unit
    return Probe(*split, confident_coefficients(split, radius, taper))


def _first_tuning(d: int, n: int, confidence: float) -> Tuning:
    """A radius that an untapered probe would seldom miss, and a taper too weak to spoil that."""
    split = asymptotic_best_split(d, n)
    unit, seldom = math.sqrt(lowest_mode(split)[0]), 1 - (1 - confidence) / _SELDOM
    radius = brentq(lambda x: shortfall(split, x, seldom), unit / 2, 1.0, rtol=0.01 / d)
    return radius / unit, 1 + 0.6 * math.log1p(-confidence)  # a fit to the best log-tapers


def worst_failures(
    probe: Probe, ranks: Sequence[int], epsilon: float, heavy: bool = False, task: str = "amplitude"
) -> list[float]:
    """For each rank, a bound on Pr[|estimate − amplitude| > ε] at the worst amplitude.

    The far tail of s counts as failure, unless it is `heavy` enough to be worth integrating.
    """
    law, beyond = (law_for_search(probe), 0.0) if heavy else head_of_law(probe)
    failure = AmplitudeLaw.failure if task == "amplitude" else AmplitudeLaw.sign_failure
    laws = (AmplitudeLaw(law, probe.d, rank, rare=True) for rank in ranks)
    worst = (_peak(partial(failure, each), epsilon) for each in laws)
    return [min(MARGIN * failure + beyond, 1.0) for failure in worst]


def _peak(failure: Callable[..., Any], epsilon: float) -> float:
    # Errors downward switch on just past a = ε, and errors upward switch off at a = 1 − ε.
    jumps = np.array([epsilon * (1 + 1e-6), 1 - epsilon * (1 + 1e-6)])
    near = epsilon * np.array([0.5, 1.25, 1.6, 2.5, 5, 20])
    grid = np.unique(np.clip([*jumps, *near, *np.linspace(0, 1, 6), 0.9], 0, 1))
    values = failure(grid, epsilon, _SKETCH)
    contenders = values >= _CONTENDER * values.max()
    values[contenders] = failure(grid[contenders], epsilon)
    k = int(values.argmax())
    if grid[k] in jumps or not 0 < k < len(grid) - 1:
        return float(values[k])
    bounds = grid[k - 1], grid[k + 1]
    options = {"xatol": 0.02 * (bounds[1] - bounds[0])}
    peak = minimize_scalar(lambda a: -failure(a, epsilon), bounds=bounds, options=options)
    return float(max(values[k], -peak.fun))
