"""Where a run for a value may leave the state's rounds, and which of those ways it takes.

An *ending* spends the queries that are left after some round: on the plane, on counting O's
eigenvalues in plain copies, or on the rest of the state's rounds. The plane is best, once V is good
enough. But an amplitude near 0 or 1 needs a better V, and the schedule cannot know the amplitude.
So a run forecasts every ending after each round, and leaves when the best is the one at hand.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxqse._core import _anp as anp
from jaxqse.sequential._forecast import PerEntry, forecasts
from jaxqse.sequential._noise import MOST_DECAY, Grid, NoiseSummary
from jaxqse.sequential._rounds import Allocation, Design
from jaxqse.sequential.value._phase import shift
from jaxqse.sequential.value._powers import plane_rounds
from jaxqse.sequential.value._quantity import (
    Plane,
    Quantity,
    extreme_planes,
    plane_of,
    typical_plane,
)

STATE, PLANE, COUNTING = "state", "plane", "counting"

# V's error has heavier tails than a Gaussian, most so at a small d. Its mean fourth power is taken
# to be more by 1 + _KURTOSIS/d².
_KURTOSIS = 12.0
_CAUTION = 2.0  # standard errors by which D² is taken to be smaller than it looks
_NEAR_ZERO = 1.5  # an error e in a probability near 0 is one of √(e/1.5) in its amplitude
# A run that can only count spends one in so many queries on V, and as many on checks along it,
# which bound the noise. It then errs 1.15 times as much as plain counting.
_CHECKED = 8
# On the state's variance, against counting's. The state is worse at a small amplitude, so this
# evens out the worst losses of the two choices.
_COUNTING_SLACK = 1.2

# Of a step's decay: the most that noise can turn the plane. For jumps on single qubits it is a
# quarter of the process infidelity. On one qubit the first order vanishes.
_NOISY_TURN, _NOISY_QUBIT_TURN = 0.25, 0.01


class Ending(NamedTuple):
    """One way to end a run. Each quantity has all of its rounds, in turn.

    Attributes:
        after: the rounds of the state that come first, with the start.
        rounds: the power and the shots of each further round. Counting has one.
        checks: the further shots of a counting round, which are measured along the estimate.
        variance: the forecast variance of θ, or of what stands for it.
        unknown: that of the state's error in each other direction, if it matters.
    """

    kind: str
    after: int
    rounds: tuple[tuple[int, int], ...]
    checks: int
    variance: float
    unknown: float

    @property
    def queries(self) -> int:
        """Those of one quantity's further rounds."""
        return self.checks + sum(power * shots for power, shots in self.rounds)


class Wanted(NamedTuple):
    """The values that a schedule is for, whether they were given as a list, and its endings."""

    quantities: tuple[Quantity, ...] = ()
    listed: bool = False
    endings: tuple[Ending, ...] = ()

    @property
    def usual(self) -> Ending | None:
        """The ending for a typical state."""
        if not self.endings:
            return None
        planes, spans = zip(*((typical_plane(x), x.span) for x in self.quantities), strict=True)
        return best_ending(self.endings, planes, spans)


NO_VALUES = Wanted()


def noisy_turn(d: int, decay: Any) -> Any:
    """An allowance in θ for noise of this decay, and of unknown kind."""
    return (_NOISY_QUBIT_TURN if d == 2 else _NOISY_TURN) * decay


def heavy_tailed(d: int, variance: Any) -> Any:
    """The variance of a Gaussian error whose square is as large as that of V's error."""
    return variance * math.sqrt(1 + _KURTOSIS / d**2)


def prior_variance(variance: PerEntry, bias: Any) -> Any:
    """That of θ, which is the real part of one entry of the column."""
    return variance.column / 2 + bias**2 / 2


def angle_errors(plane: Plane, span: Any, variance: Any, unknown: Any) -> Any:
    """The mean square error of endings, as that of the angle whose sine is an amplitude.

    It has no unit, so the errors of several quantities can be added.
    """
    floor = plane.second_order(unknown)
    slope = 4 * plane.deviation**2 + _NEAR_ZERO * floor * span
    return variance + floor**2 / anp.where(slope > 0, slope, 1)


def cautious(plane: Plane, span: Any, variance: Any) -> Plane:
    """With as small a D as an estimate of this variance allows."""
    square = plane.deviation**2
    doubt = span * anp.sqrt(2 * square * variance + plane.second_order(variance) ** 2)
    least = square - variance * plane.squares - _CAUTION * doubt
    return plane._replace(deviation=anp.sqrt(anp.maximum(least, 0)))


def best_ending(
    endings: Sequence[Ending], planes: Sequence[Plane], spans: Sequence[float]
) -> Ending:
    """For these planes, one for each quantity."""
    return min(endings, key=lambda ending: _total(ending, planes, spans))


def open_ending(wanted: Wanted, V: np.ndarray, variance: float, rounds: int) -> Ending | None:
    """The best that is still open after so many rounds, which left V with this variance."""
    if not wanted.endings:
        return None
    spans = [quantity.span for quantity in wanted.quantities]
    planes = [cautious(plane_of(x.matrix, V), x.span, variance) for x in wanted.quantities]
    return best_ending([x for x in wanted.endings if x.after >= rounds], planes, spans)


