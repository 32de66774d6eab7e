"""A target error and confidence, and how far a probe falls short of it.

Each measure of a shortfall is at most 0 where the target is met, and is nearly linear in the
number of queries, which is what `least` needs to search quickly.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxqse._core._progress import progress
from jaxqse.amplitude._worst import worst_failures
from jaxqse.law._chooser import log_success
from jaxqse.probe._probe import Probe
from jaxqse.probe._split import Split

_RANKS_TRIED = 16  # the failure probability is smooth in the rank, so a grid stands for all


class Target(NamedTuple):
    """Pr[error ≤ epsilon] ≥ confidence. An amplitude's projector has this `rank`, or any."""

    d: int
    epsilon: float
    confidence: float
    rank: int | None = None


def excess(failure: float, confidence: float) -> float:
    """The log-odds of failure over those allowed: at most 0 where the target is met."""
    failure = min(max(failure, 1e-30), 1 - 1e-16)
    return math.log(failure * confidence / ((1 - failure) * (1 - confidence)))


def first_guess(d: int, epsilon: float, confidence: float) -> float:
    """A rough number of queries: the better of Heisenberg's scaling and that of plain copies."""
    spread = d - math.log1p(-confidence) / 2
    return spread * min(math.sqrt(d - 1) / epsilon, 1 / epsilon**2 - 1)


def shortfall(split: Split, epsilon: float, confidence: float) -> float:
    """Like `excess`, for the best probe of a split, and accurate at a small confidence too."""
    return math.log(min(max(-log_success(split, epsilon), 1e-30), 1e6) / -math.log(confidence))


class AmplitudeJudge:
    """Judges probes against an amplitude's target, at the worst amplitude and the worst rank.

    Trying every rank at every step of a search would be slow. So the search watches only the
    ranks that have proved the worst so far, and its answer is then checked against all of them.
    """

    def __init__(self, target: Target, heavy: bool) -> None:
        grid = np.unique(np.linspace(1, target.d - 1, _RANKS_TRIED).round()).astype(int).tolist()
        self.ranks = grid if target.rank is None else [target.rank]
        self.watched, self.confidence = self.ranks[-1:], target.confidence
        self.failures = partial(worst_failures, heavy=heavy)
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
