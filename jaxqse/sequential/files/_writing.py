"""A round's circuits as OpenQASM 2 files, with a table of their shots.

The user may have defined U in a circuit, so one that is there is never written afresh.
"""

import re
import secrets
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from jaxqse._core._atomic import atomic_write
from jaxqse.hardware import require_qiskit
from jaxqse.sequential.learner._settings import NAME, Setting

TABLE = "shots.csv"
OUTDATED = "outdated"  # a folder in a round's, for files of ours that belong to no circuit of it
_QUERY = re.compile(r"(^query q\[.*\n)", re.M)
_FENCE = re.compile(r"^barrier q\[.*\n", re.M)  # between the parts of a circuit, and not inside U


def write_round(folder: Path, settings: Sequence[Setting], definition: str, barriers: bool) -> None:
    """Write the circuits that are missing, and then their table."""
    folder.mkdir(exist_ok=True)
    paths = [circuit_path(folder, setting) for setting in settings]
    for path in set(folder.glob("*.qasm")) - set(paths):
        if NAME.fullmatch(path.stem):  # as when an earlier learner.json was put back
            _set_aside(path)
    if missing := {path for path in paths if not (path.exists() and path.stat().st_size)}:
        for path, text in zip(paths, circuit_texts(settings, definition, barriers), strict=True):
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


def change_barriers(
    folder: Path, settings: Sequence[Setting], definition: str, wanted: bool
) -> None:
    """Put our barriers into a round's circuits, or take them out. All else in them stays."""
    bare = _without_barriers(definition)
    for setting in settings:
        if (path := circuit_path(folder, setting)).exists():
            old = path.read_bytes().decode("latin-1")  # which gives every byte back
            new = _FENCE.sub("", old).replace(definition, bare)
            if wanted:
                fence = f"barrier {','.join(f'q[{k}]' for k in range(_width(setting)))};\n"
                new = _QUERY.sub(rf"{fence}\1{fence}", new.replace(bare, definition))
                new = new.replace("\nmeasure ", f"\n{fence}measure ", 1)
            if new != old:
                _write(path, new.encode("latin-1"))


def circuit_path(folder: Path, setting: Setting) -> Path:
    """In its round's folder."""
    return folder / f"{setting.name}.qasm"


def circuit_texts(settings: Sequence[Setting], definition: str, barriers: bool) -> list[str]:
    """Each setting's circuit. Qiskit writes one step, and its text is then repeated."""
    require_qiskit("writing circuits")
    from jaxqse.hardware._qasm import opaque_query, qasm_text
    from jaxqse.sequential.device._circuits import round_circuits

    short = [replace(setting, power=min(setting.power, 2)) for setting in settings]
    texts = []
    for circuit in round_circuits(short, opaque_query(_width(settings[0]))):
        text = qasm_text(circuit, definition)
        head, query, *step, tail = _QUERY.split(text if barriers else _without_barriers(text))
        texts.append(head + query + "".join(step) * (settings[0].power - 1) + tail)
    return texts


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
