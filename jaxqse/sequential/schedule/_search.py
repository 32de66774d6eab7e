"""The ladder of least forecast error within a budget."""

import itertools
import math
from functools import cache

import numpy as np

from jaxqse._core._cache import cached
from jaxqse._core._search import first_true
from jaxqse.sequential.schedule._design import Design
from jaxqse.sequential.schedule._forecast import Forecast, forecasts
from jaxqse.sequential.schedule._ladder import Ladder, climb, finish
from jaxqse.sequential.schedule._noise import MOST_JUMPS, NoiseSummary
from jaxqse.sequential.schedule._visibility import Grid

_TOP_SHOTS = 6.5  # times d², at least, at the top power: about as many queries as the climb takes
_COPIES_START = 12  # times d + 4; after that, measuring unbiased to the estimate tells more
_ROUND_COST = 0.005  # a round must lower the infidelity by this share, to be worth its wait
_HOPELESS = 0.5  # at a decay past this, even two steps tell less than one


def predicted(ladder: Ladder, noise: NoiseSummary) -> Forecast:
    """The statistical error, if the noise is as declared."""
    truth = Grid(1.0, min(noise.decay, 0.999), np.zeros(()))
    *_, last = forecasts(ladder, truth)
    return Forecast(*(x.item() for x in last))


@cached
def best_ladder(
    design: Design, queries: int, noise: NoiseSummary, max_power: int, max_rounds: int
) -> Ladder:
    """Plain copies, or else a ladder of this design if its forecast is better."""

    def error(ladder: Ladder | None) -> float:
        if ladder is None:
            return math.inf
        mean = predicted(ladder, noise).mean * (1 + _ROUND_COST * len(ladder.rounds))
        return mean + noise.bias(ladder.design) ** 2

    d, plain = design.d, Design(design.d, copies=True)
    start = Ladder(
        plain, min(round(_COPIES_START * (d + 4) / (1 - min(noise.decay, 0.99)) ** 2), queries)
    )
    choices = [finish(start, 1, queries, count) for count in range(1, min(max_rounds, 4))]
    if not any(choices):
        choices = [Ladder(plain, queries)]
    if noise.decay > _HOPELESS or max_rounds < 2:
        return min(filter(None, choices), key=error)

    # A query tells T(1 − p)^2T at the power T, which is greatest at about 1/(2p).
    best_power = -0.5 / math.log1p(-noise.decay) if noise.decay > 1e-100 else math.inf
    if noise.worst and not design.balanced:
        best_power = min(best_power, MOST_JUMPS / noise.worst)
    highest = round(max(min(best_power, max_power, queries), 1))
    usual = min(4 if design.balanced else round(3 + 1.25 * math.log2(d)), max_rounds - 1)

    @cache
    def highest_power(care: float, count: int) -> int:
        def too_high(top: int) -> bool:
            ladder = climb(design, top, noise, care, max_rounds - 1 - count, queries)
            shots = _TOP_SHOTS * d * d / (1 - noise.decay) ** (2 * top)
            return (
                ladder is None
                or not finish(ladder, top, queries, count, noise.worst > 0)
                or ladder.queries + shots * top > queries
            )

        return first_true(too_high, 1, highest + 1, int(queries / (15 * care * d * d))) - 1

    @cache
    def candidate(point: tuple[int, ...]) -> tuple[float, Ladder | None]:
        """The tuned ladder, made safer: by a lower top, a sharper frame, or other top rounds."""
        care, count = 1.6 ** point[1], usual - point[2]
        if (
            min(point[:2]) < 0
            or not 0 < count < min(max_rounds, 2 * usual + 1)
            or not (top := round(highest_power(care, count) * 0.8 ** point[0]))
        ):
            return math.inf, None
        ladder = climb(design, top, noise, care, max_rounds - 1 - count, queries)
        ladder = ladder and finish(ladder, top, queries, count, noise.worst > 0)
        return error(ladder), ladder

    point: tuple[int, ...] = min(
        ((0, 0, fewer) for fewer in range(usual)), key=lambda p: candidate(p)[0]
    )
    while True:
        near = (
            tuple(map(sum, zip(point, move, strict=True)))
            for move in itertools.product((0, 1, -1), repeat=3)
        )
        if (better := min(near, key=lambda p: candidate(p)[0])) == point:
            return min(filter(None, [*choices, candidate(point)[1]]), key=error)
        point = better
