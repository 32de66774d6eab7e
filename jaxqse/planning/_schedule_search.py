"""Planning for the sequential protocol: the least budget whose schedule predicts a small radius."""

import math
from functools import partial

from scipy.optimize import brentq

from jaxqse.channels._channel import Channel
from jaxqse.planning._targets import Target
from jaxqse.sequential._choice import MAX_SCHEDULE_CONFIDENCE, cheapest_schedule
from jaxqse.sequential._schedule import Schedule


def planned_schedule(target: Target, noise: Channel | None = None) -> Schedule | None:
    """That which `run` would choose. By default the noise is the target's, and depolarizing.

    A learner allows for any kind of noise, so there are errors that it cannot vouch for. Then this
    is the schedule that meets the target if the noise is just as declared. None past the limit.
    """
    d, epsilon, confidence, _, _, p, max_run = target
    noise = Channel.depolarizing(d, p) if noise is None and p else noise
    cheapest = partial(
        cheapest_schedule, d, epsilon, noise, max_power=max_run, confidence=confidence
    )
    return cheapest() or cheapest(radius=Schedule.radius)


def predicted_failure(schedule: Schedule, target: Target) -> float:
    """Pr[error > ε] by the law of `schedule.radius`, for a schedule that meets the target."""

    def room(log_failure: float) -> float:
        return target.epsilon - schedule.radius(-math.expm1(log_failure))

    allowed = 1 - target.confidence
    low, high = math.log(1 - MAX_SCHEDULE_CONFIDENCE), math.log(allowed)
    if room(low) * room(high) >= 0:
        return min(math.exp(low), allowed) if room(low) >= 0 else allowed
    return min(math.exp(brentq(room, low, high, xtol=1e-6)), allowed)
