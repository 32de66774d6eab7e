"""Planning for an amplitude's error, at the worst amplitude.

`estimate_amplitude` subtracts a bias that is proportional to the probe's mean infidelity. The probe
that is best for a trace distance has a large mean, which would swamp a small amplitude. So we
search the tapered family of `confident_coefficients`, and judge each by the estimate's own law.

A member of the family has a tuning, which is its radius and the logarithm of its taper, and a size
n. The search alternates: the least n for the present tuning, then the best tuning at that n.
"""

import math
from functools import partial

import numpy as np
from scipy.optimize import brentq, minimize

from jaxqse._core._search import least
from jaxqse.law._chooser import MAX_GENERAL_L
from jaxqse.planning._targets import AmplitudeJudge, Target, first_guess, shortfall
from jaxqse.probe._coefficients import best_split, lowest_mode
from jaxqse.probe._confident_coefficients import confident_coefficients
from jaxqse.probe._probe import Probe
from jaxqse.probe._split import MAX_QUERIES, asymptotic_best_split

Tuning = tuple[float, float]

_TUNING_L = 2000  # past this, and past d, the best tuning no longer depends on the size
_SIMPLEX_SIZES = (0.3, 0.15, 0.15)  # one for each round; the first tuning is the furthest off
_TAPER_STEP = 6  # the failure probability is this much less sensitive to the log-taper
_LARGEST_LOG_TAPER = 20.0  # by here the probe is `Probe.optimal` to rounding
_WORTH_A_ROUND = 0.97  # another round follows only if the last cut n to below this share
_SCALING_ERROR = 1.2  # n grows like 1/ε to well within this factor
_SELDOM = 20  # the first radius is missed this much less often than the target allows
# Stop on the cost alone: the judge's integral resolves no smaller change than `fatol`.
_NELDER_MEAD = {"maxfev": 30, "fatol": 2e-3, "xatol": 9.0}


def fewest_for_amplitude(target: Target) -> tuple[Probe, float] | None:
    """The probe found, and the bound on its failure probability; None past the limit on n."""
    d, epsilon, confidence, _ = target
    judge = AmplitudeJudge(target, heavy=False)
    # The tuning is found for a larger error, whose probes are shorter and quicker to judge.
    scale = max(first_guess(d, epsilon, confidence) / (2 * d) / max(_TUNING_L, d), 1.0)
    coarse = epsilon * scale
    guess = first_guess(d, coarse, confidence)
    tuning = _first_tuning(d, round(min(max(guess, 2 * d * d), _most_queries(d))), confidence)
    n = _least_size(judge, d, tuning, coarse, guess)
    for size in _SIMPLEX_SIZES:
        if n is None or best_split(d, n).L == 0:
            break
        simplex = tuning + size * np.array([[0, 0], [d ** (-2 / 3), 0], [0, _TAPER_STEP]])
        options = _NELDER_MEAD | {"initial_simplex": simplex}
        tuning = minimize(_cost, tuning, (judge, d, n, coarse), "Nelder-Mead", options=options).x
        last, n = n, _least_size(judge, d, tuning, coarse, n)
        if n is None or n > _WORTH_A_ROUND * last:
            break
    if n is not None and scale > 1:
        in_reach = n * scale < _SCALING_ERROR * _most_queries(d)
        n = _least_size(judge, d, tuning, epsilon, n * scale) if in_reach else None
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


def _cost(tuning: Tuning, judge: AmplitudeJudge, d: int, n: int, epsilon: float) -> float:
    return judge.cost(tuned_probe(d, tuning, n), epsilon)


def _least_size(
    judge: AmplitudeJudge, d: int, tuning: Tuning, epsilon: float, guess: float
) -> int | None:
    search = partial(least, low=1, high=_most_queries(d), guess=guess)
    return judge.fewest(search, partial(tuned_probe, d, tuning), epsilon)


def _most_queries(d: int) -> int:
    """Past this n, `estimate_amplitude` could not build the probe's law."""
    return min(2 * (d - 1) * MAX_GENERAL_L + d * (d - 2) // 2, MAX_QUERIES)


def _first_tuning(d: int, n: int, confidence: float) -> Tuning:
    """A radius that an untapered probe would seldom miss, and a taper too weak to spoil that."""
    split = asymptotic_best_split(d, n)
    unit, seldom = math.sqrt(lowest_mode(split)[0]), 1 - (1 - confidence) / _SELDOM
    radius = brentq(lambda x: shortfall(split, x, seldom), unit / 2, 1.0, rtol=0.01 / d)
    return radius / unit, 1 + 0.6 * math.log1p(-confidence)  # a fit to the best log-tapers
