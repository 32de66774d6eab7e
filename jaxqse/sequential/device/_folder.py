"""A folder as a carrier: it has the saved learner, and each round's circuits and counts.

The circuits are OpenQASM 2 files, with a table of their shots. The user may have defined U in one,
so a circuit that is there is never written afresh.
"""

import json
import re
import secrets
import shlex
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from jaxqse._core._atomic import DRAFTS, atomic_write
from jaxqse._core._errors import InputError, LimitError, Refusal
from jaxqse.hardware import require_qiskit
from jaxqse.hardware._pulses import Fault
from jaxqse.sequential._counts import counts_of_jobs
from jaxqse.sequential._history import NAME, Setting
from jaxqse.sequential._schedule import Schedule
from jaxqse.sequential.device._calibration import faults_of
from jaxqse.sequential.device._count_files import counts_in
from jaxqse.sequential.device._driver import Carrier, Driver, driving
from jaxqse.sequential.value._readings import slots

LEARNER = "learner.json"
TABLE = "shots.csv"
OUTDATED = "outdated"  # a folder in a round's, for files of ours that belong to no circuit of it
_QUERY = re.compile(r"(^query q\[.*\n)", re.M)
_PULSE = re.compile(r"^sx (q\[\d\]);\r?\n", re.M)
_FENCE = re.compile(r"^barrier q\[.*\n", re.M)  # between the parts of a circuit, and not inside U
_MOST_BYTES = 500 * 10**6  # of one round's circuits, which are held in memory together
_STEP_BYTES = 80  # times d², for the text of a query and a known gate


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

    def __call__(self, settings: Sequence[Setting]) -> dict[str, list[int]] | None:
        learner, notes = self.driver.learner, self.driver.notes
        folder, d = self._round(learner.rounds + 1), learner.schedule.d
        if self.barriers is not None:
            _change_barriers(folder, settings, notes["definition"], self.barriers)
            notes["barriers"], self.barriers = self.barriers, None
            self.driver.save()
        faults, barriers = faults_of(learner._history), notes.get("barriers", True)
        _write_round(
            folder, settings, lambda: circuit_texts(settings, faults, notes["definition"], barriers)
        )
        rows, unread = counts_in(folder, settings, d)
        if self.device is not None and not rows:
            with atomic_write(folder / "counts.json") as file:
                file.write(json.dumps(self.device(settings)).encode() + b"\n")
            rows, unread = counts_in(folder, settings, d)
        self.unread += [path for path in unread if path.name != TABLE]
        paid = counts_of_jobs(notes.get("jobs", []))  # if `run` stopped within this round
        for setting in settings:
            if setting.name in paid and paid[setting.name].sum() >= setting.shots:
                rows.setdefault(setting.name, paid[setting.name].tolist())
        if missing := [setting.name for setting in settings if setting.name not in rows]:
            self.due = Due(folder, settings, missing)
            return None
        if short := [setting for setting in settings if sum(rows[setting.name]) < setting.shots]:
            warnings.warn(
                f"warning: {len(short)} circuit(s) in {folder} have fewer shots than were asked "
                f"for, such as {short[0].name}; they are used as they are",
                stacklevel=2,
            )
        return rows

    def _round(self, number: int) -> Path:
        return self.path / f"round_{number:02}"

    def _warn_of_changed_counts(self) -> None:
        """Whoever mends a finished round's counts must not think that the estimate uses them."""
        history = self.driver.learner._history
        for k, record in enumerate(history.told()):
            if not history.number(k):
                continue
            settings, folder = history.settings(k), self._round(history.number(k))
            told = dict(zip((s.name for s in settings), record.counts.tolist(), strict=True))
            prefix = settings[0].name.rpartition("_c")[0] + "_c"
            for name, row in self.driver.notes.get("tests", {}).items():
                if name.startswith(prefix):
                    settings.append(replace(settings[0], name=name, shots=sum(row)))
                    told[name] = row
            with suppress(Refusal):
                rows = counts_in(folder, settings, history.schedule.d)[0]
                if all(row[:-1] == told[name] for name, row in rows.items()):
                    continue
            warnings.warn(
                f"warning: the counts in {folder} are not those that were taken in, and the change "
                "is ignored. A new round's counts go in that round's folder; to replace a finished "
                "round's, start in another folder",
                stacklevel=3,
            )


