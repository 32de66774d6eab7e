"""Planning many runs, under depolarizing noise or a limit on their length.

A longer run is more precise, but less often conclusive. The two exact means that noise has in
closed form give a rough best length. From there we climb, judging each design by the law of
`combine`'s own error: over the length, the coefficients and the split. Last, where the runs are so
few that one more or less matters, each nearby number of runs gets its own shortest length.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

from jaxqse._core._errors import LimitError
from jaxqse._core._progress import progress
from jaxqse._core._search import first_true
from jaxqse.estimates._expectation import gain_and_leak
from jaxqse.law._chooser import log_success
from jaxqse.planning._many_runs import (
    MAX_RUNS,
    Candidate,
    candidate_run,
    fewest_runs,
    optimal_means,
    rough_failure,
)
from jaxqse.planning._targets import Target, fewest_split
from jaxqse.probe._coefficients import best_split, lowest_mode
from jaxqse.probe._kind import Kind
from jaxqse.probe._probe import Probe, probe_of
from jaxqse.probe._split import MAX_L, MAX_QUERIES, Split, split_of

_STRIDE = 1.3  # between lengths; the cost is so flat at its least that this loses about 1 %
_FINE = 1.02  # between lengths for a fixed number of runs
_FEW_RUNS = 20
_ROOM = 1.5  # how much longer than a noiseless run one that must be faultless may be
_SHORT = 12  # up to this L, one block more or less matters
_WORTHWHILE = 0.99  # a design must cut the cost to this share, which is the simulations' noise
# A radius is that of `confident_coefficients`, over the root of the least mean infidelity, and
# None stands for `Probe.optimal`. A small radius has far misses, but more Fisher information.
_RADII = (None, 2.0, 1.4, 1.0, 0.6)


class RunPlan(NamedTuple):
    """Runs of one probe, the chance that each is conclusive, and a bound on that of a miss."""

    probe: Probe
    radius: float | None
    runs: int
    conclusive: float
    failure: float

    @property
    def cost(self) -> int:
        """Every query of every run."""
        return self.runs * self.probe.queries


def cheapest_design(target: Target, one_run: int) -> RunPlan | None:
    """The cheapest design found, given the queries `one_run` that would do without noise."""
    with progress("planning", None) as advance:
        search = _Search(target, advance)
        start = search.rough_length(2 * one_run)
        faultless = faultless_design(target, one_run)
        if start is None or not search.improve(best_split(target.d, start), None):
            return faultless
        search.climb_length()
        search.climb_radius()
        search.climb_split()
        search.climb_length()
        search.trim(one_run)
        return faultless if faultless and faultless.cost < search.cost else search.best


def faultless_design(target: Target, one_run: int) -> RunPlan | None:
    """One run that succeeds even if every faulty run misses. This serves past the law's limits."""
    d, epsilon, confidence, _, _, p, max_run, _ = target
    longest = min(math.ceil(_ROOM * one_run), max_run or MAX_QUERIES)
    needed = math.log(confidence) - longest * math.log1p(-p) if p < 1 else 0
    split = fewest_split(d, epsilon, math.exp(needed)) if needed < -1e-9 else None
    if split is None or split.queries > longest or split.L > MAX_L:
        return None
    probe = probe_of(split, Kind("planned", epsilon))
    log_faultless = split.queries * math.log1p(-p)
    failure = -math.expm1(log_faultless + log_success(split, epsilon))
    return RunPlan(probe, None, 1, math.exp(log_faultless), failure)


