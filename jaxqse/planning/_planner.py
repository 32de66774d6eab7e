"""The fewest queries for a target error and confidence."""

import math
import warnings
from typing import Any, Literal

import equinox as eqx

from jaxqse._core._checks import MAX_DIMENSION, fraction, integer
from jaxqse._core._errors import InputError, LimitError
from jaxqse._core._memory import require_memory
from jaxqse._core._progress import progress
from jaxqse._core._tracing import require_concrete
from jaxqse.bounds._confidence import query_floor
from jaxqse.channels._channel import as_channel
from jaxqse.circuits._experiment import is_measurable
from jaxqse.estimates._error_bars import MAX_CONFIDENCE
from jaxqse.inference._runs_bars import strength_of
from jaxqse.law._chooser import MAX_GENERAL_L, log_success
from jaxqse.planning._alternatives import alternatives_to
from jaxqse.planning._amplitude_search import fewest_for_amplitude
from jaxqse.planning._many_runs import MAX_RUNS
from jaxqse.planning._noisy_search import cheapest_design
from jaxqse.planning._schedule_search import (
    planned_schedule,
    predicted_failure,
    radius_of,
)
from jaxqse.planning._targets import Target, fewest_split
from jaxqse.probe._kind import Kind
from jaxqse.probe._probe import Probe, probe_of
from jaxqse.probe._split import MAX_L, MAX_QUERIES
from jaxqse.sequential import _schedule
from jaxqse.sequential._choice import MAX_SCHEDULE_CONFIDENCE
from jaxqse.sequential._noise import summarise
from jaxqse.sequential._schedule import QUBIT_DIMENSIONS, Schedule, as_wanted

MIN_EPSILON, MIN_CONFIDENCE = 1e-9, 1e-6
LEAST_FAILURE = {"state": 1e-12, "amplitude": 1e-9, "expectation": 1e-9}
METHODS = ("parallel", "sequential")


