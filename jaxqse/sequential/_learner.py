"""The protocol's one decision maker: it asks for circuits, and is told their counts."""

import os
import secrets
from typing import Any

import numpy as np
from scipy.linalg import polar

from jaxqse._core._errors import InputError
from jaxqse.estimates._alarm import warn_of
from jaxqse.inputs._arrays import as_array, chosen_column, labelled_state
from jaxqse.sequential._allocation import with_guess
from jaxqse.sequential._counts import as_table
from jaxqse.sequential._estimate import SequentialEstimate, estimate_of
from jaxqse.sequential._file import read_learner, write_learner
from jaxqse.sequential._fit import Record
from jaxqse.sequential._forecast import first_variance
from jaxqse.sequential._history import History, Setting, swapped
from jaxqse.sequential._noise import Survival
from jaxqse.sequential._schedule import Schedule, check_schedule

_FEWEST_TELLING = 16  # settings, whose counts would not all repeat unless the device is stuck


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
        d, allocation, register = check_schedule(schedule).d, schedule._allocation, None
        column = int(chosen_column("U", np.empty((d, d), bool), column) or 0)
        records: tuple[Record, ...] = ()
        if guess is not None:
            register, V = labelled_state("guess", guess)[1], as_array("guess", guess)
            if V.shape != (d, d):
                raise InputError(f"guess has shape {V.shape}; give one {d} × {d} unitary")
            if not (allocation := with_guess(allocation)).start:
                V = polar(V.astype(complex)[:, swapped(d, column)])[0]
                nothing, unseen = np.zeros((0, d), np.int64), Survival(1.0, 1.0, 1.0, 0.0)
                variance = first_variance(allocation, 1.0)
                records = (Record(V, variance, 1.0, unseen, nothing, leaked=0, worth=1.0),)
        tags = (secrets.token_hex(4),) * (len(records) + 1)
        self._history = History(
            schedule, allocation, records, column, tags, register, ending=schedule._wanted.usual
        )

    @property
    def schedule(self) -> Schedule:
        """The powers and shots."""
        return self._history.schedule

    @property
    def rounds(self) -> int:
        """How many rounds it has been told. There are `len(powers)` in all."""
        return self._history.number(self._history.due - 1)

    @property
    def powers(self) -> tuple[int, ...]:
        """The power of each round. They are the schedule's, unless that is for a value.

        Those of the rounds to come then depend on what the first stage sees, until it is over.
        """
        return self._history.powers()

    @property
    def done(self) -> bool:
        """Whether every round has been told."""
        return self.rounds == len(self.powers)

    def ask(self) -> list[Setting]:
        """The circuits of the next round. Asking again gives the same ones.

        Returns:
            The settings, which all have one `power` and one `between`.
        """
        if self.done:
            raise InputError("every round is done, so there are no more circuits; call estimate()")
        return self._history.settings(self._history.due)

    def tell(self, counts: Any) -> None:
        """Take in a round's counts. If they are refused, nothing changes.

        A circuit may have more shots than were asked for, or fewer. Shots that leaked are set
        aside: give them under the key "leaked", as a qubit's digit 2, or last in a row of d + 1.

        Args:
            counts: For each setting in order, its d counts, or counts in any form that
                `Experiment.decode` reads. Or one result or file that holds them all. Where the
                registers, or a dictionary's keys, are the settings' names, order does not matter.
        """
        table, records = as_table(counts, self.ask(), self.schedule.d), self._history.told()
        telling = len(table) >= _FEWEST_TELLING and np.count_nonzero(table.sum(0)) > 1
        if telling and records and np.array_equal(table[:, :-1], records[-1].counts):
            raise InputError(
                f"these are the counts of round {self.rounds} again; run the new settings"
            )
        self._history = self._history.after(table)

    def estimate(self) -> SequentialEstimate:
        """The estimate so far. It warns if the rounds contradict each other or the model.

        Returns:
            The state and U, with error bars.
        """
        if not self.rounds:
            raise InputError("no round has been told yet, so there is nothing to estimate from")
        estimate = estimate_of(self._history)
        warn_of(estimate._bars.misfits())
        return estimate

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the schedule and every finished round, atomically.

        Args:
            path: The JSON file.
        """
        write_learner(path, self._history)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Learner":
        """Read a saved learner, which goes on exactly as it would have.

        Args:
            path: A file that `save` wrote.

        Returns:
            The learner.
        """
        history = read_learner(path)
        learner = cls(history.schedule, column=history.column)
        learner._history = history
        return learner

    def __repr__(self) -> str:
        return f"Learner(d={self.schedule.d}, rounds={self.rounds} of {len(self.powers)})"
