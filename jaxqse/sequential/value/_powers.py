"""A budget of queries, as rounds in the plane: powers that rise to a top, and their shots.

A round's *precision* is the inverse of the variance of its phase, as it begins. As for the state,
each rising round takes just the shots that give the next one the precision that it needs.
"""

import math
from collections.abc import Callable

import numpy as np

from jaxqse._core._search import first_true
from jaxqse.sequential._noise import MOST_DECAY, NoiseSummary
from jaxqse.sequential.value._phase import MOST_GAIN, axis_shots, worth

Rounds = list[tuple[int, int]]  # the power and the shots of each

# These come from a search over simulated phase estimation, with 400,000 runs at each point.
_RATIO = 1.6  # of one power to the last; at 2 the error is 5 % more, and finer steps gain little
_TOP_SHOTS = 2
_PRECISION, _PER_DOUBLING = 2.7, 1.45  # at the top; and below it, where a lost phase costs more
_MARGIN = 2.5  # on the first round's precision, as θ's prior has heavy tails
_EXCESS = 0.6  # the variance of the last phase is more than Fisher's, by this times itself

_USUAL_COST = 11  # times the top power: the queries of all the rounds, without noise or limits
_STEP = 1.004  # between the tops that are tried
_GROWTH = 4.0  # of the shots, from one round at the top to the next, which it aims
_HEADROOM = 1.2  # on a ratio that few rounds force, so that whole numbers cannot leave it short


def plane_rounds(
    d: int, prior: float, noise: NoiseSummary, queries: int, max_power: int, most: int
) -> tuple[Rounds, float] | None:
    """At `most` so many rounds, and the variance that they leave of θ's `prior` one.

    The top is the highest that the budget allows. If it is capped, it takes more shots.
    """
    known = 1 / (4 * prior)  # the precision at power 1

    def told(power: float) -> float:
        return worth(d, (1 - noise.decay) ** power)

    highest = min(max_power, queries, _best_power(noise, told))

    def top_at(step: int) -> int:
        return round(min(_STEP**step, highest))

    def rising(top: int) -> Rounds | None:
        spare = math.log2(max(queries * told(top) / (_USUAL_COST * top), 1)) / 2
        return _rising_rounds(top, known / _MARGIN, told, spare, most - 1)

    def too_high(step: int) -> bool:
        rounds = rising(top := top_at(step))
        return rounds is None or _cost(rounds) + top * round(_TOP_SHOTS / told(top)) > queries

    last, guess = (math.ceil(math.log(max(x, 1), _STEP)) for x in (highest, queries / _USUAL_COST))
    if min(most, queries) < 1 or not (step := first_true(too_high, 0, last + 1, guess)):
        return None
    rounds = rising(top := top_at(step - 1)) or []

    def gain(power: int, shots: int) -> float:
        """Under noise a check tells little of the phase."""
        return (shots - axis_shots(shots, 0)[-1] * (1 - told(power))) * told(power) * power**2

    left, precision = (queries - _cost(rounds)) // top, known + sum(gain(*x) for x in rounds)
    for shots in _top_shots(left, precision / top**2 / told(top), most - len(rounds)):
        rounds.append((top, shots))
        precision = float(min(precision + gain(top, shots), MOST_GAIN * precision))
    return rounds, (1 + _EXCESS * top**2 / precision) / (4 * precision)


def _cost(rounds: Rounds) -> int:
    return sum(power * shots for power, shots in rounds)


def _best_power(noise: NoiseSummary, told: Callable[[float], float]) -> float:
    """Under depolarizing noise a query tells most at some power between 1/(2p) and 1/p.

    Other noise may leave its shots in the plane, so the lowest of those is then the safest.
    """
    if noise.decay < 1e-100:
        return math.inf
    lifetime = -1 / math.log1p(-min(noise.decay, MOST_DECAY))
    powers = [lifetime / 2] if noise.worst else np.linspace(lifetime / 2, lifetime, 6).tolist()
    return max(max(powers, key=lambda power: power * told(power)), 1)


def _rising_rounds(
    top: int, known: float, told: Callable[[float], float], spare: float, most: int
) -> Rounds | None:
    """At `most` so many rounds that give the top its precision, built from the top down.

    None if so few cannot. A lost phase costs as much as if the top were `spare` doublings higher.
    """

    def needed(power: float) -> float:
        faded = 2 - told(power)  # as for the state
        return (_PRECISION + _PER_DOUBLING * (math.log2(top / power) + spare)) * faded

    lowest = max(math.sqrt(known / needed(min(math.sqrt(known), top))), 1)
    power, rounds = top, Rounds()
    while needed(power) * power**2 > known and power > 1:
        if len(rounds) >= most:
            return None
        ratio = max(_RATIO, (_HEADROOM * power / lowest) ** (1 / (most - len(rounds))))
        below = max(power / ratio, 1)
        own, gain = max(needed(below), known / below**2), told(below)
        shots = max(round((needed(power) * (power / below) ** 2 - own) / gain), 2)
        # Shots come in whole numbers, so the power gives way.
        lower = min(math.ceil(power * math.sqrt(needed(power) / (own + shots * gain))), power - 1)
        shots = max(math.ceil((needed(power) * (power / lower) ** 2 - own) / gain - 0.1), 2)
        rounds.insert(0, (lower, shots))
        power = lower
    return rounds


def _top_shots(shots: int, before: float, most: int) -> list[int]:
    """Split them into growing rounds. The rounds below the top are worth `before` such shots."""
    growth = 1 + shots / before
    count = min(max(math.ceil(math.log(growth, _GROWTH)), 1), most)
    ends = [round(before * (growth ** (k / count) - 1)) for k in range(count)] + [shots]
    return [int(x) for x in np.diff(ends) if x]
