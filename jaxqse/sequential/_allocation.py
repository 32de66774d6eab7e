"""A budget of queries, as powers and shots: the rounds whose forecast error is least.

Rising rounds keep the error in all of U small, and then a few rounds at the top learn the column.
A round keeps the phase if its *precision*, the inverse of its phase variance, is high enough. So
each rising round takes just the shots that give the next one the precision that it needs.
"""

import itertools
import math
from functools import cache

from jaxqse._core._cache import cached
from jaxqse._core._search import first_true
from jaxqse.sequential._forecast import (
    INFORMATION_LOSS,
    information,
    phase_variance,
    predicted,
    start_variance,
)
from jaxqse.sequential._noise import MOST_JUMPS, NoiseSummary
from jaxqse.sequential._rounds import (
    Allocation,
    Design,
    Round,
)

# The constants here and in `_precision` come from a search over simulated runs at d = 2, 4 and 16.
_RATIO = 1.7  # of one power to the last; finer steps save queries, until the fits' losses add up
_GROWTH = 1.42  # of the shots, from one round at the top to the next
_USUAL_COST = 16  # times d² times the top power: the queries of a run without noise or limits
_TOP_SHOTS = 6.5  # times d², at least, at the top: about as many queries as the rising rounds take
_FIRST_POWER = 3  # about what the least start can reach
_HIGHEST_FIRST = 16  # errors in preparation and readout bias the start, and a power amplifies that
_COPIES_START = 12  # times d + 4; after that, measuring unbiased to the estimate tells more
_CHECK_SHARE = 0.03  # of a round's shots; they tell nothing of U, so they are few
_MOST_CHECKS = 600  # in a round; more add little, as the fit caps their weight
# Near the top a check is dear, and often fails through the estimate's own error. So one round of
# checks alone goes back to a share of the top power, where nearly every failure is due to noise.
# It has so many times d, which take a tenth of a qubit's queries and less of a larger d's.
_SURVEY_POWER, _SURVEY_CHECKS = 0.1, 32
_SURVEY_ROUNDS = 6  # a schedule that may have fewer cannot spare one
_TOP_CHECKS = 1  # at least, in each round there, to notice a lost phase
# Noise that is not depolarizing is a real device's, which also misreads and drifts. Each round then
# has the checks to notice a lost phase, and 1 + _DEVICE_MARGIN/d times the precision.
_DEVICE_CHECKS, _DEVICE_MARGIN = 18, 2.0

_ROUND_COST = 0.005  # a round must lower the infidelity by this share, to be worth its wait
_HOPELESS = 0.5  # at a decay past this, even two steps tell less than one
_TOP_STEP, _MARGIN_STEP = 0.8, 1.6  # the factors by which the search moves its two knobs


@cached
def best_allocation(
    design: Design, queries: int, noise: NoiseSummary, max_power: int, max_rounds: int
) -> Allocation:
    """Plain copies, or else amplified rounds of this design if their forecast is better."""
    choices = _copies(design.d, queries, noise, max_rounds)
    if noise.decay <= _HOPELESS and max_rounds > 1:
        choices += filter(None, [_amplified(design, queries, noise, max_power, max_rounds)])
    return min(choices, key=lambda allocation: _cost(allocation, noise))


def _cost(allocation: Allocation | None, noise: NoiseSummary) -> float:
    """The forecast infidelity, with the bias and a little for each round."""
    if allocation is None:
        return math.inf
    mean = predicted(allocation, noise).mean * (1 + _ROUND_COST * len(allocation.rounds))
    return mean + noise.bias(allocation.design) ** 2


def _copies(d: int, queries: int, noise: NoiseSummary, max_rounds: int) -> list[Allocation]:
    """The ways to measure plain copies: a start and up to three rounds, or else a start alone."""
    design = Design(d, copies=True)
    shots = round(_COPIES_START * (d + 4) / (1 - min(noise.decay, 0.99)) ** 2)
    start = Allocation(design, min(shots, queries))
    choices = (_with_top_rounds(start, 1, queries, count) for count in range(1, min(max_rounds, 4)))
    return list(filter(None, choices)) or [Allocation(design, queries)]


