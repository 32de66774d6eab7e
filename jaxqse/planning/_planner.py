"""The fewest queries for a target error and confidence."""

import math
from typing import Any, Literal

import equinox as eqx

from jaxqse._core._checks import fraction, integer, is_traced
from jaxqse._core._errors import InputError, InputTypeError, LimitError
from jaxqse._core._memory import require_memory
from jaxqse._core._progress import progress
from jaxqse.bounds._confidence import query_floor
from jaxqse.inference._calibration import MAX_CONFIDENCE
from jaxqse.inference._model import strength_of
from jaxqse.law._chooser import MAX_GENERAL_L, log_success
from jaxqse.planning._alternatives import ALTERNATIVES, noisy_copies
from jaxqse.planning._amplitude_search import fewest_for_amplitude
from jaxqse.planning._many_runs import MAX_RUNS
from jaxqse.planning._noisy_search import cheapest_design
from jaxqse.planning._state_search import fewest_split
from jaxqse.planning._targets import Target
from jaxqse.probe._kind import Kind
from jaxqse.probe._probe import Probe, probe_of
from jaxqse.probe._split import MAX_DIMENSION, MAX_L, MAX_QUERIES

MIN_EPSILON, MIN_CONFIDENCE = 1e-9, 1e-6
LEAST_FAILURE = {"state": 1e-12, "amplitude": 1e-9}


class Plan(eqx.Module):
    """A probe, and a number of runs of it, that meet a target. From `plan`.

    `failure_probability` is 1 − `success_probability`, with its digits kept when it is tiny. For a
    state it is exact; for an amplitude it is an upper bound that holds at every amplitude. Under
    noise it is an upper bound for `combine` of all the runs, and counts the chance that none is
    conclusive.

    Attributes:
        runs: how many times to run the probe, conclusive or not. Without noise it is 1.
        conclusive: the probability that a run is conclusive; for one very long run, a lower bound.
        strength: that of the depolarizing noise planned for.
    """

    probe: Probe
    epsilon: float = eqx.field(static=True)
    confidence: float = eqx.field(static=True)
    task: str = eqx.field(static=True)
    rank: int | None = eqx.field(static=True)
    success_probability: float = eqx.field(static=True)
    failure_probability: float = eqx.field(static=True)
    runs: int = eqx.field(default=1, static=True)
    conclusive: float = eqx.field(default=1.0, static=True)
    strength: float = eqx.field(default=0.0, static=True)

    @property
    def queries(self) -> int:
        """The number of forward queries to U in all the runs together."""
        return self.runs * self.probe.queries

    @property
    def lower_bound(self) -> int | None:
        """No protocol with forward queries alone meets a state's target with fewer than this.

        The bound knows nothing of noise, so it is loose there. An amplitude has none.
        """
        if self.task != "state":
            return None
        return query_floor(self.probe.d, self.epsilon, self.confidence)

    def alternatives(self) -> dict[str, int | None]:
        """The fewest queries with which other protocols meet the same target.

        "analytic" is the paper's probe. A state has also "copies", plain copies under the best
        collective measurement, and "conjugate", with queries to U* allowed. An amplitude has also
        "counting", the square root of the share of good shots. Under noise there is only "copies",
        of the noisy state.

        Returns:
            Each protocol's queries. None means that the answer is past the search's limit, which
            for the paper's probe is L = 400,000.

        >>> qse.plan(4, 0.05).alternatives()
        {'analytic': 299, 'copies': 2514, 'conjugate': 128}
        """
        target = Target(self.probe.d, self.epsilon, self.confidence, self.rank)
        if self.strength:
            return {"copies": noisy_copies(target, self.strength)}
        others = ALTERNATIVES[self.task]
        return {name: fewest(target, self.queries) for name, fewest in others.items()}

    def __repr__(self) -> str:
        rank = "" if self.rank is None else f", rank={self.rank}"
        runs = f"strength={self.strength:g}, runs={self.runs}, " if self.strength else ""
        return (
            f"Plan(task={self.task!r}{rank}, epsilon={self.epsilon}, confidence={self.confidence}, "
            f"{runs}queries={self.queries}, failure_probability={self.failure_probability:.6g}, "
            f"probe={self.probe!r})"
        )


