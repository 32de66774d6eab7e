"""The protocol's one decision maker: it asks for circuits, and is told their counts."""

import os
import secrets
from dataclasses import replace
from typing import Any

import numpy as np

from jaxqse._core._errors import InputError
from jaxqse.inference._alarm import warn_of
from jaxqse.inputs._arrays import as_array, labelled_state
from jaxqse.inputs._register import Register
from jaxqse.inputs.arrays._columns import chosen_column
from jaxqse.sequential.learner._counts import as_table, setting_name
from jaxqse.sequential.learner._estimate import SequentialEstimate, estimate_of
from jaxqse.sequential.learner._file import Saved, read_learner, write_learner
from jaxqse.sequential.learner._history import History, Record, fitted
from jaxqse.sequential.learner._settings import Setting, Stage, swapped
from jaxqse.sequential.schedule._schedule import Schedule, check_schedule
from jaxqse.sequential.schedule._visibility import Sighting

_FEWEST_TELLING = 16  # settings, whose counts would not all repeat by chance


class Learner:
    """Learn a column of U from counts alone, a round at a time.

    Call `ask` for a round's circuits, run them anywhere, and `tell` their counts, until `done`.

    Args:
        schedule: The powers and shots.
        guess: A unitary or a circuit, within about 0.3 of U in every column. The first round then
            has fewer circuits.
        column: The column of U to estimate.

    >>> U = np.array([[0.6, 0.8], [0.8, -0.6]])
    >>> learner = qse.sequential.Learner(qse.sequential.Schedule(2, 20_000))
    >>> def run(s, rng=np.random.default_rng(0)):
    ...     steps = np.linalg.matrix_power(s.between @ U, s.power - 1)
    ...     return rng.multinomial(s.shots, abs(s.after @ U @ steps @ s.before[:, 0]) ** 2)
    >>> while not learner.done:
    ...     learner.tell([run(setting) for setting in learner.ask()])
    >>> print(f"{learner.estimate().expectation('X').value:.2f}")
    0.96
    """

    def __init__(self, schedule: Schedule, guess: Any = None, column: int = 0) -> None:
        self._schedule, d = check_schedule(schedule), schedule.d
        self._column = int(chosen_column("U", np.empty((d, d), bool), column) or 0)
        self._tag = secrets.token_hex(4)
        self._register: Register | None = None
        self._notes: dict[str, Any] = {}  # of whoever runs the circuits, kept in the file
        self._history = History(schedule._ladder, schedule._summary)
        if guess is not None:
            self._register, V = labelled_state("guess", guess)[1], as_array("guess", guess)
            if V.shape != (d, d):
                raise InputError(f"guess has shape {V.shape}; give one {d} × {d} unitary")
            if not (ladder := schedule._ladder.with_guess()).start:
                left, _, right = np.linalg.svd(V.astype(complex)[:, swapped(d, self._column)])
                nothing, unseen = np.zeros((0, d), np.int64), Sighting(1.0, 1.0, 1.0, 0.0)
                record = Record(nothing, left @ right, ladder.first_spread(1.0), 1.0, unseen)
                self._history = History(ladder, schedule._summary, (record,))

    @property
    def schedule(self) -> Schedule:
        """The powers and shots."""
        return self._schedule

    @property
    def rounds(self) -> int:
        """How many rounds it has been told. There are `len(schedule.powers)` in all."""
        return len(self._history.records) - (not self._history.ladder.start)

    @property
    def done(self) -> bool:
        """Whether every round has been told."""
        return self.rounds == len(self._schedule.powers)

    def ask(self) -> list[Setting]:
        """The circuits of the next round. Asking again gives the same ones.

        Returns:
            The settings, which all have one `power` and one `between`.
        """
        if self.done:
            raise InputError("every round is done, so there are no more circuits; call estimate()")
        records, number = self._history.records, self.rounds
        stage = Stage(self._history.ladder.design, self._column, records[-1].V if records else None)
        return [
            Setting(
                self._schedule.powers[number],
                shots,
                setting_name(self._tag, number, k),
                stage,
                place,
            )
            for k, (place, shots) in enumerate(self._history.places(len(records)))
        ]

    def tell(self, counts: Any) -> None:
        """Take in a round's counts. If they are refused, nothing changes.

        Args:
            counts: For each setting in order, its d counts, or counts in any form that
                `Experiment.decode` reads. Or one result or file that holds them all. Where the
                registers, or a dictionary's keys, are the settings' names, order does not matter.
        """
        settings = self.ask()
        table, records = as_table(counts, settings, self._schedule.d), self._history.records
        stuck = np.count_nonzero(table.sum(0)) == 1
        if (
            len(table) >= _FEWEST_TELLING
            and not stuck
            and records
            and np.array_equal(table, records[-1].counts)
        ):
            raise InputError(
                f"these are the counts of round {self.rounds} again; run the new settings"
            )
        record = fitted(self._history, table)
        self._history = replace(self._history, records=(*records, record))

    def estimate(self) -> SequentialEstimate:
        """The estimate so far. It warns if the rounds contradict each other or the model.

        Returns:
            The state and U, with error bars.
        """
        if not self.rounds:
            raise InputError("no round has been told yet, so there is nothing to estimate from")
        estimate = estimate_of(self._history, self._column, self._register)
        warn_of(estimate._bars.misfits())
        return estimate

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the schedule and every finished round, atomically.

        Args:
            path: The JSON file.
        """
        write_learner(
            path,
            Saved(
                self._schedule, self._column, self._tag, self._register, self._notes, self._history
            ),
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Learner":
        """Read a saved learner, which goes on exactly as it would have.

        Args:
            path: A file that `save` wrote.

        Returns:
            The learner.
        """
        saved = read_learner(path)
        learner = cls(saved.schedule, column=saved.column)
        learner._tag, learner._register, learner._notes, learner._history = saved[2:]
        return learner

    def __repr__(self) -> str:
        return (
            f"Learner(d={self._schedule.d}, rounds={self.rounds} of {len(self._schedule.powers)})"
        )
