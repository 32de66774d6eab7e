"""A budget of queries, as powers and shots: the rounds whose forecast error is least.

Rising rounds keep the error in all of U small, and then a few rounds at the top learn the column.
A round keeps the phase if its *precision*, the inverse of its phase variance, is high enough. So
each rising round takes just the shots that give the next one the precision that it needs.
"""

import itertools
import math
import sys
from collections import Counter
from functools import cache
from typing import Any

import jax
import numpy as np

from jaxqse._core._cache import cached
from jaxqse._core._checks import integer
from jaxqse._core._errors import InputError, InputTypeError, LimitError
from jaxqse._core._search import first_true
from jaxqse._core._tracing import require_concrete
from jaxqse.channels._channel import Channel, as_channel
from jaxqse.estimates._error_bars import check_confidence
from jaxqse.inputs._arrays import labelled_state
from jaxqse.inputs._register import Register
from jaxqse.sequential._forecast import (
    INFORMATION_LOSS,
    Forecast,
    information,
    mixture,
    phase_variance,
    predicted,
    start_variance,
)
from jaxqse.sequential._noise import MOST_JUMPS, NoiseSummary, summarise
from jaxqse.sequential._rounds import (
    MOST_ROUNDS,
    Allocation,
    Design,
    Round,
    prime_power,
    start_shots,
)
from jaxqse.sequential.value._endings import NO_VALUES, Ending, Wanted, value_errors, with_endings
from jaxqse.sequential.value._quantity import as_quantities, is_several, plane_in, typical_plane
from jaxqse.sequential.value._readings import slots

MAX_DIMENSION = 256  # a simulated run takes seconds at half of this, and grows as d³
MAX_BALANCED = 32  # a balanced round has 3d(d + 1) circuits
QUBIT_DIMENSIONS = (2, 4, 8)  # at which the known gates are compiled into circuits
MAX_QUERIES = 10**12  # so that float64 holds the error, and every count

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


