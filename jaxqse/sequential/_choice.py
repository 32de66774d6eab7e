"""The one way in which `plan`, `run` and `learn` choose a schedule, for a budget or for an error.

Such a schedule is for real counts, whose error bars allow for noise of any kind. So it is chosen by
the radius that a learner will report, and not by that of a simulation, which knows its noise.
"""

import math
from functools import cache
from typing import Any

from scipy.special import gammaincinv

from jaxqse._core._checks import fraction
from jaxqse._core._errors import LimitError
from jaxqse._core._search import least
from jaxqse.channels._channel import as_channel
from jaxqse.sequential._bars import expected_radius
from jaxqse.sequential._noise import bias_of, summarise
from jaxqse.sequential._rounds import Design, prime_power
from jaxqse.sequential._schedule import MAX_BALANCED, MAX_QUERIES, Schedule
from jaxqse.sequential.value._endings import NO_VALUES, Wanted, noisy_turn
from jaxqse.sequential.value._reach import value_reach

_STEP = 1.01  # between the budgets tried; a prediction is good to no more than this
_TOP = math.floor(math.log(MAX_QUERIES, _STEP))
# Past this a radius rests on a cautious bound on rare bad runs, which would misprice a plan.
MAX_SCHEDULE_CONFIDENCE = 0.99
# For the first guess alone: n ε / d^1.5 without noise, and p times the saving over copies with it.
_CONSTANT, _SAVING = 6.0, 0.15
# In favour of balancing, for a value. Its first stage ends at a low power, where a lopsided readout
# could bias V by far more than any declared noise says.
_READOUT_MARGIN = 1.3


def reported_radius(schedule: Schedule, confidence: float = 0.95) -> float:
    """The radius that a learner is predicted to report, if the noise is as strong as declared.

    For a schedule of values, it is half of the widest interval that any state would give them.
    """
    if (wanted := schedule._wanted).quantities:
        return value_reach(schedule._allocation, wanted, schedule._summary, confidence, True)
    return expected_radius(schedule._allocation, schedule._summary, confidence)


def suited_schedule(
    d: int,
    queries: int,
    noise: Any = None,
    balanced: bool = False,
    max_power: int | None = None,
    max_rounds: int | None = None,
    confidence: float = 0.95,
    wanted: Wanted = NO_VALUES,
) -> Schedule:
    """That of the least reported radius. Under noise it may be balanced, even if not told to be."""
    kinds = [balanced] if balanced or noise is None or not _can_balance(d) else [False, True]
    choices = [
        Schedule._for_device(d, queries, noise, x, max_power, max_rounds, wanted) for x in kinds
    ]
    if len(set(choices)) == 1:
        return choices[0]
    plain, even = (reported_radius(schedule, confidence) for schedule in choices)
    return choices[even < plain * (_READOUT_MARGIN if wanted.quantities else 1)]


def cheapest_schedule(
    d: int,
    epsilon: float,
    noise: Any = None,
    balanced: bool = False,
    max_power: int | None = None,
    max_rounds: int | None = None,
    confidence: float = 0.95,
    radius: Any = reported_radius,
    wanted: Wanted = NO_VALUES,
) -> Schedule | None:
    """The suited schedule of the least budget, to 1 %, whose `radius` is within epsilon.

    None if no budget within the limit is enough.
    """
    channel = None if noise is None else as_channel("noise", noise, d)
    if radius is reported_radius and least_bias(d, channel, wanted) >= epsilon:
        return None

    @cache
    def schedule(step: int) -> Schedule:
        queries = round(_STEP**step)
        return suited_schedule(
            d, queries, channel, balanced, max_power, max_rounds, confidence, wanted
        )

    def cost(step: int) -> float:
        return math.log(radius(schedule(step), confidence) / epsilon)

    copies, decay = gammaincinv(d - 1, confidence) / epsilon**2, summarise(channel).decay
    capped = copies * max(decay / _SAVING, 1 / (max_power or math.inf))
    guess = min(copies, _CONSTANT * d * math.sqrt(copies) + capped)
    step = least(cost, 0, _TOP, math.log(guess, _STEP))
    return None if step is None else schedule(step)


def chosen_schedule(d: int, queries: int | None, epsilon: Any, **limits: Any) -> Schedule:
    """For `queries`; or else for a 95 % radius of `epsilon`, which is refused if out of reach."""
    if queries is not None:
        return suited_schedule(d, queries, **limits)
    if schedule := cheapest_schedule(d, epsilon := fraction("epsilon", epsilon), **limits):
        return schedule
    noise, wanted = limits.get("noise"), limits.get("wanted", NO_VALUES)
    if (bias := least_bias(d, noise and as_channel("noise", noise, d), wanted)) > epsilon / 2:
        raise LimitError(
            f"epsilon = {epsilon:g} is out of reach, as this noise could bias the estimate by "
            f"{bias:.2g}; raise epsilon"
        )
    raise LimitError(
        f"epsilon = {epsilon:g} is past the limit of {MAX_QUERIES:.0e} queries; raise it, or allow "
        "more rounds and a higher power"
    )


def least_bias(d: int, noise: Any, wanted: Wanted = NO_VALUES) -> float:
    """The allowance that a learner makes for this much noise, under the best design."""
    summary = summarise(noise)
    bias = float(bias_of(Design(d, _can_balance(d)), summary.decay))
    if not wanted.quantities:
        return summary.turn + bias
    span = max(quantity.span for quantity in wanted.quantities)
    return span * (summary.turn + min(bias, noisy_turn(d, summary.decay)))


def _can_balance(d: int) -> bool:
    return 2 <= d <= MAX_BALANCED and prime_power(d) is not None
