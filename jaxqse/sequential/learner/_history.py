"""What a learner has been told so far, and what it made of each round."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxqse.sequential.kernels._fit import Belief, begin, update
from jaxqse.sequential.learner._settings import CHECK, Place, round_places, start_places
from jaxqse.sequential.schedule._design import PHASES
from jaxqse.sequential.schedule._ladder import Ladder
from jaxqse.sequential.schedule._noise import NoiseSummary
from jaxqse.sequential.schedule._rounds import Round, Spread, check_circuits
from jaxqse.sequential.schedule._visibility import Grid, Sighting, prior_grid


class Record(NamedTuple):
    """One finished round: its counts, the estimate after it, and what its fit assumed and saw.

    A guess is a record with no counts. `V` has the wanted column first.
    """

    counts: np.ndarray
    V: np.ndarray
    spread: Spread
    assumed: float
    sighting: Sighting


@dataclass(frozen=True, eq=False)
class History:
    """A run so far. Record 0 is the start's or the guess's, and record k is that of rung k."""

    ladder: Ladder
    noise: NoiseSummary
    records: tuple[Record, ...] = ()

    def climbed(self) -> Ladder:
        """The part of the ladder that the records cover."""
        return self.ladder._replace(rounds=self.ladder.rounds[: len(self.records) - 1])

    def places(self, k: int) -> list[tuple[Place, int]]:
        """The circuits behind record k, and the shots of each."""
        design, start, rounds = self.ladder
        return round_places(design, rounds[k - 1], k) if k else start_places(design, start)

    def grid(self, fineness: int = 1) -> Grid:
        """What is known of the visibility."""
        grid = prior_grid(self.noise.decay, self.ladder.top, fineness)
        for record in self.records:
            grid = grid.after(self.ladder.design.d, record.sighting)
        return grid


def fitted(history: History, table: np.ndarray) -> Record:
    """The next record, from the kernels that `simulate` runs."""
    design, k = history.ladder.design, len(history.records)
    d, returns = design.d, 0.0
    counts = np.zeros((design.bases, len(PHASES), d, d) if k else (design.pairs, 1, d, d))
    for (place, _), row in zip(history.places(k), table, strict=True):
        if place.phase == CHECK:
            returns += float(row[place.outcome])
        else:
            counts[place[:3]] = row
    with jax.enable_x64(True):
        if k:
            last, round = history.records[-1], history.ladder.rounds[k - 1]
            belief, checks = (
                Belief(last.V, last.spread, history.grid()),
                check_circuits(design, round, k),
            )
            belief, note = update(
                design, belief, Round(*map(float, round)), checks, counts, returns
            )
        else:
            belief, note = begin(design, history.grid(), counts[:, 0])
    spread, sighting = Spread(*map(float, belief.spread)), Sighting(*map(float, note.sighting))
    return Record(table, np.array(belief.V), spread, float(note.assumed), sighting)
