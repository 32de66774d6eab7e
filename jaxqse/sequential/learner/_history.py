"""All that a learner holds: what it asked for, what it was told, and what it made of each round."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from jaxqse.inputs._register import Register
from jaxqse.sequential.kernels._fit import Record, begin, update
from jaxqse.sequential.learner._settings import CHECK, Setting, Stage, digest, places, setting_name
from jaxqse.sequential.schedule._design import PHASES
from jaxqse.sequential.schedule._forecast import Forecast, forecasts
from jaxqse.sequential.schedule._ladder import Ladder
from jaxqse.sequential.schedule._noise import NoiseSummary
from jaxqse.sequential.schedule._rounds import Round, check_circuits
from jaxqse.sequential.schedule._schedule import Schedule
from jaxqse.sequential.schedule._visibility import Grid, prior_grid


@dataclass(frozen=True, eq=False)
class History:
    """A run so far. Record 0 is the start's or the guess's, and record k is that of rung k."""

    schedule: Schedule
    ladder: Ladder  # the schedule's, unless a guess has taken the place of its start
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
        return k + bool(self.ladder.start)

    def climbed(self) -> Ladder:
        """The part of the ladder that the records cover."""
        return self.ladder._replace(rounds=self.ladder.rounds[: len(self.records) - 1])

    def rungs(self) -> Iterator[tuple[Round, Record, Record]]:
        """Each rung that was climbed, with the records before and after it."""
        return zip(self.ladder.rounds, self.records, self.records[1:], strict=False)

    def settings(self, k: int) -> list[Setting]:
        """The circuits behind record k, which need only the records before it."""
        stage = Stage(self.ladder.design, self.column, self.records[k - 1].V if k else None)
        power = self.ladder.rounds[k - 1].power if k else 1
        return [
            Setting(power, shots, setting_name(self.tags[k], self.number(k), index), stage, place)
            for index, (place, shots) in enumerate(places(self.ladder, k))
        ]

    def shots(self, k: int) -> list[int]:
        """Those of each circuit behind record k, which are known from the start."""
        return [shots for _, shots in places(self.ladder, k)]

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
        grid = prior_grid(self.noise.decay, self.ladder.top, fineness)
        for record in self.records:
            grid = grid.after(self.ladder.design.d, record.sighting)
        return grid

    def forecasts(self, truth: Grid) -> list[Forecast]:
        """The error of each record, at each of these visibilities."""
        return list(forecasts(self.climbed(), truth, [record.assumed for record in self.records]))

    def fitted(self, table: np.ndarray) -> Record:
        """The next record, from the kernels that `simulate` runs."""
        design, k = self.ladder.design, len(self.records)
        d, returns = design.d, 0.0
        counts = np.zeros((design.bases, len(PHASES), d, d) if k else (design.pairs, 1, d, d))
        for (place, _), row in zip(places(self.ladder, k), table, strict=True):
            if place.phase == CHECK:
                returns += float(row[place.outcome])
            else:
                counts[place[:3]] = row
        with jax.enable_x64(True):
            if k:
                last, round = self.records[-1]._replace(counts=None), self.ladder.rounds[k - 1]
                assumed, checks = self.grid().assumed(round.power), check_circuits(design, round, k)
                round = Round(*map(float, round))
                record = update(design, last, assumed, round, checks, counts, returns)
            else:
                record = begin(design, self.grid().assumed(1), counts[:, 0])
        on_host = jax.tree.map(lambda x: np.array(x) if x.ndim else float(x), record)
        return on_host._replace(counts=table)
