"""A folder as a carrier: it has the saved learner, and each round's circuits and counts."""

import json
import shlex
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxqse._core._atomic import DRAFTS, atomic_write
from jaxqse._core._errors import InputError, LimitError, Refusal
from jaxqse.sequential.files._reading import counts_in
from jaxqse.sequential.files._writing import TABLE, change_barriers, write_round
from jaxqse.sequential.learner._counts import counts_of_jobs
from jaxqse.sequential.learner._driver import Carrier, Driver, driving
from jaxqse.sequential.learner._settings import Setting
from jaxqse.sequential.schedule._schedule import Schedule

LEARNER = "learner.json"
_MOST_BYTES = 500 * 10**6  # of one round's circuits, which are held in memory together
_STEP_BYTES = 40  # times d², for the text of a query and a known gate


class Due(NamedTuple):
    """A round that waits for counts, and the names of the circuits that lack them."""

    folder: Path
    settings: Sequence[Setting]
    missing: list[str]


@contextmanager
def driving_in(folder: Path) -> Iterator[Driver]:
    """Lock and open a folder's experiment. If none begins, a folder that was made is removed."""
    made = not folder.exists()
    folder.mkdir(exist_ok=True)
    remedy = (
        f"to go on with it give only --out {shlex.quote(str(folder))}, and for a new one choose "
        "another folder"
    )
    try:
        with driving(folder / LEARNER, remedy) as driver:
            rounds = sorted(folder.glob("round_[0-9][0-9]"))
            if driver.is_new and rounds:
                raise InputError(
                    f"{folder} holds {rounds[0].name} but no {LEARNER}, which its circuits were "
                    "made from; put that file back, or start afresh in another folder"
                )
            for draft in (draft for place in rounds for draft in place.glob(DRAFTS)):
                with suppress(OSError):
                    draft.unlink()
            yield driver
    finally:
        if made:
            with suppress(OSError):  # it is not empty
                folder.rmdir()


class Folder:
    """Writes a round's circuits, and reads what counts there are.

    Attributes:
        due: The round that waits, if one does.
        unread: The files in which it found no counts.
    """

    def __init__(
        self, driver: Driver, path: Path, barriers: bool | None, device: Carrier | None
    ) -> None:
        """`barriers` is a new choice of them, if any. A simulated `device` supplies the counts."""
        self.driver, self.path, self.barriers, self.device = driver, path, barriers, device
        self.due: Due | None = None
        self.unread: list[Path] = []
        if not driver.learner.done:
            _check_size(driver.learner.schedule)
        self._warn_of_changed_counts()

    def __call__(self, settings: Sequence[Setting]) -> np.ndarray | None:
        learner, notes = self.driver.learner, self.driver.notes
        folder, d = self._round(learner.rounds + 1), learner.schedule.d
        if self.barriers is not None:
            change_barriers(folder, settings, notes["definition"], self.barriers)
            notes["barriers"], self.barriers = self.barriers, None
            self.driver.save()
        write_round(folder, settings, notes["definition"], notes.get("barriers", True))
        rows, unread = counts_in(folder, settings, d)
        if self.device is not None and not rows:
            with atomic_write(folder / "counts.json") as file:
                file.write(json.dumps(self.device(settings)).encode() + b"\n")
            rows, unread = counts_in(folder, settings, d)
        self.unread += [path for path in unread if path.name != TABLE]
        paid = counts_of_jobs(notes.get("jobs", []))  # if `run` stopped within this round
        for setting in settings:
            if setting.name in paid and paid[setting.name].sum() == setting.shots:
                rows.setdefault(setting.name, paid[setting.name].tolist())
        if missing := [setting.name for setting in settings if setting.name not in rows]:
            self.due = Due(folder, settings, missing)
            return None
        return np.array([rows[setting.name] for setting in settings])

    def _round(self, number: int) -> Path:
        return self.path / f"round_{number:02}"

    def _warn_of_changed_counts(self) -> None:
        """Whoever mends a finished round's counts must not think that the estimate uses them."""
        history = self.driver.learner._history
        for k, record in enumerate(history.records):
            if not history.number(k):
                continue
            settings, folder = history.settings(k), self._round(history.number(k))
            told = dict(zip((s.name for s in settings), record.counts.tolist(), strict=True))
            with suppress(Refusal):
                if counts_in(folder, settings, history.schedule.d)[0].items() <= told.items():
                    continue
            warnings.warn(
                f"warning: the counts in {folder} are not those that were taken in, and the change "
                "is ignored. A new round's counts go in that round's folder; to replace a finished "
                "round's, start in another folder",
                stacklevel=3,
            )


def _check_size(schedule: Schedule) -> None:
    design, _, rounds = schedule._ladder
    steps = max((round.power * round.circuits(design) for round in rounds), default=0)
    if (size := steps * _STEP_BYTES * design.d**2) > _MOST_BYTES:
        raise LimitError(
            f"with up to {max(schedule.powers):,} queries in a circuit, a round's files would take "
            f"about {size / 1e9:,.1f} GB; give the device's --noise, or a --max-power"
        )