def _total(ending: Ending, planes: Sequence[Plane], spans: Sequence[float]) -> float:
    return sum(
        angle_errors(*x, ending.variance, ending.unknown) for x in zip(planes, spans, strict=True)
    )


def value_errors(wanted: Wanted, planes: Sequence[Plane]) -> list[float]:
    """The root mean square error of each quantity, in its own units."""
    spans = [quantity.span for quantity in wanted.quantities]
    ending, errors = best_ending(wanted.endings, planes, spans), []
    for quantity, plane in zip(wanted.quantities, planes, strict=True):
        error = math.hypot(
            2 * plane.deviation * ending.variance**0.5, plane.second_order(ending.unknown)
        )
        if quantity.is_amplitude and error:
            error /= math.sqrt(4 * max(plane.mean, 0) + _NEAR_ZERO * error)
        errors.append(error)
    return errors


def with_endings(
    wanted: Wanted,
    allocate: Callable[[int], Allocation],
    queries: int,
    noise: NoiseSummary,
    max_power: int,
    max_rounds: int,
) -> tuple[Allocation, Wanted]:
    """The state's rounds, and the endings in their order. `allocate` gives a budget's rounds.

    A budget that is too small for the state's rounds to pay has counting as its one ending, after
    a short first stage.
    """
    allocation, quantities = allocate(queries), wanted.quantities
    if not (count := len(quantities)):
        return allocation, wanted
    spans = [quantity.span for quantity in quantities]
    easiest = [extreme_planes(quantity)[0] for quantity in quantities]
    stages = list(_stages(allocation, noise))
    endings = [_state(allocation.design, stages[-1], noise)]

    # An earlier plane needs a larger D, so one that loses even at the largest is never taken.
    for stage in reversed(stages[:-1] if allocation.top > 1 else []):
        each, most = (queries - stage.spent) // count, (max_rounds - stage.rounds) // count
        plane = _plane(allocation.design, stage, noise, each, max_power, most)
        if plane and best_ending([endings[0], plane], easiest, spans) is plane:
            endings.insert(0, plane)
        elif plane and len(endings) > 1:
            break

    first = allocate(max(queries // _CHECKED, 1)).first(max(max_rounds - count, 1))
    counting = _counting(len(first.rounds) + 1, first.queries, queries, count, noise)
    state = _COUNTING_SLACK * _total(endings[-1], easiest, spans)
    if not counting or max_rounds <= count or _total(counting, easiest, spans) > state:
        return allocation, wanted._replace(endings=tuple(endings))

    # If V comes cheaply, a run can wait to see whether the plane is better still.
    latest = max_rounds - count
    early = [x for x in stages[:latest] if x.spent <= queries / _CHECKED]
    if early and len(endings) > 1 and (later := _counting(*early[-1][:2], queries, count, noise)):
        endings = sorted([later, *endings], key=lambda ending: ending.after)
        return allocation, wanted._replace(endings=tuple(endings))
    return first, wanted._replace(endings=(counting,))


class Stage(NamedTuple):
    """The first `rounds` of the state: the queries that they take, and the error they leave."""

    rounds: int
    spent: int
    variance: PerEntry


def _stages(allocation: Allocation, noise: NoiseSummary) -> Iterator[Stage]:
    truth, d = Grid(1.0, min(noise.decay, MOST_DECAY), np.zeros(())), allocation.design.d
    for k, forecast in enumerate(forecasts(allocation, truth)):
        yield Stage(
            k + 1,
            allocation.first(k + 1).queries,
            PerEntry(forecast.rest.item(), forecast.mean.item() / (d - 1)),
        )


def _state(design: Design, stage: Stage, noise: NoiseSummary) -> Ending:
    column, bias = stage.variance.column, noise.bias(design)
    return Ending(STATE, stage.rounds, (), 0, column / 2 + bias**2, column + bias**2 / design.d)


def _counting(
    after: int, spent: int, queries: int, count: int, noise: NoiseSummary
) -> Ending | None:
    checks = queries // _CHECKED // count
    if (shots := (queries - spent) // count - checks) < 1 or noise.decay >= MOST_DECAY:
        return None
    variance = 1 / (4 * shots * (1 - noise.decay) ** 2) + (noise.worst + noise.turn) ** 2
    # Noise gives every outcome some chance, which hides an amplitude near 0 as an error in V would.
    unknown = math.sqrt(noise.decay / shots) / (1 - noise.decay)
    return Ending(COUNTING, after, ((1, shots),), checks, variance, unknown)


def _plane(
    design: Design, stage: Stage, noise: NoiseSummary, queries: int, max_power: int, most: int
) -> Ending | None:
    d, bias = design.d, noise.bias(design)
    prior = prior_variance(stage.variance, bias)
    if not (found := plane_rounds(d, prior, noise, queries, max_power, most)):
        return None
    rounds, variance = found
    unknown = PerEntry(*(heavy_tailed(d, x) + bias**2 / d for x in stage.variance))
    turned = noise.turn + bool(noise.worst) * noisy_turn(d, noise.decay)
    variance += shift(d, unknown)[1] + turned**2
    return Ending(PLANE, stage.rounds, tuple(rounds), 0, variance, unknown.column)
