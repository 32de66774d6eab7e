"""A run on real counts: the circuits that it asks for, what it was told, and each round's fit."""

import hashlib
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqse._core._errors import InputError
from jaxqse.hardware._counts import REGISTER_PREFIX
from jaxqse.inputs._register import Register
from jaxqse.sequential._bars import EXACT_GATES, Calibration, Evidence, weigh_evidence
from jaxqse.sequential._fit import Record, begin, update
from jaxqse.sequential._forecast import Forecast, forecasts
from jaxqse.sequential._noise import Grid, NoiseSummary, Survival, prior_grid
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
    start_shots,
)
from jaxqse.sequential._schedule import Schedule
from jaxqse.sequential.value._endings import Ending, open_ending, prior_variance
from jaxqse.sequential.value._readings import LastStage, Reading, slots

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
        shots: How many shots to take. Any other number is used too.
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


@dataclass(frozen=True, eq=False, repr=False)
class LastSetting(Setting):
    """A circuit of the last stage: that of a slot in one quantity's round."""

    _last: LastStage
    _round: int
    _slot: int

    @property
    def between(self) -> np.ndarray:
        return self._last.between()[swapped(self._last.d, self._stage.column)]

    @property
    def after(self) -> np.ndarray:
        return self._last.after(self._round, self._slot)