def plan(
    d: int,
    epsilon: float,
    confidence: float = 0.95,
    *,
    task: Literal["state", "amplitude"] = "state",
    rank: int | None = None,
    noise: Any = None,
) -> Plan:
    """The fewest queries with Pr[error ≤ epsilon] ≥ confidence, and the probe that does it.

    For `task="state"` the error is the trace distance √(1 − fidelity), and the least is taken over
    every split and all coefficients. That probe's rare misses are far ones; for a small mean error,
    or for `expectation`, use `Probe.optimal`.

    For `task="amplitude"` the error is that of `estimate_amplitude(...).amplitudes`. The target
    holds at every amplitude, for a projector of this `rank`, or of any rank if none is given. The
    search covers a two-parameter family of coefficients, so a few queries fewer may be possible.

    Under noise many short runs beat one long one. Run `probe` `runs` times and `combine` the
    outcomes. The search is local, over the run's length, its split and a family of coefficients.

    Args:
        d: the dimension of U.
        epsilon: the largest error.
        confidence: the least probability that the error is within `epsilon`.
        task: "state" or "amplitude".
        rank: that of an amplitude's projector, if it is known.
        noise: for a state, a depolarizing `Channel` after every query, or anything that makes one.

    Returns:
        The probe, the number of runs, and the queries of them all, inconclusive ones included.

    >>> result = qse.plan(4, 0.05, confidence=0.9999)
    >>> result.queries, round(result.success_probability, 7)
    (360, 0.9999018)
    """
    d = integer("d", d, 2, MAX_DIMENSION)
    epsilon, confidence = fraction("epsilon", epsilon), fraction("confidence", confidence)
    if not isinstance(task, str) or task not in LEAST_FAILURE:
        raise InputError(f"task must be 'state' or 'amplitude', got {task!r:.40}")
    if epsilon < MIN_EPSILON:
        raise LimitError(f"epsilon = {epsilon} is past the limit of {MIN_EPSILON:g}; raise it")
    if not MIN_CONFIDENCE <= confidence <= 1 - (limit := LEAST_FAILURE[task]):
        raise LimitError(
            f"confidence = {confidence!r} is past the limit; for task {task!r} keep it between "
            f"{MIN_CONFIDENCE:g} and 1 − {limit:g}"
        )
    if rank is not None:
        if task == "state":
            raise InputError("rank is that of an amplitude's projector; plan for task 'amplitude'")
        if (rank := integer("rank", rank, 0)) in (0, d):
            raise InputError(f"rank = {rank} fixes the amplitude at {rank // d}; nothing to plan")
        if rank > d:
            raise InputError(f"rank must be less than d = {d}, got {rank}")

    p = 0.0 if noise is None else strength_of(noise, d)
    if is_traced(p):
        raise InputTypeError("noise cannot be traced in plan; give its strength as a Python float")
    if p != 0:
        return _noisy_plan(Target(d, epsilon, confidence), task, p)
    if task == "amplitude":
        with progress("planning", None):
            found = fewest_for_amplitude(Target(d, epsilon, confidence, rank))
        if found is None:
            raise _too_large(d, epsilon, MAX_GENERAL_L)
        return Plan(found[0], epsilon, confidence, task, rank, 1 - found[1], found[1])
    if (split := fewest_split(d, epsilon, confidence)) is None or split.L > MAX_L:
        raise _too_large(d, epsilon, MAX_L)
    require_memory(200 * split.L, f"a probe with L = {split.L:,}", "raise epsilon")
    probe = probe_of(split, Kind("planned", epsilon))
    logarithm = log_success(split, epsilon)
    return Plan(probe, epsilon, confidence, task, None, math.exp(logarithm), -math.expm1(logarithm))


def _noisy_plan(target: Target, task: str, p: float | None) -> Plan:
    d, epsilon, confidence, _ = target
    if p is None:
        raise InputError(
            "plan needs depolarizing noise, since any other biases the estimate by an amount that "
            "depends on U; give depolarizing noise of the same average fidelity, as twirling would"
        )
    if task != "state":
        raise InputError(
            "under noise only a state can be planned; use task 'state', whose error bounds that of "
            "every amplitude"
        )
    if confidence > MAX_CONFIDENCE:
        raise LimitError(
            f"confidence = {confidence!r} is past the limit of {MAX_CONFIDENCE} under noise; "
            "lower it"
        )
    clean = fewest_split(d, epsilon, confidence)
    design = None if clean is None else cheapest_design(target, float(p), clean.queries)
    if design is None:
        raise LimitError(
            f"epsilon = {epsilon:g} at d = {d:,}, under noise of strength {p:g}, is past the limit "
            f"of {MAX_RUNS:.0e} runs; raise epsilon, or use weaker noise"
        )
    return Plan(
        design.probe, epsilon, confidence, task, None, 1 - design.failure, design.failure,
        design.runs, design.conclusive, float(p),
    )  # fmt: skip


def _too_large(d: int, epsilon: float, longest: int) -> InputError:
    return LimitError(
        f"epsilon = {epsilon:g} at d = {d:,} needs a probe past the limits of {MAX_QUERIES:.0e} "
        f"queries and L = {longest:,}; raise epsilon or lower the confidence"
    )
