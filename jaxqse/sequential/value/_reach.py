"""How far a schedule's values are predicted to miss, and how wide a learner will say that is."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxqse.sequential._bars import EXACT_GATES, FINENESS, MixedBars, weigh_evidence
from jaxqse.sequential._forecast import PerEntry, expected_survivals, predicted
from jaxqse.sequential._noise import NoiseSummary
from jaxqse.sequential._rounds import Allocation
from jaxqse.sequential.value._endings import COUNTING, PLANE, Ending, Wanted, best_ending
from jaxqse.sequential.value._interval import (
    Fringes,
    fit_fringes,
    noisy_share,
    plane_bars,
    square_scale,
)
from jaxqse.sequential.value._phase import AXES, axis_shots, in_plane
from jaxqse.sequential.value._quantity import Plane, Quantity, extreme_planes, plane_at

# The error of θ has Student's tails, near enough: in standard errors, a quantile z of the normal
# law becomes z + (z³ − 3z) times this.
_HEAVY = 0.035


class Reach(NamedTuple):
    """What is not passed at some confidence.

    Attributes:
        angle: the error in θ.
        squares: what stands for the variance of the state's error in the other directions.
        share: that of the shots which may have any outcome at all.
    """

    angle: float
    squares: float
    share: float = 0.0


def value_reach(
    allocation: Allocation,
    wanted: Wanted,
    noise: NoiseSummary,
    confidence: float,
    reported: bool,
    amplitude: float | None = None,
) -> float:
    """The greatest of the values' errors, in the worst state or else at this amplitude.

    It is half of a learner's interval if `reported`, and else a quantile of the error itself.
    """
    quantities, tail = wanted.quantities, (1 - confidence) / 2
    cases: Sequence[Sequence[Plane]] = list(zip(*map(extreme_planes, quantities), strict=True))
    if amplitude is not None:
        p = amplitude**2
        cases = [[plane_at(x.eigenvalues, p, math.sqrt(p * (1 - p))) for x in quantities]]
    found: dict[Ending, Reach] = {}
    errors = []
    for planes in cases:
        ending = best_ending(wanted.endings, planes, [x.span for x in quantities])
        if ending not in found:
            found[ending] = _true_reach(ending, tail)
            if reported:
                found[ending] = _reported_reach(allocation.first(ending.after), ending, noise, tail)
        errors += [_error(*x, found[ending]) for x in zip(quantities, planes, strict=True)]
    return max(errors)


def _error(quantity: Quantity, plane: Plane, reach: Reach) -> float:
    farthest = np.abs(quantity.eigenvalues - plane.mean).max()
    floor = math.hypot(plane.second_order(reach.squares), farthest * reach.share)
    if not quantity.is_amplitude:
        return math.hypot(2 * plane.deviation * reach.angle, floor)
    p = min(max(plane.mean, 0), 1)
    slope = max(math.sqrt(p) + math.sqrt(max(p - floor, 0)), math.sqrt(floor))
    return math.hypot(math.sqrt(1 - p) * reach.angle, floor and floor / slope)


def _true_reach(ending: Ending, tail: float) -> Reach:
    z = float(ndtri(1 - tail))
    z += _HEAVY * max(z**3 - 3 * z, 0)
    # Near an amplitude of 0, counting misses when it sees no good shot at all.
    share = -math.log(2 * tail) / ending.rounds[0][1] if ending.kind == COUNTING else 0.0
    return Reach(z * ending.variance**0.5, square_scale(tail) * ending.unknown, share)


def _reported_reach(first: Allocation, ending: Ending, noise: NoiseSummary, tail: float) -> Reach:
    """If every count comes out at its mean, under this noise."""
    d, z = first.design.d, float(ndtri(1 - tail))
    evidence = weigh_evidence(first, *expected_survivals(first, noise), fineness=FINENESS // 2)
    bars = MixedBars(evidence.law(d), evidence.bias + noise.turn, ())
    forecast = predicted(first, noise)
    if ending.kind == COUNTING:
        failed = ending.checks * min(forecast.mean + noise.decay, 1)
        own, noisy = _true_reach(ending, tail), noisy_share(d, failed, ending.checks, bars, tail)[1]
        return own._replace(share=own.share + noisy)
    if ending.kind != PLANE:
        column, bias = float(bars.law.weights @ bars.law.means) / (d - 1), float(bars.bias())
        return Reach(z * math.sqrt(column / 2) + bias, square_scale(tail) * column, bias**2)

    powers, shots = np.array(ending.rounds, float).T
    share, clear = in_plane(d, (1 - noise.decay) ** powers[:, None])
    along = share * (1 + clear * np.cos(AXES)) / 2
    chances = np.stack([along, share - along, 1 - share + 0 * along], -1)
    counts = chances * axis_shots(shots, np.arange(len(shots))).T[..., None]
    variance = PerEntry(forecast.rest, forecast.mean / (d - 1))
    fit = fit_fringes(d, Fringes(powers, 0 * powers, counts, 0.0), variance, bars, 1.0, noise)
    # For this plane a value is θ itself, to first order.
    angular = plane_bars(d, fit, Plane(0, 0.5, None, 0, 0, 0), 0, bars, noise, EXACT_GATES)
    angle = angular.reach(tail) + float(angular.bias())
    return Reach(angle, square_scale(tail) * ending.unknown, float(bars.bias()) ** 2)
