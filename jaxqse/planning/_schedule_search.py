"""Planning for the sequential protocol: the least budget whose schedule predicts a small radius."""

import math
from functools import cache

from scipy.optimize import brentq
from scipy.special import gammaincinv

from jaxqse._core._search import least
from jaxqse.channels._channel import Channel
from jaxqse.planning._targets import Target
from jaxqse.sequential._schedule import MAX_QUERIES, Schedule

_STEP = 1.01  # between the budgets tried; a prediction is good to no more than this
_TOP = math.floor(math.log(MAX_QUERIES, _STEP))
# Past this a radius rests on a cautious bound on rare bad runs, which would misprice a plan.
MAX_SCHEDULE_CONFIDENCE = 0.99
# For the first guess alone: n ε / d^1.5 without noise, and p times the saving over copies with it.
_CONSTANT, _SAVING = 5.0, 0.15


def cheapest_schedule(target: Target) -> Schedule | None:
    """The schedule of the least budget found, to 1 %; None past the limit on queries."""
    d, epsilon, confidence, _, _, p, max_run = target
    noise = Channel.depolarizing(d, p) if p else None

    @cache
    def schedule(queries: int) -> Schedule:
        return Schedule(d, queries, noise, max_power=max_run)

    def cost(step: int) -> float:
        return math.log(schedule(round(_STEP**step)).radius(confidence) / epsilon)

    copies = gammaincinv(d - 1, confidence) / epsilon**2
    amplified = _CONSTANT * d * math.sqrt(copies) + copies * max(p / _SAVING, 1 / (max_run or 1e99))
    step = least(cost, 0, _TOP, math.log(min(copies, amplified), _STEP))
    return None if step is None else schedule(round(_STEP**step))


def predicted_failure(schedule: Schedule, target: Target) -> float:
    """Pr[error > ε] by the law of `schedule.radius`, for a schedule that meets the target."""

    def room(log_failure: float) -> float:
        return target.epsilon - schedule.radius(-math.expm1(log_failure))

    allowed = 1 - target.confidence
    low, high = math.log(1 - MAX_SCHEDULE_CONFIDENCE), math.log(allowed)
    if room(low) * room(high) >= 0:
        return min(math.exp(low), allowed) if room(low) >= 0 else allowed
    return min(math.exp(brentq(room, low, high, xtol=1e-6)), allowed)