def _amplified(
    design: Design, queries: int, noise: NoiseSummary, max_power: int, max_rounds: int
) -> Allocation | None:
    """Begin with the highest top that the budget allows, and descend to the least cost.

    The moves are a lower top, a *margin* on the precision there, and more or fewer top rounds.
    """
    # A query tells T(1 − p)^2T at the power T, which is greatest at about 1/(2p).
    best_power = -0.5 / math.log1p(-noise.decay) if noise.decay > 1e-100 else math.inf
    if noise.worst and not design.balanced:
        best_power = min(best_power, MOST_JUMPS / noise.worst)
    d, highest = design.d, round(max(min(best_power, max_power, queries), 1))
    usual_count = min(4 if design.balanced else round(3 + 1.25 * math.log2(d)), max_rounds - 1)
    least_checks = _DEVICE_CHECKS if noise.worst else _TOP_CHECKS

    @cache
    def highest_top(margin: float, count: int) -> int:
        def too_high(top: int) -> bool:
            rising = _rising_rounds(design, top, noise, margin, max_rounds, count, queries)
            shots = _TOP_SHOTS * d * d / (1 - noise.decay) ** (2 * top)
            return (
                rising is None
                or not _with_top_rounds(rising, top, queries, count, least_checks)
                or rising.queries + shots * top > queries
            )

        return first_true(too_high, 1, highest + 1, int(queries / (15 * margin * d * d))) - 1

    @cache
    def candidate(lower: int, safer: int, fewer: int) -> tuple[float, Allocation | None]:
        margin, count = _MARGIN_STEP**safer, usual_count - fewer
        if (
            min(lower, safer) < 0
            or not 0 < count < min(max_rounds, 2 * usual_count + 1)
            or not (top := round(highest_top(margin, count) * _TOP_STEP**lower))
        ):
            return math.inf, None
        rising = _rising_rounds(design, top, noise, margin, max_rounds, count, queries)
        allocation = rising and _with_top_rounds(rising, top, queries, count, least_checks)
        return _cost(allocation, noise), allocation

    def cost(point: tuple[int, ...]) -> float:
        return candidate(*point)[0]

    point: tuple[int, ...] = min(((0, 0, fewer) for fewer in range(usual_count)), key=cost)
    while True:
        near = itertools.product(*((x, x + 1, x - 1) for x in point))
        if (better := min(near, key=cost)) == point:
            return candidate(*point)[1]
        point = better


def _precision(d: int, doublings: float) -> float:
    """What a round needs that many doublings below the top, where a lost phase costs more.

    At a small d the eigenvalues stray further from their mean square, so it needs more.
    """
    return 2.8 + 3.2 / d + (0.1 + 4 / d) * doublings