def _check_size(schedule: Schedule) -> None:
    design, _, rounds = schedule._allocation
    sizes = [round.power * round.circuits(design) for round in rounds]
    for ending in schedule._wanted.endings:
        sizes += [power * len(slots(ending, k)) for k, (power, _) in enumerate(ending.rounds)]
    steps = max(sizes, default=0)
    if (size := steps * _STEP_BYTES * design.d**2) > _MOST_BYTES:
        raise LimitError(
            f"with up to {max(schedule.powers):,} queries in a circuit, a round's files would take "
            f"about {size / 1e9:,.1f} GB; give the device's --noise, or a --max-power"
        )


def _write_round(folder: Path, settings: Sequence[Setting], texts: Callable[[], list[str]]) -> None:
    """Write the circuits that are missing, and then their table."""
    folder.mkdir(exist_ok=True)
    paths = [circuit_path(folder, setting) for setting in settings]
    for path in set(folder.glob("*.qasm")) - set(paths):
        if NAME.fullmatch(path.stem):  # as when an earlier learner.json was put back
            _set_aside(path)
    if missing := {path for path in paths if not (path.exists() and path.stat().st_size)}:
        for path, text in zip(paths, texts(), strict=True):
            if path in missing:
                _write(path, text.encode())

    rows = (f"{path.name},{s.name},{s.shots}\n" for path, s in zip(paths, settings, strict=True))
    table, whole = folder / TABLE, ("file,register,shots\n" + "".join(rows)).encode()
    found = table.read_bytes() if table.exists() else b""
    if not whole.startswith(found):
        if all(setting.name.encode() in found for setting in settings):
            return  # the user has added to it
        _set_aside(table)
    if found != whole:
        _write(table, whole)


def _change_barriers(
    folder: Path, settings: Sequence[Setting], definition: str, wanted: bool
) -> None:
    """Put our barriers into a round's circuits, or take them out. All else in them stays."""
    bare = _without_barriers(definition)
    for setting in settings:
        if (path := circuit_path(folder, setting)).exists():
            old = path.read_bytes().decode("latin-1")  # which gives every byte back
            new = _FENCE.sub("", old).replace(definition, bare)
            if wanted:
                new = _fenced(new.replace(bare, definition), _width(setting))
            if new != old:
                _write(path, new.encode("latin-1"))


def circuit_path(folder: Path, setting: Setting) -> Path:
    """In its round's folder."""
    return folder / f"{setting.name}.qasm"


def circuit_texts(
    settings: Sequence[Setting], faults: Sequence[Fault], definition: str, barriers: bool
) -> list[str]:
    """Each setting's circuit, for pulses with these faults."""
    require_qiskit("writing circuits")
    from jaxqse.sequential.device._circuits import qasm_circuits
    from jaxqse.sequential.device._programs import programs_of

    definition = definition if barriers else _without_barriers(definition)
    texts = qasm_circuits(programs_of(settings, faults), definition, len(faults))
    return [_fenced(text, len(faults)) for text in texts] if barriers else texts


def _fenced(text: str, width: int) -> str:
    """With barriers around each query, and after each pulse, so that a compiler merges neither."""
    fence = f"barrier {','.join(f'q[{k}]' for k in range(width))};\n"
    text = _QUERY.sub(rf"{fence}\1{fence}", _PULSE.sub(r"\g<0>barrier \1;\n", text))
    return text.replace("\nmeasure ", f"\n{fence}measure ", 1)


def _without_barriers(text: str) -> str:
    return re.sub(r"(?m)^ *barrier .*\n", "", text)


def _width(setting: Setting) -> int:
    return len(setting.between).bit_length() - 1


def _set_aside(path: Path) -> None:
    (folder := path.parent / OUTDATED).mkdir(exist_ok=True)
    taken = (folder / path.name).exists()
    path.rename(
        folder / (f"{path.stem}-{secrets.token_hex(4)}{path.suffix}" if taken else path.name)
    )


def _write(path: Path, content: bytes) -> None:
    with atomic_write(path) as file:
        file.write(content)
