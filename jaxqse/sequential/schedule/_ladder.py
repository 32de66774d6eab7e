"""Ladders of rounds: rising powers that keep all of U in view, and then rounds at the top.

A round keeps the phase if G is small. Its *sharpness* is the inverse of the mean square of G's
eigenvalues, and each round takes just the shots that give the next one the sharpness it needs.
The constants come from a search over simulated runs at d = 2, 4 and 16.
"""

import math
from typing import Any, NamedTuple

from jaxqse.sequential.schedule._design import Design
from jaxqse.sequential.schedule._noise import NoiseSummary
from jaxqse.sequential.schedule._rounds import DIMMING, Round, Spread, start_spread

MOST_ROUNDS = 96
_RATIO = 1.7  # of one power to the last; finer steps save queries, until the fits' losses add up
_GROWTH = 1.42  # of the shots, from one round at the top to the next
_USUAL_COST = 16  # times d² times the top power: the queries of a run without noise or limits
_FIRST_POWER = 3  # about what the least start can reach
_HIGHEST_FIRST = 16  # errors in preparation and readout bias the start, and a power amplifies that
_GUESS_ERROR = 0.3  # the trace distance within which a user's guess is taken to be
_CHECK_SHARE, _MOST_CHECKS = 0.03, 600
# Noise that is not depolarizing is a real device's, which also misreads and drifts. A *wary* ladder
# has the checks to notice a lost phase in any round, and 1 + _WARINESS/d times the sharpness.
_WARY_CHECKS, _WARINESS = 18, 2.0


class Ladder(NamedTuple):
    """The start's shots, which take one query each, and the rounds that follow.

    A start of no shots stands for a guess.
    """

    design: Design
    start: int
    rounds: tuple[Round, ...] = ()

    @property
    def queries(self) -> int:
        """All the uses of U."""
        return self.start + sum(round.power * round.shots(self.design) for round in self.rounds)

    @property
    def top(self) -> int:
        """The highest power."""
        return self.rounds[-1].power if self.rounds else 1

    def first_spread(self, visibility: Any) -> Spread:
        """What the first round starts from."""
        if self.start:
            return start_spread(self.design, self.start, visibility)
        spread = _GUESS_ERROR**2 / (self.design.d - 1) + 0 * visibility
        return Spread(spread * (not self.design.copies), spread)

    def with_guess(self) -> "Ladder":
        """This ladder, with an ordinary round in the start's place if its shots can fill one."""
        design, checks = self.design, min(int(_CHECK_SHARE * self.start) + 2, _MOST_CHECKS)
        unit = Round(1, 0, 1, 0) if design.copies else Round(1, 1, 0, 0)
        if (each := (self.start - checks) // unit.shots(design)) < 1:
            return self
        first = Round(1, each * unit.frame, each * unit.target, checks)
        return Ladder(design, 0, (first, *self.rounds))


def sharpness(d: int, doublings: float) -> float:
    """What a round needs that many doublings below the top, where a lost phase costs more.

    At a small d the eigenvalues stray further from their mean square, so it needs more.
    """
    return 2.8 + 3.2 / d + (0.1 + 4 / d) * doublings


def climb(
    design: Design, top: int, noise: NoiseSummary, care: float, rungs: int, queries: int
) -> Ladder | None:
    """The start, and at most `rungs` rounds that give the power `top` `care` times its sharpness.

    None if so few cannot. `queries` is the whole budget.
    """
    d, circuits, decay = design.d, design.pairs * design.d, noise.decay
    wariness, fewest = (1 + _WARINESS / d, _WARY_CHECKS) if noise.worst else (1, 0)
    least = (16 * d * d + 500) / (1 - decay) ** 2  # for the first estimate to find the right peak
    reached = 1 / start_spread(design, least, 1 - decay).blur(d, 1)
    one_shot = Round(1, 1, 0, 0).information(design).frame / (d - 1 / d)

    # A lost phase costs as much as if the budget had gone into a higher top.
    spare = max(math.log2(queries * (1 - decay) ** (2 * top) / (_USUAL_COST * d * d * top)) / 2, 0)

    def needed(power: float) -> float:
        # Counts of a pure state rule out a distant G more firmly than faded ones of equal weight.
        faded = 2 - (1 - decay) ** (2 * power)
        return sharpness(d, math.log2(top / power) + spare) * faded * wariness

    def given(power: float) -> tuple[float, float]:
        """The sharpness of a round at this power, and what one shot of each circuit adds."""
        own = needed(power)
        return own, one_shot * (1 - decay) ** (2 * power) / (1 + DIMMING / own)

    power, need = top, care * needed(top)
    rounds: list[Round] = []
    while need * power**2 > reached and power > 1 and len(rounds) < rungs:
        ratio = max(_RATIO, (power / _FIRST_POWER) ** (1 / (rungs - len(rounds))))
        own, gain = given(max(power / ratio, 1))
        shots = max(round((need * ratio**2 - own) / gain), 1)
        # Shots come in whole numbers, so the power gives way; and then the same holds for it.
        lower = min(math.ceil(power * math.sqrt(need / (own + shots * gain))), power - 1)
        shots = max(math.ceil((need * (power / lower) ** 2 - own) / gain - 0.1), 1)
        below = Round(lower, shots, 0, 0)
        checks = _CHECK_SHARE * below.shots(design) + math.log2(top / lower) ** 2 / 2
        rounds.insert(0, below._replace(checks=min(max(int(checks), fewest), _MOST_CHECKS)))
        power, need = lower, needed(lower)
    if power > _HIGHEST_FIRST:
        return None
    start = least * max(need * power**2 / reached, 1)
    return Ladder(design, circuits * math.ceil(start / circuits), tuple(rounds))


def finish(ladder: Ladder, top: int, queries: int, count: int, wary: bool = False) -> Ladder | None:
    """Spend the rest of `queries` on `count` growing rounds at the top. None if too few are left.

    The rest of G turns the error that a round sees, so one round cannot remove all of it.
    """
    design, rounds = ladder.design, list(ladder.rounds)
    left = (queries - ladder.queries) // top
    unit = Round(top, 1, 0, 0) if design.balanced else Round(top, 0, 1, 0)
    for k in range(count, 0, -1):
        share = (
            left
            if k == 1
            else int(left * (_GROWTH - 1) / (_GROWTH**k - 1) + unit.shots(design) / 2)
        )
        checks = min(int(_CHECK_SHARE * share + max(share, 0) ** 0.5 / 3), _MOST_CHECKS)
        checks = max(checks, _WARY_CHECKS * wary)
        each, spare = divmod(share - checks, unit.shots(design))
        if each < 1:
            return None
        checks = min(checks + spare * (k == 1), _MOST_CHECKS)
        rounds.append(Round(top, each * unit.frame, each * unit.target, checks))
        left -= rounds[-1].shots(design)
    return ladder._replace(rounds=tuple(rounds))