class Plan(eqx.Module):
    """A probe and a number of runs of it, or a schedule, that meet a target. From `plan`.

    `failure_probability` is 1 − `success_probability`, with its digits kept when it is tiny. For a
    state it is exact; for an amplitude or an expectation it is an upper bound, in any state. For
    several runs, or under noise, it is an upper bound for `combine` of all the runs, and counts the
    chance that none is conclusive. For a schedule it is a prediction.

    Attributes:
        probe: the parallel protocol's probe; None in a sequential plan.
        runs: how many times to run the probe, conclusive or not.
        conclusive: the probability that a run is conclusive; for one very long run, a lower bound.
        strength: that of the depolarizing noise planned for; for another channel, that of
            depolarizing noise of the same fidelity.
        max_run: the limit on the queries of a run, or of a sequential plan's circuit.
        schedule: the sequential protocol's schedule; None in a parallel plan.
        amplitude: that at which the target holds; None stands for every one.
    """

    probe: Probe | Any  # None only if it was asked for, so callers need not check
    epsilon: float = eqx.field(static=True)
    confidence: float = eqx.field(static=True)
    task: str = eqx.field(static=True)
    rank: int | None = eqx.field(static=True)
    success_probability: float = eqx.field(static=True)
    failure_probability: float = eqx.field(static=True)
    runs: int = eqx.field(default=1, static=True)
    conclusive: float = eqx.field(default=1.0, static=True)
    strength: float = eqx.field(default=0.0, static=True)
    max_run: int | None = eqx.field(default=None, static=True)
    schedule: Schedule | None = eqx.field(default=None, static=True)
    amplitude: float | None = eqx.field(default=None, static=True)

    @property
    def method(self) -> str:
        """The protocol: "parallel" or "sequential"."""
        return METHODS[self.schedule is not None]

    @property
    def d(self) -> int:
        """The dimension of U."""
        return (self.schedule or self.probe).d

    @property
    def compilable(self) -> bool:
        """Whether jaxqse can turn the plan into gates.

        That is by `circuits.experiment` for a probe, and by `sequential.run` for a schedule. At
        d = 2 every plan with `max_run=62` can be compiled, and at d = 4 every one with 5.
        """
        return self.d in QUBIT_DIMENSIONS if self.schedule else is_measurable(self.probe.split)

    @property
    def queries(self) -> int:
        """The number of forward queries to U in all the runs together."""
        return self.runs * (self.schedule or self.probe).queries

    @property
    def lower_bound(self) -> int | None:
        """No protocol with forward queries alone meets a state's target with fewer than this.

        The bound knows nothing of noise, so it is loose there. Other tasks have none.
        """
        if self.task != "state":
            return None
        return query_floor(self.d, self.epsilon, self.confidence)

    def alternatives(self) -> dict[str, int | None]:
        """The fewest queries with which other protocols meet the same target.

        "analytic" is the paper's probe, and "sequential" or "parallel" is the other method's plan.
        A state has also "copies", plain copies under the best measurement, and "conjugate", with
        queries to U* allowed. An amplitude or an expectation has "counting", which measures it on
        plain copies, and "brassard", phase estimation with U†. Under noise there are only "copies"
        or "counting", and "sequential". That needs d ≤ 256 and a confidence of at most 0.99. Left
        out are probes if an `amplitude` was given, and any whose one run is past `max_run`.

        Returns:
            Each protocol's queries. None means that the answer is past the search's limit, which
            for the paper's probe is L = 400,000.

        >>> others = qse.plan(4, 0.05).alternatives()
        >>> others["analytic"], others["copies"], others["conjugate"]
        (299, 2514, 128)
        """
        target = Target._make(getattr(self, name) for name in Target._fields)
        return alternatives_to(self.method, target, self.queries)

    def __repr__(self) -> str:
        rank = "" if self.rank is None else f", rank={self.rank}"
        rank += "" if self.amplitude is None else f", amplitude={self.amplitude}"
        runs = f"strength={self.strength:g}, " if self.strength else ""
        runs += f"runs={self.runs}, " if self.runs > 1 or (runs and not self.schedule) else ""
        what = f"schedule={self.schedule!r}" if self.schedule else f"probe={self.probe!r}"
        return (
            f"Plan(task={self.task!r}{rank}, epsilon={self.epsilon}, confidence={self.confidence}, "
            f"{runs}queries={self.queries}, failure_probability={self.failure_probability:.6g}, "
            f"{what})"
        )