@dataclass(frozen=True, eq=False)
class History:
    """A run so far. Record 0 is the start's or the guess's, and each later round adds one.

    A run for values leaves the allocation's rounds early. Each round of its last stage adds a
    reading, and those are numbered on from the records.
    """

    schedule: Schedule
    allocation: Allocation  # the schedule's, unless a guess has taken the place of its start
    records: tuple[Record, ...] = ()
    column: int = 0  # of U; every V has it first
    tags: tuple[str, ...] = ()  # in the names of each record's circuits, and then of the next's
    register: Register | None = None  # the labels of U's qubits
    notes: dict[str, Any] = field(default_factory=dict)  # of whoever runs the circuits
    calibration: Calibration | None = None  # of the known gates, if that was measured
    ending: Ending | None = None  # of a run for values: the one that it took, or now expects to
    readings: tuple[Reading, ...] = ()

    @property
    def noise(self) -> NoiseSummary:
        """That which the schedule declares."""
        return self.schedule._summary

    def number(self, k: int) -> int:
        """The round of record k, counted from 1. A guess is not a round."""
        return k + bool(self.allocation.start)

    @property
    def due(self) -> int:
        """The index of the next record or reading."""
        return len(self.records) + len(self.readings)

    @property
    def first_stage(self) -> int:
        """How many records the run will have, as far as is known."""
        whole = len(self.allocation.rounds) + 1
        return self.ending.after + (not self.allocation.start) if self.ending else whole

    def powers(self) -> tuple[int, ...]:
        """Those of all the rounds, as far as they are known."""
        return self.schedule._powers(self.ending)

    def indices(self) -> range:
        """Those of the record or the reading of each of these rounds."""
        first = int(not self.allocation.start)
        return range(first, first + len(self.powers()))

    def last_stages(self) -> list[LastStage]:
        """Each quantity's, once the first stage is over; none if the run stays with the state."""
        if not (self.ending and self.ending.rounds and len(self.records) == self.first_stage):
            return []
        each = len(self.ending.rounds)
        return [
            LastStage(quantity, self.ending, self.records[-1], self.readings[k * each :][:each])
            for k, quantity in enumerate(self.schedule._wanted.quantities)
        ]

    def spent(self) -> Allocation:
        """The part of the allocation that the records cover, with the shots that they are worth."""
        design, start, rounds = self.allocation
        first, *later = (record.worth for record in self.records)
        return Allocation(design, start * first, tuple(map(Round.scaled, rounds, later)))

    def queries(self) -> int:
        """The uses of U in all the shots that it was told of."""
        later = self.powers()[self.number(len(self.records) - 1) :]
        powers = [*(round(record.survival.power) for record in self.records), *later]
        return sum(
            T * (int(x.counts.sum()) + x.leaked) for T, x in zip(powers, self.told(), strict=False)
        )

    def told(self) -> tuple[Record | Reading, ...]:
        """The records, and then the readings."""
        return (*self.records, *self.readings)

    def finished(self) -> Iterator[tuple[Round, Record, Record]]:
        """Each finished round after the start, with the records before and after it."""
        return zip(self.spent().rounds, self.records, self.records[1:], strict=False)

    def settings(self, k: int) -> list[Setting]:
        """The circuits behind record or reading k, which need only those before it."""
        V = self.records[min(k, self.first_stage) - 1].V if k else None
        stage, power = (
            Stage(self.allocation.design, self.column, V),
            self.powers()[self.number(k) - 1],
        )
        prefix = f"{REGISTER_PREFIX}{self.tags[k]}_r{self.number(k)}"
        if self.ending and k >= self.first_stage:
            which, j = divmod(k - self.first_stage, len(self.ending.rounds))
            last = self.last_stages()[which]
            return [
                LastSetting(
                    power, shots, f"{prefix}_c{index}", stage, Place(0, 0, 0), last, j, slot
                )
                for index, (slot, shots) in enumerate(slots(self.ending, j))
            ]
        return [
            Setting(power, shots, f"{prefix}_c{index}", stage, place)
            for index, (place, shots) in enumerate(places(self.allocation, k))
        ]

    def shots(self, k: int) -> list[int]:
        """Those of each circuit behind record or reading k, which need no counts to be known."""
        if self.ending and k >= self.first_stage:
            j = (k - self.first_stage) % len(self.ending.rounds)
            return [shots for _, shots in slots(self.ending, j)]
        return [shots for _, shots in places(self.allocation, k)]

    def after(self, table: np.ndarray) -> "History":
        """With one more round's counts, whose last column has the shots that leaked.

        The next circuits are made from its estimate, so their tag follows from that. Two copies of
        a run that were told different counts then never take each other's.
        """
        if stages := self.last_stages():
            last = next(x for x in stages if len(x.readings) < len(x.ending.rounds))
            prior = prior_variance(last.record.variance, self.noise.bias(self.allocation.design))
            reading = last.read(table, prior, self.grid().assumed)
            tag = digest(self.tags[-1] + digest(table))[:8]
            return replace(self, readings=(*self.readings, reading), tags=(*self.tags, tag))
        record = self.fitted(table[:, :-1])._replace(leaked=int(table[:, -1].sum()))
        tag, rounds = digest(self.tags[-1] + digest(record.V))[:8], self.number(len(self.records))
        ending = open_ending(self.schedule._wanted, record.V, record.variance.column, rounds)
        return replace(self, records=(*self.records, record), tags=(*self.tags, tag), ending=ending)

    def survivals(self) -> list[Survival]:
        """What each record's checks saw."""
        return [record.survival for record in self.records]

    def grid(self, fineness: int = 1) -> Grid:
        """What the fits believe of the visibility. It leans on the declared noise."""
        grid = prior_grid(self.noise.decay, self.allocation.top, fineness)
        return grid.after_all(self.allocation.design.d, self.survivals())

    def evidence(self) -> Evidence:
        """What the counts alone show of the visibility, and of the last record's error."""
        leaked = sum(record.leaked for record in self.records)
        # A shot that leaks is at risk for about half of its steps.
        at_risk = sum(x.survival.power * (x.counts.sum() + x.leaked / 2) for x in self.records)
        assumed, known = [record.assumed for record in self.records], self.calibration
        return weigh_evidence(
            self.spent(), self.survivals(), assumed, leaked / max(at_risk, 1), known or EXACT_GATES
        )

    def forecasts(self, truth: Grid) -> list[Forecast]:
        """The error of each record, at each of these visibilities."""
        return list(forecasts(self.spent(), truth, [record.assumed for record in self.records]))

    def fitted(self, table: np.ndarray) -> Record:
        """The next record, from the kernels that `simulate` runs."""
        design, k = self.allocation.design, len(self.records)
        where, asked = zip(*places(self.allocation, k), strict=True)
        is_check = np.array([place.phase == CHECK for place in where])
        # A start that leaves out some of its circuits gains nothing from more shots of the others.
        whole = k or len(where) == np.count_nonzero(start_shots(design, 10**9))
        rows, worth = evened(table[~is_check], np.array(asked)[~is_check], np.inf if whole else 1)
        d = design.d
        counts = np.zeros((design.bases, len(PHASES), d, d) if k else (design.pairs, 1, d, d))
        counts[tuple(np.array(where)[~is_check, :3].T)] = rows
        with jax.enable_x64(True):
            if k:
                last, round = Record(*self.records[-1][:4]), self.allocation.rounds[k - 1]
                assumed, checks = self.grid().assumed(round.power), check_circuits(design, round, k)
                checks[2, checks[2] > 0] = table[is_check].sum(1)
                returns = float(table[is_check, np.array(where)[is_check, 3]].sum())
                round = Round(*map(float, round.scaled(worth)._replace(checks=checks[2].sum())))
                record = update(design, last, assumed, round, checks, counts, returns)
            else:
                record = begin(design, self.grid().assumed(1), counts[:, 0])
        on_host = jax.tree.map(lambda x: np.array(x) if x.ndim else float(x), record)
        return on_host._replace(counts=table, leaked=0, worth=worth)


def evened(table: np.ndarray, asked: np.ndarray, most: float = np.inf) -> tuple[np.ndarray, float]:
    """Counts that are scaled to the proportions `asked` for, and what multiple of those they are.

    A fit needs those proportions: they balance the inputs, and give it its curvature. The multiple
    is a harmonic mean, as the scaled counts then scatter just as so many shots would. Circuits with
    no shots leave some directions less well measured, so they lower it twice.
    """
    if not (taken := table.sum(1)).size:  # a round of checks alone
        return table, 1.0
    if (share := asked[taken > 0].sum() / asked.sum()) <= 0.5:
        raise InputError(
            f"{np.count_nonzero(taken == 0)} of the {len(taken)} circuits that measure U have no "
            "shot left, which is too many to fit; take more shots"
        )
    ratios = np.divide(asked, taken, out=np.zeros(len(taken)), where=taken > 0)
    each = min(share**2 * asked.sum() / (asked @ ratios), most)
    return table * (each * ratios)[:, None], float(each * share)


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
