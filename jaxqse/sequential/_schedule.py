"""A budget of queries, spent on rounds, and the error that they are predicted to leave."""

import math
import sys
from collections import Counter
from typing import Any

import jax
import numpy as np

from jaxqse._core._checks import integer
from jaxqse._core._errors import InputError, InputTypeError, LimitError
from jaxqse._core._tracing import require_concrete
from jaxqse.channels._channel import Channel, as_channel
from jaxqse.estimates._error_bars import check_confidence
from jaxqse.inputs._arrays import labelled_state
from jaxqse.inputs._register import Register
from jaxqse.sequential._allocation import best_allocation
from jaxqse.sequential._forecast import (
    Forecast,
    mixture,
    predicted,
)
from jaxqse.sequential._noise import summarise
from jaxqse.sequential._rounds import (
    MOST_ROUNDS,
    Allocation,
    Design,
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
            return best_allocation(design, budget, shape, power, min(rounds, MOST_ROUNDS))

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