def plan(
    d: int,
    epsilon: float,
    confidence: float = 0.95,
    *,
    task: Literal["state", "amplitude", "expectation"] = "state",
    rank: int | None = None,
    noise: Any = None,
    max_run: int | None = None,
    method: Literal["parallel", "sequential"] = "parallel",
    observable: Any = None,
    projector: Any = None,
    amplitude: float | None = None,
) -> Plan:
    """The fewest queries with Pr[error ≤ epsilon] ≥ confidence, and the probe that does it.

    For `task="state"` the error is the trace distance √(1 − fidelity), and the least is taken over
    every split and all coefficients. That probe's rare misses are far ones; for a small mean error,
    or for `expectation`, use `Probe.optimal`.

    For `task="amplitude"` the error is that of `estimate_amplitude(...).amplitudes`. The target
    holds at every amplitude, for a projector of this `rank`, or of any rank if none is given. The
    search covers a two-parameter family of coefficients, so a few queries fewer may be possible.
    `task="expectation"` is the same for the expectation of any observable of norm 1.

    Under noise many short runs beat one long one. Run `probe` `runs` times and `combine` the
    outcomes. The search is local, over the run's length, its split and a family of coefficients.
    The same holds if one run would be longer than `max_run`.

    With `method="sequential"` the plan has a `schedule` in place of a probe: that of the least
    budget, to 1 %, for which a learner is predicted to report a radius within epsilon. It is the
    one that `sequential.run` would choose. The confidence is then at most 0.99. With no noise, an
    amplitude or an expectation is planned by its error, and a learner's interval will be wider.

    Args:
        d: the dimension of U.
        epsilon: the largest error.
        confidence: the least probability that the error is within `epsilon`.
        task: "state", "amplitude" or "expectation".
        rank: that of an amplitude's projector, if it is known.
        noise: a `Channel` after every query, or anything that makes one. The parallel protocol
            takes only depolarizing noise, and only for a state.
        max_run: the most queries in one run, or in one circuit of the sequential protocol.
        method: "parallel", the paper's protocol on entangled registers, or "sequential", on one.
        observable: for a sequential expectation, that of the schedule, or a list of them. By
            default it is the hardest of norm 1: +1 on the first half of the levels, and else −1.
        projector: likewise for an amplitude. By default it is on the first `rank` levels, or d − 1.
        amplitude: a guess at it, for a sequential plan. That is then far cheaper than one for every
            amplitude, which must allow for those near 0.

    Returns:
        The probe and the number of runs, or the schedule; and all the queries, with those of
        inconclusive runs.

    >>> result = qse.plan(4, 0.05, confidence=0.9999)
    >>> result.queries, round(result.success_probability, 7)
    (360, 0.9999018)
    """
    d = integer("d", d, 2, MAX_DIMENSION)
    epsilon, confidence = fraction("epsilon", epsilon), fraction("confidence", confidence)
    if not isinstance(task, str) or task not in LEAST_FAILURE:
        raise InputError(f"task must be 'state', 'amplitude' or 'expectation', got {task!r:.40}")
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"method must be 'parallel' or 'sequential', got {method!r:.40}")
    max_run = None if max_run is None else integer("max_run", max_run, 1)
    if epsilon < MIN_EPSILON:
        raise LimitError(f"epsilon = {epsilon} is past the limit of {MIN_EPSILON:g}; raise it")
    if not MIN_CONFIDENCE <= confidence <= 1 - (limit := LEAST_FAILURE[task]):
        raise LimitError(
            f"confidence = {confidence!r} is past the limit; for task {task!r} keep it between "
            f"{MIN_CONFIDENCE:g} and 1 − {limit:g}"
        )
    if rank is not None:
        if task != "amplitude":
            raise InputError("rank is that of an amplitude's projector; plan for task 'amplitude'")
        if (rank := integer("rank", rank, 0)) in (0, d):
            raise InputError(f"rank = {rank} fixes the amplitude at {rank // d}; nothing to plan")
        if rank > d:
            raise InputError(f"rank must be less than d = {d}, got {rank}")

    own = {"observable": observable, "projector": projector, "amplitude": amplitude}
    for name, value in own.items():
        needs = "expectation" if name == "observable" else "amplitude"
        if value is not None and (task, method) != (needs, "sequential"):
            raise InputError(f'{name} is for a plan with task="{needs}" and method="sequential"')
    if projector is not None and rank is not None:
        raise InputError("a projector already fixes the rank; give one or the other")
    if method == "sequential":
        amplitude = None if amplitude is None else fraction("amplitude", amplitude)
        target = Target(d, epsilon, confidence, task, rank, 0.0, max_run, amplitude)
        return _sequential_plan(target, noise, observable, projector)
    p = 0.0 if noise is None else strength_of(noise, d)
    require_concrete("noise cannot be traced in plan; give its strength as a Python float", p)
    if p is None:
        raise InputError(
            "plan needs depolarizing noise, since any other biases the estimate by an amount that "
            "depends on U; give depolarizing noise of the same average fidelity, as twirling "
            'would, or use method="sequential"'
        )
    target = Target(d, epsilon, confidence, task, rank, float(p), max_run)
    if p != 0:
        return _plan_of_runs(target, "under noise")
    one_run = _state_plan(target) if task == "state" else _amplitude_plan(target)
    if one_run is None:
        return _plan_of_runs(target, f"in several runs, which max_run = {max_run:,} calls for")
    return one_run


