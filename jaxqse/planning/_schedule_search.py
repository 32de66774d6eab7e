"""Planning for the sequential protocol: the least budget whose schedule predicts a small radius."""

import math
from functools import partial

import numpy as np
from scipy.optimize import brentq

from jaxqse.channels._channel import Channel
from jaxqse.planning._targets import Target
from jaxqse.sequential._choice import (
    MAX_SCHEDULE_CONFIDENCE,
    cheapest_schedule,
    least_bias,
    reported_radius,
)
from jaxqse.sequential._schedule import Schedule, as_wanted
from jaxqse.sequential.value._endings import NO_VALUES, Wanted
from jaxqse.sequential.value._reach import value_reach


def planned_schedule(
    target: Target, noise: Channel | None = None, wanted: Wanted = NO_VALUES
) -> Schedule | None:
    """That which `run` would choose. By default the noise is the target's, and depolarizing.

    A learner allows for any kind of noise, so there are errors that it cannot vouch for. Then this
    is the schedule that meets the target if the noise is just as declared. None past the limit.
    A value with no noise is planned in that way too: the few shots of such a schedule cannot show
    that there is none, so a learner's interval is about twice as wide as the error needs.
    """
    d, epsilon, confidence, _, _, p, max_run, _ = target
    noise = Channel.depolarizing(d, p) if noise is None and p else noise
    wanted = wanted if wanted.quantities else _hardest(target)
    cheapest = partial(
        cheapest_schedule,
        d,
        epsilon,
        noise,
        max_power=max_run,
        confidence=confidence,
        wanted=wanted,
    )
    true, reported = (partial(radius_of, target=target, reported=x) for x in (False, True))
    if target.task == "state":
        return cheapest() or cheapest(radius=true)
    in_reach = p and least_bias(d, noise, wanted) < epsilon
    return (cheapest(radius=reported) if in_reach else None) or cheapest(radius=true)


def _hardest(target: Target) -> Wanted:
    """What stands for any observable of norm 1, or for any projector of the target's rank."""
    levels = np.arange(d := target.d)
    if target.task == "expectation":
        return as_wanted(np.where(levels < d // 2, 1.0, -1.0), None, d)
    return (
        as_wanted(None, levels < (target.rank or d - 1), d)
        if target.task == "amplitude"
        else NO_VALUES
    )


def radius_of(schedule: Schedule, confidence: float, target: Target, reported: bool) -> float:
    """The error that is not passed, or else the error bar that a learner will report."""
    if (wanted := schedule._wanted).quantities:
        allocation, noise = schedule._allocation, schedule._summary
        return value_reach(allocation, wanted, noise, confidence, reported, target.amplitude)
    return reported_radius(schedule, confidence) if reported else schedule.radius(confidence)


def predicted_failure(schedule: Schedule, target: Target) -> float:
    """Pr[error > ε] by the forecast, for a schedule that meets the target."""

    def room(log_failure: float) -> float:
        return target.epsilon - radius_of(schedule, -math.expm1(log_failure), target, False)

    allowed = 1 - target.confidence
    low, high = math.log(1 - MAX_SCHEDULE_CONFIDENCE), math.log(allowed)
    if room(low) * room(high) >= 0:
        return min(math.exp(low), allowed) if room(low) >= 0 else allowed
    return min(math.exp(brentq(room, low, high, xtol=1e-6)), allowed)
