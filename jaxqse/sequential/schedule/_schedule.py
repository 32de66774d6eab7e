"""A budget of queries, as powers and shots."""

import math
from typing import Any

import jax
import numpy as np

from jaxqse._core._checks import integer
from jaxqse._core._errors import InputError, InputTypeError, LimitError
from jaxqse._core._tracing import require_concrete
from jaxqse.channels._channel import Channel, as_channel
from jaxqse.estimates._error_bars import check_confidence
from jaxqse.sequential.schedule._design import Design, prime_power
from jaxqse.sequential.schedule._ladder import MOST_ROUNDS, Ladder
from jaxqse.sequential.schedule._mixture import mixture
from jaxqse.sequential.schedule._noise import summarise
from jaxqse.sequential.schedule._rounds import start_shots
from jaxqse.sequential.schedule._search import best_ladder, predicted

MAX_DIMENSION = 256  # a simulated run takes seconds at half of this, and grows as d³
MAX_BALANCED = 32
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
    ) -> None:
        design = checked_design(d, balanced)
        queries = integer("queries", queries, 1, MAX_QUERIES)
        power = queries if max_power is None else integer("max_power", max_power, 1)
        rounds = MOST_ROUNDS if max_rounds is None else integer("max_rounds", max_rounds, 1)
        require_concrete("a schedule's noise decides its shots, so it cannot be traced", noise)
        self._noise = None if noise is None else as_channel("noise", noise, design.d)
        self._summary = summarise(self._noise)
        self._ladder = best_ladder(design, queries, self._summary, power, min(rounds, MOST_ROUNDS))

    @classmethod
    def _of(cls, ladder: Ladder, noise: Channel | None) -> "Schedule":
        """A stored schedule, as it was: today's search might choose another."""
        schedule = cls.__new__(cls)
        schedule._ladder, schedule._noise, schedule._summary = ladder, noise, summarise(noise)
        return schedule

    @property
    def d(self) -> int:
        """The dimension."""
        return self._ladder.design.d

    @property
    def noise(self) -> Channel | None:
        """The error of one step that the schedule allows for."""
        return self._noise

    @property
    def balanced(self) -> bool:
        """Whether the shots are spread over all inputs. Plain copies are not, even if asked."""
        return self._ladder.design.balanced

    @property
    def queries(self) -> int:
        """The uses of U that it really spends, which are at most the budget."""
        return self._ladder.queries

    @property
    def powers(self) -> tuple[int, ...]:
        """The power of each round, in order."""
        return (1, *(round.power for round in self._ladder.rounds))

    @property
    def circuits(self) -> int:
        """The distinct circuits, in all rounds together."""
        design, start, rounds = self._ladder
        first = np.count_nonzero(start_shots(design, start))
        return int(first) + sum(round.circuits(design) for round in rounds)

    def infidelity(self) -> float:
        """Predict the mean infidelity.

        Returns:
            The mean over runs and random U, to about 10 % past 20d queries. For noise that is not
            depolarizing it includes an allowance for bias, and so errs on the high side.
        """
        return min(predicted(self._ladder, self._summary).mean + self._bias() ** 2, 1.0)

    def radius(self, confidence: float = 0.95) -> float:
        """Predict the error bar.

        Args:
            confidence: How often the truth must lie within the radius, up to 0.9999.

        Returns:
            A trace distance, with any allowance for bias.
        """
        law = mixture(self.d, predicted(self._ladder, self._summary), np.ones(1))
        quantile = law.quantiles(np.array(check_confidence(confidence)))
        return min(math.sqrt(quantile) + self._bias(), 1.0)

    def _bias(self) -> float:
        return self._summary.bias(self._ladder.design)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Schedule) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> tuple[Any, ...]:
        return self._ladder, self._summary

    def __repr__(self) -> str:
        return (
            f"Schedule(d={self.d}, queries={self.queries}, rounds={len(self.powers)}, "
            f"highest power={self.powers[-1]}{', balanced' * self.balanced})"
        )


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
