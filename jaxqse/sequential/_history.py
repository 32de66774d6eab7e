"""A run on real counts: the circuits that it asks for, what it was told, and each round's fit."""

import hashlib
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqse.hardware._counts import REGISTER_PREFIX
from jaxqse.inputs._register import Register
from jaxqse.sequential._fit import Record, begin, update
from jaxqse.sequential._forecast import Forecast, forecasts
from jaxqse.sequential._noise import Grid, NoiseSummary, prior_grid
from jaxqse.sequential._rounds import (
    CHECK,
    PHASES,
    Allocation,
    Design,
    Place,
    Round,
    check_circuits,
    fourier,
    input_bases,
    places,
    start_bases,
)
from jaxqse.sequential._schedule import Schedule

NAME = re.compile(rf"{REGISTER_PREFIX}[0-9a-f]+_r(?P<round>\d+)_c\d+")
_DIGITS = 9  # of a number in a digest, so that another machine's rounding changes nothing


class Stage(NamedTuple):
    """What a round's circuits share. `V` is the estimate so far, which the start does without."""

    design: Design
    column: int
    V: np.ndarray | None


@dataclass(frozen=True, eq=False, repr=False)
class Setting:
    """One circuit that a `Learner` asks for. Measure this state in the computational basis:

        after @ U @ (between @ U)^(power − 1) @ before @ |0>

    Attributes:
        power: The uses of U in one shot.
        shots: How many shots to take.
        name: A name for the circuit's classical register. Counts that carry it cannot be mistaken
            for those of another circuit, round or experiment, nor of a copy of this experiment
            that was told other counts.
    """

    power: int
    shots: int
    name: str
    _stage: Stage
    _place: Place

    @property
    def before(self) -> np.ndarray:
        """The (d, d) unitary that prepares the input. Only its first column matters."""
        design, column, V = self._stage
        bases = start_bases(design)[0] if V is None else input_bases(design)
        basis = bases[self._place.basis]
        return basis[swapped(design.d, column)][:, swapped(design.d, self._place.input)]

    @property
    def between(self) -> np.ndarray:
        """The (d, d) unitary between two queries, which undoes U as far as U is known."""
        design, column, V = self._stage
        return (
            np.eye(design.d, dtype=complex) if V is None else V.conj().T[swapped(design.d, column)]
        )

    @property
    def after(self) -> np.ndarray:
        """The (d, d) unitary before the measurement."""
        (design, _, V), (basis, phase, index, outcome) = self._stage, self._place
        if V is None:
            return start_bases(design)[1][basis].conj().T
        back = (V @ input_bases(design)[basis]).conj().T
        if phase == CHECK:
            return np.roll(back, outcome - index, 0)
        back[index] *= PHASES[phase]
        return fourier(design.d) @ back

    def __repr__(self) -> str:
        return f"Setting(power={self.power}, shots={self.shots}, name={self.name!r})"


@dataclass(frozen=True, eq=False)
class History:
    """A run so far. Record 0 is the start's or the guess's, and each later round adds one."""

    schedule: Schedule
    allocation: Allocation  # the schedule's, unless a guess has taken the place of its start
    records: tuple[Record, ...] = ()
    column: int = 0  # of U; every V has it first
    tags: tuple[str, ...] = ()  # in the names of each record's circuits, and then of the next's
    register: Register | None = None  # the labels of U's qubits
    notes: dict[str, Any] = field(default_factory=dict)  # of whoever runs the circuits

    @property
    def noise(self) -> NoiseSummary:
        """That which the schedule declares."""
        return self.schedule._summary

    def number(self, k: int) -> int:
        """The round of record k, counted from 1. A guess is not a round."""
        return k + bool(self.allocation.start)

    def spent(self) -> Allocation:
        """The part of the allocation that the records cover."""
        return self.allocation._replace(rounds=self.allocation.rounds[: len(self.records) - 1])

    def finished(self) -> Iterator[tuple[Round, Record, Record]]:
        """Each finished round after the start, with the records before and after it."""
        return zip(self.allocation.rounds, self.records, self.records[1:], strict=False)

    def settings(self, k: int) -> list[Setting]:
        """The circuits behind record k, which need only the records before it."""
        stage = Stage(self.allocation.design, self.column, self.records[k - 1].V if k else None)
        power = self.allocation.rounds[k - 1].power if k else 1
        prefix = f"{REGISTER_PREFIX}{self.tags[k]}_r{self.number(k)}"
        return [
            Setting(power, shots, f"{prefix}_c{index}", stage, place)
            for index, (place, shots) in enumerate(places(self.allocation, k))
        ]

    def shots(self, k: int) -> list[int]:
        """Those of each circuit behind record k, which are known from the start."""
        return [shots for _, shots in places(self.allocation, k)]

    def after(self, table: np.ndarray) -> "History":
        """With one more round's counts.

        The next circuits are made from its estimate, so their tag follows from that. Two copies of
        a run that were told different counts then never take each other's.
        """
        record = self.fitted(table)
        tag = digest(self.tags[-1] + digest(record.V))[:8]
        return replace(self, records=(*self.records, record), tags=(*self.tags, tag))

    def grid(self, fineness: int = 1) -> Grid:
        """What is known of the visibility."""
        grid = prior_grid(self.noise.decay, self.allocation.top, fineness)
        for record in self.records:
            grid = grid.after(self.allocation.design.d, record.survival)
        return grid

    def forecasts(self, truth: Grid) -> list[Forecast]:
        """The error of each record, at each of these visibilities."""
        return list(forecasts(self.spent(), truth, [record.assumed for record in self.records]))

    def fitted(self, table: np.ndarray) -> Record:
        """The next record, from the kernels that `simulate` runs."""
        design, k = self.allocation.design, len(self.records)
        d, returns = design.d, 0.0
        counts = np.zeros((design.bases, len(PHASES), d, d) if k else (design.pairs, 1, d, d))
        for (place, _), row in zip(places(self.allocation, k), table, strict=True):
            if place.phase == CHECK:
                returns += float(row[place.outcome])
            else:
                counts[place[:3]] = row
        with jax.enable_x64(True):
            if k:
                last, round = self.records[-1]._replace(counts=None), self.allocation.rounds[k - 1]
                assumed, checks = self.grid().assumed(round.power), check_circuits(design, round, k)
                round = Round(*map(float, round))
                record = update(design, last, assumed, round, checks, counts, returns)
            else:
                record = begin(design, self.grid().assumed(1), counts[:, 0])
        on_host = jax.tree.map(lambda x: np.array(x) if x.ndim else float(x), record)
        return on_host._replace(counts=table)


def swapped(d: int, index: int) -> np.ndarray:
    """0 to d − 1, with 0 and `index` exchanged."""
    order = np.arange(d)
    order[[0, index]] = index, 0
    return order


def digest(value: Any) -> str:
    """A short fingerprint of a text, or of numbers."""
    if isinstance(value, str):
        data = value.encode()
    else:  # adding 0 turns −0 into 0
        data = (np.asarray(value, complex).round(_DIGITS) + 0j).tobytes()
    return hashlib.sha256(data).hexdigest()[:16]
