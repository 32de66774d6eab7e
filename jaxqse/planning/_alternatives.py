"""The fewest queries with which the protocols of baselines/ meet a plan's target."""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np
from scipy.special import betainc, betaincc, ndtri, polygamma

from jaxqse._core._search import first_true, least
from jaxqse.law._chooser import failure_of_kind
from jaxqse.planning._amplitude_search import AmplitudeJudge, fewest_for_amplitude
from jaxqse.planning._schedule_search import planned_schedule
from jaxqse.planning._targets import Target, excess, fewest_split, first_guess, shortfall
from jaxqse.probe._kind import ANALYTIC
from jaxqse.probe._probe import Probe
from jaxqse.probe._split import MAX_QUERIES, conjugate_split, paper_split
from jaxqse.sequential._choice import MAX_SCHEDULE_CONFIDENCE
from jaxqse.sequential._schedule import MAX_DIMENSION

MAX_ANALYTIC_L = 400_000  # the search builds some twenty laws, of about a second each at this size
_MAX_COPIES = 10**30


def analytic_failure(d: int, n: int, epsilon: float) -> float:
    """Pr[s > ε²] for the paper's probe."""
    return failure_of_kind(paper_split(d, n), ANALYTIC, epsilon**2)


def analytic_queries(d: int, cost: Callable[[int], float], guess: float) -> int | None:
    """The least n at which a cost of the paper's probe is at most 0.

    It is not monotone in n: it can jump up where L steps, every 2d queries. So we find the first
    run of 2d whose last member is enough, and then search within that run.
    """
    cost = cache(cost)
    longest = min(MAX_ANALYTIC_L, MAX_QUERIES // (2 * d) - 1)
    if guess > 2 * d * (longest + 1):
        return None
    L = least(lambda L: cost(2 * d * L + 2 * d - 1), 0, longest, guess / (2 * d))
    if L is None:
        return None
    return least(cost, max(2 * d * L, 1), 2 * d * L + 2 * d - 1, 2 * d * L + 2 * d - 1)


def _analytic_state(target: Target, guess: int) -> int | None:
    d, epsilon, confidence, *_ = target
    return analytic_queries(d, lambda n: excess(analytic_failure(d, n, epsilon), confidence), guess)


def _analytic_amplitude(target: Target, guess: int) -> int | None:
    search = partial(analytic_queries, target.d, guess=guess)
    judge = AmplitudeJudge(target, heavy=True)
    return judge.fewest(search, partial(Probe.analytic, target.d), target.epsilon)


def _conjugate(target: Target) -> int | None:
    d, epsilon, confidence, *_ = target
    guess = first_guess(2, epsilon, confidence) + d * (1 / epsilon - 1)
    return least(
        lambda n: shortfall(conjugate_split(d, n), epsilon, confidence), 1, MAX_QUERIES, guess
    )


def _copies(target: Target) -> int | None:
    """Under the best collective measurement; with noise, to first order in 1/n.

    The mean infidelity of n noisy copies tends to (d−1)(1 − p + p/d) / (n (1−p)²). So each is worth
    (1−p)² / (1 − p + p/d) of a clean one.
    """
    d, p = target.d, target.strength

    def enough(n: int) -> bool:  # s ~ Beta(d − 1, n + 1)
        return bool(betaincc(d - 1.0, n + 1.0, target.epsilon**2) <= 1 - target.confidence)

    clean = first_true(enough, 1, _MAX_COPIES, round(d / target.epsilon**2))
    if clean == _MAX_COPIES:
        return None
    return math.ceil(clean * (1 - p + p / d) / (1 - p) ** 2) if p else clean


def counting_failure(n: int, epsilon: float, counts: int = 2048) -> float:
    """The largest Pr[|√(k/n) − a| > ε] over amplitudes a, for k ~ Binomial(n, a²).

    It is approached where a count leaves the window, at a = √(k/n) ± ε. The Gaussian limit is
    kinder than the Poisson one, so only the first `counts` values of k are tried.
    """
    k = np.arange(min(n, counts) + 1.0)
    centre = np.sqrt(k / n)
    above, below = centre + epsilon < 1, centre - epsilon > 0
    a = np.concatenate([centre[above] + epsilon, centre[below] - epsilon])
    # The largest count that is too low, and the least that is too high.
    low = np.concatenate(
        [k[above], np.ceil(n * np.maximum(centre[below] - 2 * epsilon, 0) ** 2) - 1]
    )
    high = np.concatenate([np.floor(n * (centre[above] + 2 * epsilon) ** 2) + 1, k[below]])
    too_low = np.where(low >= 0, betaincc(np.maximum(low, 0) + 1, n - low, a**2), 0)
    too_high = np.where(high <= n, betainc(high, np.maximum(n - high, 0) + 1, a**2), 0)
    return float((too_low + too_high).max())


def counting_queries(epsilon: float, confidence: float) -> int:
    """Shots that give √(good/shots) within ε of any amplitude.

    With fewer than the first n tried, an amplitude just over ε too often shows no good shot. The
    failure probability is a sawtooth in n, so we go on in steps of 0.2 %, and bisect the last.
    """

    def enough(n: int) -> bool:
        return all(counting_failure(n, epsilon, k) <= 1 - confidence for k in (4, 2048))

    low = high = max(math.ceil(math.log1p(-confidence) / math.log1p(-(epsilon**2)) - 1e-9), 1)
    while not enough(high):
        low, high = high + 1, high + 1 + high // 512
    return first_true(enough, low, high, (low + high) // 2)


def _turn_allowed(target: Target) -> float:
    """The error in the angle α that meets the target. An amplitude is sin α, and ±1 has the mean
    cos 2α.
    """
    epsilon, a = target.epsilon, target.amplitude
    if a is None:
        return epsilon / 2 if target.task == "expectation" else epsilon
    edges = (x for x in (a - epsilon, a + epsilon) if 0 <= x <= 1)
    return min((abs(math.asin(x) - math.asin(a)) for x in edges), default=math.pi / 2)


def _counting(target: Target) -> int:
    """Away from amplitudes 0 and 1, by the normal law and with half a count to spare."""
    turn, a = (
        _turn_allowed(target),
        math.sqrt(0.5) if target.amplitude is None else target.amplitude,
    )
    z, spread = float(ndtri((1 + target.confidence) / 2)), max(2 * a * math.sqrt(1 - a * a), 1e-99)
    usual = math.ceil(((z + math.sqrt(z * z + 8 * turn / spread)) / (4 * turn)) ** 2)
    if target.task == "expectation":
        return usual
    anywhere = counting_queries(target.epsilon, target.confidence)
    return anywhere if target.amplitude is None else min(usual, anywhere)


def brassard_failure(width: float) -> float:
    """The greatest chance that phase estimation misses by more than `width` of its M points.

    At a distance x from the truth, a point has the chance sin²(πx)/(πx)² if M is large, and more
    if it is not. Those beyond the width sum to two trigamma functions.
    """
    # Of the truth from the point below it. The chance jumps up where a point leaves the window.
    offsets = np.append(np.linspace(0, 1, 65)[1:-1], (width + 1e-9) % 1)
    nearest = np.floor(width - np.stack([offsets, 1 - offsets])) + 1 + [offsets, 1 - offsets]
    return float((np.sinc(offsets) ** 2 * offsets**2 * polygamma(1, nearest).sum(0)).max())


def _brassard(target: Target) -> int:
    """A point is π/M in α, and M of them take 2M − 1 queries."""
    turn, allowed = _turn_allowed(target), 1 - target.confidence
    guess = math.ceil(2 / (math.pi * allowed * turn))
    M = first_true(
        lambda M: brassard_failure(M * turn / math.pi) <= allowed, 1, 9 * guess + 9, guess
    )
    return 2 * M - 1


def _parallel(target: Target) -> int | None:
    if target.task == "state":
        split = fewest_split(target.d, target.epsilon, target.confidence)
        return None if split is None else split.queries
    found = fewest_for_amplitude(target)
    return None if found is None else found[0].queries


# By task and by protocol: from a target and a guess to the queries, or None past a limit.
ALTERNATIVES: dict[str, dict[str, Callable[[Target, int], int | None]]] = {
    "state": {
        "analytic": _analytic_state,
        "copies": lambda target, _: _copies(target),
        "conjugate": lambda target, _: _conjugate(target),
    },
}
ALTERNATIVES["amplitude"] = ALTERNATIVES["expectation"] = {
    "analytic": _analytic_amplitude,
    "counting": lambda target, _: _counting(target),
    "brassard": lambda target, _: _brassard(target),
}
_ONE_RUN = ("parallel", "analytic", "conjugate", "brassard")


def alternatives_to(method: str, target: Target, queries: int) -> dict[str, int | None]:
    """The queries of each protocol but `method` that can serve, given that one's `queries`."""
    d, _, confidence, task, _, p, max_run, amplitude = target
    found: dict[str, int | None] = {}
    if p and task == "state":
        found["copies"] = _copies(target)
    elif p:  # a query tells (1 − p)² as much, once the noise's known share is taken off
        found["counting"] = math.ceil(_counting(target) / (1 - p) ** 2)
    else:
        others = ALTERNATIVES[task].copy()
        if amplitude is not None:  # a probe's plan is for every amplitude, so no fair rival
            del others["analytic"]
        elif method != "parallel":
            found["parallel"] = _parallel(target)
        guess = found.get("parallel") or queries
        found |= {name: fewest(target, guess) for name, fewest in others.items()}
    in_reach = d <= MAX_DIMENSION and confidence <= MAX_SCHEDULE_CONFIDENCE
    if method != "sequential" and in_reach:
        schedule = planned_schedule(target)
        found["sequential"] = None if schedule is None else schedule.queries
    if max_run is None:
        return found
    return {k: n for k, n in found.items() if k not in _ONE_RUN or (n and n <= max_run)}