@jax.tree_util.register_static
class Schedule:
    """How the sequential protocol spends a budget: each round's power and shots.

    A circuit of power T uses U that many times. Where the budget is too small for a higher power
    to pay, the schedule measures plain copies, and every power is 1.

    Args:
        d: The dimension, up to 256.
        queries: The most uses of U, in all.
        noise: A `Channel`, or anything that makes one: the error of one step, which is U and a
            known gate. The powers stop rising where it would hide more than they gain.
        balanced: Whether to spread the shots over all inputs, which cancels the bias of noise that
            is not depolarizing. It costs more queries, and needs d to be a prime's power up to 32.
        max_power: The most uses of U in one circuit.
        max_rounds: The most rounds. Each must wait for the counts of the one before.
        observable: A Hermitian O, in any form that `expectation` takes, or a list of them. The
            schedule is then for its expectation value, which it learns far better than the state.
        projector: The same, for an amplitude.

    >>> schedule = qse.sequential.Schedule(4, 100_000)
    >>> schedule.queries <= 100_000, max(schedule.powers) > 300
    (True, True)
    >>> print(f"{schedule.radius(0.95):.4f}")
    0.0007
    """

    def __init__(
        self,
        d: int,
        queries: int,
        noise: Any = None,
        balanced: bool = False,
        max_power: int | None = None,
        max_rounds: int | None = None,
        *,
        observable: Any = None,
        projector: Any = None,
    ) -> None:
        wanted = as_wanted(observable, projector, checked_design(d, balanced).d)
        self._allocate(d, queries, noise, balanced, max_power, max_rounds, wanted, for_device=False)

    @classmethod
    def _for_device(cls, *arguments: Any) -> "Schedule":
        """With the same arguments, but shaped for noise of that strength and of any kind."""
        schedule = cls.__new__(cls)
        schedule._allocate(*arguments, for_device=True)
        return schedule

    def _allocate(
        self,
        d: Any,
        queries: Any,
        noise: Any,
        balanced: Any,
        max_power: Any,
        max_rounds: Any,
        wanted: Wanted = NO_VALUES,
        *,
        for_device: bool,
    ) -> None:
        design = checked_design(d, balanced)
        queries = integer("queries", queries, 1, MAX_QUERIES)
        power = queries if max_power is None else integer("max_power", max_power, 1)
        rounds = MOST_ROUNDS if max_rounds is None else integer("max_rounds", max_rounds, 1)
        require_concrete("a schedule's noise decides its shots, so it cannot be traced", noise)
        self._noise = None if noise is None else as_channel("noise", noise, design.d)
        self._summary = summarise(self._noise)
        shape = self._summary.of_any_kind(design.d) if for_device else self._summary

        def allocate(budget: int) -> Allocation:
            return _best_allocation(design, budget, shape, power, min(rounds, MOST_ROUNDS))

        most = sys.maxsize if max_rounds is None else rounds
        self._allocation, self._wanted = with_endings(wanted, allocate, queries, shape, power, most)

    @classmethod
    def _of(
        cls, allocation: Allocation, noise: Channel | None, wanted: Wanted = NO_VALUES
    ) -> "Schedule":
        """A stored schedule, as it was: today's search might choose another."""
        schedule = cls.__new__(cls)
        schedule._allocation, schedule._wanted = allocation, wanted
        schedule._noise, schedule._summary = noise, summarise(noise)
        return schedule

    @property
    def d(self) -> int:
        """The dimension."""
        return self._allocation.design.d

    @property
    def noise(self) -> Channel | None:
        """The error of one step that the schedule allows for."""
        return self._noise

    @property
    def balanced(self) -> bool:
        """Whether the shots are spread over all inputs. Plain copies are not, even if asked."""
        return self._allocation.design.balanced

    @property
    def queries(self) -> int:
        """The uses of U that it really spends, which are at most the budget."""
        each = len(self._wanted.quantities)
        spent = (
            self._allocation.first(x.after).queries + each * x.queries for x in self._wanted.endings
        )
        return max(spent, default=self._allocation.queries)

    @property
    def powers(self) -> tuple[int, ...]:
        """The power of each round, in order. For a value, those that a typical state is given."""
        return self._powers(self._wanted.usual)

    def _powers(self, ending: Ending | None) -> tuple[int, ...]:
        last = (
            [power for power, _ in ending.rounds] * len(self._wanted.quantities) if ending else []
        )
        return (1, *(round.power for round in self._before(ending).rounds), *last)

    def _before(self, ending: Ending | None) -> Allocation:
        """The state's rounds that come before this ending; with none, all of them."""
        return self._allocation.first(ending.after) if ending else self._allocation

    @property
    def circuits(self) -> int:
        """The distinct circuits, in all rounds together."""
        design, start, rounds = self._before(ending := self._wanted.usual)
        count = int(np.count_nonzero(start_shots(design, start)))
        if ending:
            each = sum(len(slots(ending, k)) for k in range(len(ending.rounds)))
            count += each * len(self._wanted.quantities)
        return count + sum(round.circuits(design) for round in rounds)

    def error(self, state: Any = None) -> Any:
        """Predict the root mean square error of the schedule's expectation value or amplitude.

        Args:
            state: The state, or a guess at it. By default, a typical one.

        Returns:
            The error, to about 15 %; or an array of them, if the schedule was given a list.

        >>> schedule = qse.sequential.Schedule(4, 10**6, observable="ZZ")
        >>> print(f"{schedule.error():.0e}")
        6e-06
        """
        if not (quantities := self._wanted.quantities):
            raise InputError(
                "this schedule is for the state, so see its radius(); or give it an observable"
            )
        if state is None:
            planes = list(map(typical_plane, quantities))
        else:
            vector, register = labelled_state("state", state)
            if vector.shape != (self.d,):
                raise InputError(f"state has shape {vector.shape}; give one of {self.d} amplitudes")
            planes = [plane_in(x.on(register), np.asarray(vector, complex)) for x in quantities]
        errors = value_errors(self._wanted, planes)
        return np.array(errors) if self._wanted.listed else errors[0]

    def infidelity(self) -> float:
        """Predict the mean infidelity.

        Returns:
            The mean over runs and random U, to about 10 % past 20d queries. For noise that is not
            depolarizing it includes an allowance for bias, and so errs on the high side.
        """
        return min(self._forecast().mean + self._bias() ** 2, 1.0)

    def radius(self, confidence: float = 0.95) -> float:
        """Predict the error bar, for a simulation that has just this noise.

        A learner's is wider, as its counts must show how much noise there is, and cannot show of
        what kind.

        Args:
            confidence: How often the truth must lie within the radius, up to 0.9999.

        Returns:
            A trace distance, with any allowance for bias.
        """
        law = mixture(self.d, self._forecast(), np.ones(1))
        quantile = law.quantiles(np.array(check_confidence(confidence)))
        return min(math.sqrt(quantile) + self._bias(), 1.0)

    def _forecast(self) -> Forecast:
        return predicted(self._before(self._wanted.usual), self._summary)

    def _bias(self) -> float:
        return self._summary.bias(self._allocation.design)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Schedule) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> tuple[Any, ...]:
        return self._allocation, self._summary, self._wanted

    def __repr__(self) -> str:
        kinds = Counter(x.is_amplitude for x in self._wanted.quantities)
        values = "".join(f"{('observables', 'projectors')[k]}={n}, " for k, n in kinds.items())
        return (
            f"Schedule(d={self.d}, queries={self.queries}, {values}rounds={len(self.powers)}, "
            f"highest power={self.powers[-1]}{', balanced' * self.balanced})"
        )


def as_wanted(observable: Any, projector: Any, d: int, register: Register | None = None) -> Wanted:
    """The values that these arguments ask for, as yet with no endings."""
    quantities = as_quantities(observable, projector, d, register)
    listed = len(quantities) > 1 or is_several(observable, d) or is_several(projector, d)
    return Wanted(quantities, listed)


def checked_design(d: Any, balanced: Any) -> Design:
    """The design for a dimension within the limits."""
    d = integer("d", d, 2, MAX_DIMENSION)
    if not isinstance(balanced, bool | np.bool_):
        raise InputTypeError(f"balanced must be True or False, got {balanced!r:.40}")
    if balanced and prime_power(d) is None:
        raise InputError(
            "a balanced schedule needs d + 1 mutually unbiased bases, which are known only where d "
            f"is a power of a prime, and {d} is not"
        )
    if balanced and d > MAX_BALANCED:
        raise LimitError(
            f"a balanced schedule has 3d(d + 1) circuits, so d must be at most {MAX_BALANCED}"
        )
    return Design(d, bool(balanced))


def check_schedule(schedule: Any) -> Schedule:
    """Return a `Schedule`, and refuse anything else."""
    if not isinstance(schedule, Schedule):
        raise InputTypeError(
            f"schedule must be a Schedule, as Schedule(d, n) makes; got {type(schedule).__name__}"
        )
    return schedule


@cached
def _best_allocation(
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