def _rising_rounds(
    design: Design,
    top: int,
    noise: NoiseSummary,
    margin: float,
    max_rounds: int,
    count: int,
    queries: int,
) -> Allocation | None:
    """The start, and the rounds that give the `count` at the top `margin` times their precision.

    They are built from the top down. None if `max_rounds` are too few. `queries` is the budget.
    """
    d, circuits, decay = design.d, design.pairs * design.d, noise.decay
    for_device, fewest = (1 + _DEVICE_MARGIN / d, _DEVICE_CHECKS) if noise.worst else (1, 0)
    least = (16 * d * d + 500) / (1 - decay) ** 2  # for the first estimate to find the right peak
    reached = 1 / phase_variance(d, start_variance(design, least, 1 - decay), 1)
    one_shot = information(design, Round(1, 1, 0, 0)).rest / (d - 1 / d)

    # A lost phase costs as much as if the budget had gone into a higher top.
    spare = max(math.log2(queries * (1 - decay) ** (2 * top) / (_USUAL_COST * d * d * top)) / 2, 0)

    def needed(power: float) -> float:
        # Counts of a pure state rule out a distant G more firmly than faded ones of equal weight.
        faded = 2 - (1 - decay) ** (2 * power)
        return _precision(d, math.log2(top / power) + spare) * faded * for_device

    def given(power: float) -> tuple[float, float]:
        """The precision of a round at this power, and what one shot of each circuit adds."""
        own = needed(power)
        return own, one_shot * (1 - decay) ** (2 * power) / (1 + INFORMATION_LOSS / own)

    # With a budget to spare, or a device's checks, the other rounds show the noise well enough.
    surveyed = spare < 1 and not noise.worst and top * _SURVEY_POWER >= 1
    surveyed &= max_rounds >= max(_SURVEY_ROUNDS, count + 2)
    most = max_rounds - 1 - count - surveyed
    power, need = top, margin * needed(top)
    rounds: list[Round] = []
    while need * power**2 > reached and power > 1 and len(rounds) < most:
        ratio = max(_RATIO, (power / _FIRST_POWER) ** (1 / (most - len(rounds))))
        own, gain = given(max(power / ratio, 1))
        shots = max(round((need * ratio**2 - own) / gain), 1)
        # Shots come in whole numbers, so the power gives way; and then the same holds for it.
        lower = min(math.ceil(power * math.sqrt(need / (own + shots * gain))), power - 1)
        shots = max(math.ceil((need * (power / lower) ** 2 - own) / gain - 0.1), 1)
        below = Round(lower, shots, 0, 0)
        # Far below the top a check costs next to nothing, so there are more of them.
        checks = _CHECK_SHARE * below.shots(design) + math.log2(top / lower) ** 2 / 2
        rounds.insert(0, below._replace(checks=min(max(int(checks), fewest), _MOST_CHECKS)))
        power, need = lower, needed(lower)
    if power > _HIGHEST_FIRST:
        return None
    if surveyed:
        checks = min(_SURVEY_CHECKS * d, _MOST_CHECKS)
        rounds.append(Round(round(top * _SURVEY_POWER), 0, 0, checks))
    start = least * max(need * power**2 / reached, 1)
    return Allocation(design, circuits * math.ceil(start / circuits), tuple(rounds))


def _with_top_rounds(
    allocation: Allocation, top: int, queries: int, count: int, least_checks: int = 0
) -> Allocation | None:
    """Spend the rest of `queries` on `count` growing rounds at the top. None if too few are left.

    The rest of G turns the error that a round sees, so one round cannot remove all of it.
    """
    design, rounds = allocation.design, list(allocation.rounds)
    left = (queries - allocation.queries) // top
    unit = Round(top, 1, 0, 0) if design.balanced else Round(top, 0, 1, 0)
    for k in range(count, 0, -1):
        share = left
        if k > 1:
            share = int(left * (_GROWTH - 1) / (_GROWTH**k - 1) + unit.shots(design) / 2)
        checks = min(int(_CHECK_SHARE * share + max(share, 0) ** 0.5 / 3), _MOST_CHECKS)
        checks = max(checks, least_checks)
        each, spare = divmod(share - checks, unit.shots(design))
        if each < 1:
            return None
        checks = min(checks + spare * (k == 1), _MOST_CHECKS)
        rounds.append(Round(top, each * unit.tomography, each * unit.target, checks))
        left -= rounds[-1].shots(design)
    return allocation._replace(rounds=tuple(rounds))


def with_guess(allocation: Allocation) -> Allocation:
    """The same, with an ordinary round in the start's place if the start's shots can fill one."""
    design, start, rounds = allocation
    checks = min(int(_CHECK_SHARE * start) + 2, _MOST_CHECKS)
    unit = Round(1, 0, 1, 0) if design.copies else Round(1, 1, 0, 0)
    if (each := (start - checks) // unit.shots(design)) < 1:
        return allocation
    first = Round(1, each * unit.tomography, each * unit.target, checks)
    return Allocation(design, 0, (first, *rounds))