class _Search:
    best: RunPlan

    def __init__(self, target: Target, advance: Callable[..., None]) -> None:
        self.target, self.advance = target, advance
        self.max_run, self.allowed = target.max_run or MAX_QUERIES, 1 - target.confidence
        self.cost = math.inf
        self.candidate = cache(self._candidate)

    def rough_length(self, longest: int) -> int | None:
        """The best length by the eigenvector's mean error, on a geometric grid."""
        d, p, costs, n = self.target.d, self.target.strength, {}, 1
        while n <= min(longest, self.max_run):
            try:
                conclusive, mean = optimal_means(best_split(d, n), p)
            except LimitError:  # past the limit on size, as every longer run is
                break
            gain = gain_and_leak(d, mean)[0]
            if conclusive * MAX_RUNS < 1 or gain <= 0:
                break
            variance = mean * (1 - mean) / gain**2
            failure = partial(rough_failure, self.target, conclusive, variance)
            guess = variance / conclusive / self.target.epsilon**2
            if runs := fewest_runs(failure, self.target.confidence, guess):
                costs[n] = n * runs
                if n * p > 1 and costs[n] > 2 * min(costs.values()):
                    break
            n = max(min(math.ceil(n * _STRIDE), self.max_run), n + 1)
        return min(costs, key=costs.__getitem__, default=None)

    def improve(self, split: Split, radius: float | None) -> bool:
        """Keep this probe, with as many runs as it needs, if that is the cheapest so far."""
        if (run := self.candidate(split, radius)) is None:
            return False
        if self.cost < math.inf:
            guess = math.floor(_WORTHWHILE * self.cost / split.queries)
            if not 1 <= guess <= MAX_RUNS or run.failure(guess, self.allowed) > self.allowed:
                return False
        else:
            guess = run.rough_runs()
        runs = fewest_runs(run.failure, self.target.confidence, guess)
        return runs is not None and self._keep(split, radius, runs)

    def climb_length(self) -> None:
        """Lengthen the run for as long as that helps. If it never does, shorten it likewise."""
        n, before = self.best.probe.queries, self.cost
        for stride in (_STRIDE, 1 / _STRIDE):
            lengths = {min(round(n * stride**j), self.max_run) for j in range(1, 12)} - {0, n}
            for m in sorted(lengths, reverse=stride < 1):
                if not self.improve(best_split(self.target.d, m), self.best.radius):
                    break
            if self.cost < before:
                return

    def climb_radius(self) -> None:
        for radius in _RADII[1:] if self.best.probe.L else ():
            self.improve(self.best.probe.split, radius)

    def climb_split(self) -> None:
        d, L, _ = self.best.probe.split
        n = self.best.probe.queries
        if L > _SHORT:
            return
        for m in range(max(n - 2, 1), n + 3):
            # At d = 2 a query moved from N to L always helps.
            for blocks in [m // 2] if d == 2 else range(max(L - 1, 0), min(L + 1, m // d) + 1):
                self.improve(split_of(d, m, blocks), self.best.radius)

    def trim(self, one_run: int) -> None:
        """Try each nearby number of runs, and one alone, at the least length that serves it."""
        runs, radius = self.best.runs, self.best.radius
        if runs > _FEW_RUNS:
            return
        for count in (runs, runs - 1, runs + 1, runs - 2):
            if count > 1:
                self._shorten(count, lambda split: radius, 1)
        # One run does best with the coefficients that are tuned to ε itself.
        epsilon = self.target.epsilon
        self._shorten(1, lambda split: epsilon / math.sqrt(lowest_mode(split)[0]), one_run)

    def _shorten(
        self, runs: int, radius_of: Callable[[Split], float | None], shortest: int
    ) -> None:
        longest = min(math.floor((self.cost - 1) / runs), self.max_run)

        def fails(step: int) -> bool:
            n = min(math.floor(longest / _FINE**step), longest - step)
            if n < shortest:
                return True
            split = best_split(self.target.d, n)
            return not self._keep(split, radius_of(split), runs)

        first_true(fails, 0, 200, 0)

    def _keep(self, split: Split, radius: float | None, runs: int) -> bool:
        """Return whether a design meets the target, and keep it if it is also the cheapest."""
        if (run := self.candidate(split, radius)) is None:
            return False
        if (failure := run.failure(runs, self.allowed)) > self.allowed:
            return False
        if runs * split.queries < self.cost:
            self.best = RunPlan(run.probe, radius, runs, run.conclusive, failure)
            self.cost = self.best.cost
        return True

    def _candidate(self, split: Split, radius: float | None) -> Candidate | None:
        if split.queries > self.max_run:
            return None
        self.advance(1, f"planning: runs of {split.queries:,} queries")
        try:
            return candidate_run(self.target, split, radius)
        except LimitError:  # too long, or so noisy that it is no better than a guess
            return None
