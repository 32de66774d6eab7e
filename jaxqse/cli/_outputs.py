"""The commands' output files, and the one rule for what they may replace.

An output never replaces an input, another output, or a file that jaxqse did not write as that kind.
What is left can be made again. Importing this must not import JAX.
"""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple

from jaxqse._core._atomic import atomic_write, locked
from jaxqse._core._errors import InputError, Refusal

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.figure import Figure

_CREATOR = "jaxqse, with Matplotlib"  # in a figure's metadata
# A .npy file has no place for a note, but its header may have any padding. NumPy's takes 128 bytes.
_STATE_HEADER = 448
_STATE_START = b"\x93NUMPY\x01\x00" + (_STATE_HEADER - 10).to_bytes(2, "little")


class Kind(NamedTuple):
    """What an output is, in words; how its name may end; and whether a file is one of ours."""

    what: str
    suffixes: tuple[str, ...]
    is_ours: Callable[[Path], bool]


def _holds(mark: bytes) -> Callable[[Path], bool]:
    return lambda path: re.search(mark, path.read_bytes()) is not None


def _has_format(name: str) -> Callable[[Path], bool]:
    def has_it(path: Path) -> bool:
        from jaxqse.inputs.files._records import read_record

        with suppress(Refusal):
            return isinstance(record := read_record(path), dict) and record.get("format") == name
        return False

    return has_it


def _is_shots(path: Path) -> bool:
    from jaxqse.experiments._saved_shots import is_shots

    return is_shots(path)


def _is_state(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(len(_STATE_START)) == _STATE_START


FIGURE = Kind("a figure", (".png", ".svg", ".pdf"), _holds(_CREATOR.encode()))
STATE = Kind("an estimated state", (".npy",), _is_state)
SHOTS = Kind("a file of shots", (".npz",), _is_shots)
PROBE = Kind("a probe", (), _has_format("jaxqse-probe"))
CIRCUIT = Kind("an experiment's circuit", (), _holds(rb"creg qse_[0-9a-f]{8}\["))
DESCRIPTION = Kind("an experiment's description", (), _has_format("jaxqse-experiment"))
# These are only added to, by code that reads them first and refuses what is not its own.
SWEEP = Kind("a sweep", (), lambda _: True)
FOLDER = Kind("a folder of learn", (), lambda _: True)


def check_outputs(
    *outputs: tuple[Path | None, Kind], inputs: Iterable[str | Path | None] = ()
) -> None:
    """Refuse, before any work, an output that cannot be written or would lose a file."""
    taken = [(Path(path), "an input") for path in inputs if path is not None]
    folders = [path for path, kind in outputs if kind is FOLDER]  # which may be yet to be made
    for path, kind in outputs:
        if path is None:
            continue
        if kind.suffixes and path.suffix.lower() not in kind.suffixes:
            raise InputError(
                f"cannot write {path}: the name must end in {' or '.join(kind.suffixes)}"
            )
        if not (path.absolute().parent.is_dir() or path.parent in folders):
            raise InputError(f"cannot write {path}: the folder {path.parent} does not exist")
        for other, role in taken:
            linked = path.exists() and os.path.exists(other) and path.samefile(other)
            if linked or os.path.realpath(path) == os.path.realpath(other):
                raise InputError(f"cannot write {path}: it is also {role}; choose another name")
        if _has_content(path) and not kind.is_ours(path):
            raise InputError(
                f"cannot write {path}: it would replace a file that jaxqse does not know as "
                f"{kind.what} of its own; choose another name, or delete that file"
            )
        taken.append((path, "another output"))


def write_record(contents: Mapping[Path, str]) -> None:
    """Write files that counts will need, in this order. Only the very same may be there already."""
    listed = " and ".join(map(str, contents))
    with locked(next(iter(contents))):
        for path, text in contents.items():
            if _has_content(path) and path.read_bytes() != text.encode():
                raise InputError(
                    f"cannot write {path}: it is of another experiment, or was edited, and counts "
                    f"may need it; choose another name, or delete {listed}"
                )
        for path, text in contents.items():
            with atomic_write(path) as file:
                file.write(text.encode())


def write_state(state: "np.ndarray", path: Path) -> None:
    """Write a vector as .npy."""
    fields = {"descr": state.dtype.str, "fortran_order": False, "shape": state.shape}
    header = _STATE_START + repr(fields).encode()
    with _writing(path) as file:
        file.write(header.ljust(_STATE_HEADER - 1) + b"\n" + state.tobytes())


def write_figure(figure: "Figure", path: Path, settings: Any = None) -> None:
    """Write a figure in the style that it was made in, and the format of its name."""
    from jaxqse.plots._figures import styled

    form = path.suffix[1:].lower()
    metadata = {"Software" if form == "png" else "Creator": _CREATOR}
    with styled(settings), _writing(path) as file:
        figure.savefig(file, format=form, metadata=metadata)


@contextmanager
def _writing(path: Path) -> Iterator[BinaryIO]:
    with locked(path), atomic_write(path) as file:
        yield file


def _has_content(path: Path) -> bool:
    """A pipe, a device and an empty file have none to lose."""
    return path.is_file() and path.stat().st_size > 0
