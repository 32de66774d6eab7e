"""The counts that a user has put in a round's folder, in any number of files."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxqse._core._errors import InputError, explained
from jaxqse.circuits.counts._records import read_record
from jaxqse.sequential.learner._counts import named_rows
from jaxqse.sequential.learner._settings import NAME, Setting


def counts_in(folder: Path, settings: Sequence[Setting], d: int) -> dict[str, list[int]]:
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


def unread_files(folder: Path) -> list[Path]:
    """What the user may have meant as counts, and is not read as such."""
    ours = (".json", ".qasm", ".old")
    return [p for p in _visible(folder) if p.suffix.lower() not in ours and p.name != "shots.csv"]


def _visible(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("*") if not path.name.startswith("."))


def _named(path: Path, content: Any) -> Any:
    """A file that is named after a circuit holds that circuit's counts."""
    keyed = isinstance(content, Mapping) and any(map(NAME.search, content))
    if (found := NAME.search(path.name)) and not keyed:
        return {found[0]: content}
    return content
