"""An experiment in a folder: a saved learner, and a folder of circuits and counts for each round.

The learner's file is the only state. It is saved before a round's circuits are written and after
its counts are read, so a run that was killed at any point goes on from that file.
"""

import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxqse._core._atomic import atomic_write
from jaxqse._core._errors import InputError, LimitError, Refusal, explained
from jaxqse._core._progress import progress
from jaxqse.circuits._gate_limits import require_qiskit
from jaxqse.inputs.files._records import read_record
from jaxqse.sequential.learner._counts import named_rows
from jaxqse.sequential.learner._learner import Learner
from jaxqse.sequential.learner._settings import NAME, Setting
from jaxqse.sequential.schedule._schedule import Schedule

LEARNER, TABLE = "learner.json", "shots.csv"
NOTES = "learn"  # the key of this route's part of a learner's notes
_MOST_BYTES = 500 * 10**6  # of one round's circuits, which are held in memory together
_STEP_BYTES = 40  # times d², for the text of a query and a known gate

# From a round's number and settings to counts.
CountSource = Callable[[int, Sequence[Setting]], Any]


class Due(NamedTuple):
    """A round that waits for counts: the names of the circuits that lack them, and unread files."""

    folder: Path
    settings: Sequence[Setting]
    missing: list[str]
    unread: list[Path]


def resumed(folder: Path) -> Learner | None:
    """The folder's learner; None if it holds no experiment."""
    if not (folder / LEARNER).exists():
        if rounds := sorted(folder.glob("round_[0-9][0-9]")):
            raise InputError(
                f"{folder} holds {rounds[0].name} but no {LEARNER}, which its circuits were made "
                "from; put that file back, or start afresh in another folder"
            )
        return None
    learner = Learner.load(folder / LEARNER)
    if NOTES not in learner._notes:
        raise InputError(
            f"{folder / LEARNER} was saved by a program, not by jaxqse learn; go on with that "
            "program, or choose another folder"
        )
    return learner


def begin(folder: Path, learner: Learner, barriers: bool) -> None:
    """Make the folder, and save a new learner in it."""
    _check_size(learner.schedule)
    learner._notes[NOTES]["barriers"] = barriers
    folder.mkdir(exist_ok=True)
    learner.save(folder / LEARNER)


def advance(
    folder: Path, learner: Learner, barriers: bool | None = None, device: CountSource | None = None
) -> Due | None:
    """Take in every round whose counts are whole, and write the circuits of the next, if any.

    Args:
        folder: Where `begin` saved the learner.
        learner: That learner, whose notes hold U's "definition" and the choice of "barriers".
        barriers: Another choice of barriers, from the round that is due.
        device: Supplies the counts that the folder lacks.
    """
    notes, d = learner._notes[NOTES], learner.schedule.d
    _warn_of_changed_counts(folder, learner)
    with progress("learning", len(learner.schedule.powers) - learner.rounds) as tick:
        while not learner.done:
            settings, place = learner.ask(), _round_folder(folder, learner.rounds + 1)
            rows = _counts_in(place, settings, d)
            if missing := [setting.name for setting in settings if setting.name not in rows]:
                require_qiskit("writing circuits")
                from jaxqse.sequential.files._writing import write_round

                if changed := barriers not in (None, notes["barriers"]):
                    notes["barriers"] = barriers
                write_round(
                    place / TABLE, settings, notes["definition"], notes["barriers"], changed
                )
                if changed:
                    learner.save(folder / LEARNER)
                if device is None:
                    return Due(place, settings, missing, _unread_files(place))
                with atomic_write(place / "counts.json") as file:
                    file.write(json.dumps(device(learner.rounds, settings)).encode() + b"\n")
                rows = _counts_in(place, settings, d)
            with explained(f"cannot use the counts in {place}"):
                learner.tell(np.array([rows[setting.name] for setting in settings]))
            learner.save(folder / LEARNER)
            tick()
    return None


def _round_folder(folder: Path, number: int) -> Path:
    return folder / f"round_{number:02}"


def _counts_in(folder: Path, settings: Sequence[Setting], d: int) -> dict[str, list[int]]:
    """The counts of each setting that has any, by its name. Every JSON file holds some."""
    rows: dict[str, list[int]] = {}
    origins: dict[str, Path] = {}
    for path in _visible(folder):
        if path.suffix.lower() != ".json":
            continue
        with explained(f"cannot use {path}", "; mend or remove that file, and run this again"):
            for name, row in named_rows(_named(path, read_record(path)), settings, d):
                if rows.setdefault(name, row) != row:
                    raise InputError(f"{origins[name].name} holds other counts for {name}")
                origins[name] = path
    return rows


def _unread_files(folder: Path) -> list[Path]:
    """What the user may have meant as counts, and is not read as such."""
    ours = (".json", ".qasm", ".old")
    return [p for p in _visible(folder) if p.suffix.lower() not in ours and p.name != TABLE]


def _visible(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("*") if not path.name.startswith("."))


def _named(path: Path, content: Any) -> Any:
    """A file that is named after a circuit holds that circuit's counts."""
    keyed = isinstance(content, Mapping) and any(map(NAME.search, content))
    if (found := NAME.search(path.name)) and not keyed:
        return {found[0]: content}
    return content


def _warn_of_changed_counts(folder: Path, learner: Learner) -> None:
    """Whoever mends a finished round's counts must not think that the estimate now uses them."""
    history = learner._history
    for k, record in enumerate(history.records):
        if not history.number(k):
            continue
        settings, place = history.settings(k), _round_folder(folder, history.number(k))
        told = dict(zip((s.name for s in settings), record.counts.tolist(), strict=True))
        try:
            same = _counts_in(place, settings, learner.schedule.d).items() <= told.items()
        except Refusal:
            same = False
        if not same:
            warnings.warn(
                f"warning: the counts in {place} are not those that were taken in, and the change "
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