def _state_plan(target: Target) -> Plan | None:
    """One noiseless run; None if it would be longer than `max_run`."""
    split = fewest_split(target.d, target.epsilon, target.confidence)
    if target.max_run and (split is None or split.queries > target.max_run):
        return None
    if split is None or split.L > MAX_L:
        raise _too_large(target, MAX_L)
    require_memory(200 * split.L, f"a probe with L = {split.L:,}", "raise epsilon")
    probe = probe_of(split, Kind("planned", target.epsilon))
    logarithm = log_success(split, target.epsilon)
    return _plan(target, probe, -math.expm1(logarithm), success_probability=math.exp(logarithm))


def _amplitude_plan(target: Target) -> Plan | None:
    """One noiseless run; None if it would be longer than `max_run`."""
    with progress("planning", None):
        if (found := fewest_for_amplitude(target)) is None:
            raise _too_large(target, MAX_GENERAL_L)
    probe, failure = found
    too_long = target.max_run and probe.queries > target.max_run
    return None if too_long else _plan(target, probe, failure)


def _plan_of_runs(target: Target, how: str) -> Plan:
    if target.task != "state":
        raise InputError(
            f"only a state can be planned {how}; use task 'state', whose error bounds that of "
            'every amplitude, or method="sequential"'
        )
    _check_confidence(target, how, MAX_CONFIDENCE)
    clean = fewest_split(target.d, target.epsilon, target.confidence)
    design = clean and cheapest_design(target, clean.queries)
    if design is None:
        raise _out_of_reach(target, f"{MAX_RUNS:.0e} runs")
    probe, _, runs, conclusive, failure = design
    return _plan(target, probe, failure, runs=runs, conclusive=conclusive)


def _sequential_plan(target: Target, noise: Any, observable: Any, projector: Any) -> Plan:
    _check_confidence(target, "by the sequential protocol", MAX_SCHEDULE_CONFIDENCE)
    if target.d > (largest := _schedule.MAX_DIMENSION):
        raise LimitError(f"d = {target.d:,} is past the sequential protocol's limit of {largest}")
    require_concrete("noise cannot be traced in plan; give its strength as a Python float", noise)
    channel = None if noise is None else as_channel("noise", noise, target.d)
    target = target._replace(strength=summarise(channel).decay)
    wanted = as_wanted(observable, projector, target.d)
    if (schedule := planned_schedule(target, channel, wanted)) is None:
        raise _out_of_reach(target, f"{_schedule.MAX_QUERIES:.0e} queries")
    radius = radius_of(schedule, target.confidence, target, reported=True)
    if radius > target.epsilon and (target.strength or target.task == "state"):
        warnings.warn(
            f"this plan reaches {target.epsilon:g} only if the noise is just as declared. Counts "
            f"cannot show that, so a learner will report an error bar of about {radius:.2g}",
            stacklevel=3,
        )
    return _plan(target, None, predicted_failure(schedule, target), schedule=schedule)


def _plan(target: Target, probe: Probe | None, failure: float, **fields: Any) -> Plan:
    """A plan that repeats its target, all but the d, which its probe or schedule knows."""
    fields = {"success_probability": 1 - failure, **target._asdict(), **fields}
    del fields["d"]
    return Plan(probe, failure_probability=failure, **fields)


def _check_confidence(target: Target, how: str, most: float) -> None:
    if target.confidence > most:
        raise LimitError(
            f"confidence = {target.confidence!r} is past the limit of {most} {how}; lower it"
        )


def _out_of_reach(target: Target, limit: str) -> InputError:
    d, epsilon, *_, p, max_run, _ = target
    noise = f", under noise of strength {p:g}," if p else ""
    return LimitError(
        f"epsilon = {epsilon:g} at d = {d:,}{noise} is past the limit of {limit}; "
        f"raise epsilon{' or max_run' * bool(max_run)}{', or use weaker noise' * bool(p)}"
    )


def _too_large(target: Target, longest: int) -> InputError:
    return LimitError(
        f"epsilon = {target.epsilon:g} at d = {target.d:,} needs a probe past the limits of "
        f"{MAX_QUERIES:.0e} queries and L = {longest:,}; raise epsilon or lower the confidence"
    )
