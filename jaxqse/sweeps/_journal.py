"""Resuming a sweep's file: which grid points it holds, and appending the others.

A kill, a full disk or a second writer harms nothing.
"""

import io
import os
import sys
import warnings
from collections import defaultdict
from contextlib import ExitStack, suppress
from decimal import Decimal

from jaxqse._core._atomic import atomic_write, locked
from jaxqse._core._errors import InputError, explained
from jaxqse.sweeps._file import (
    DIGITS,
    HEADER,
    HEADERS,
    LAYOUTS,
    MAX_BYTES,
    VERSION,
    Row,
    digest_of,
    finished_length,
    format_row,
    parse_file,
    rounded,
)

_UNCHANGED = "; it is unchanged, so choose another name"

# Rows that agree in these and in the amplitude hold the same numbers, so each is run once.
_SETTINGS = (
    "task", "method", "d", "queries", "shots", "seed", "source", "rank", "precision", "noise",
    "noise_strength",
)  # fmt: skip
_FEWEST_DIGITS = 3  # a row with fewer everywhere is more likely exact than rounded


class Journal:
    """A locked sweep file: the `rows` that it held, and `append` for more."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        """Open or create the file, and hold its lock. The lock dies with the process."""
        self._path = os.fspath(path)
        if os.path.exists(path) and not os.path.isfile(path):
            raise InputError(f"cannot add to {self._path}: it is not a regular file")
        with ExitStack() as stack:
            stack.enter_context(locked(path))
            self._open()
            self._lock = stack.pop_all()

    def append(self, *rows: Row) -> None:
        """Put rows on the disk, each whole or not at all. An older format is upgraded first."""
        if self._outdated:
            self._upgrade()
        self._check_unchanged()
        self._write(*map(format_row, rows))
        self._check_unchanged()  # without locks, the rows may have gone to a replaced file

    def close(self) -> None:
        """Give up the lock."""
        with self._lock:
            self._file.close()

    def _open(self) -> None:
        self._file = io.FileIO(self._path, "a+")
        try:
            data = _read(self._file)
            with explained(f"cannot add to {self._path}", _UNCHANGED):
                self.rows, self._size, self._outdated = _inspect(data)
            if self._size < len(data):
                self._file.truncate(self._size)
            if not self._size:
                self._write(HEADER)
            elif not data[: self._size].endswith(b"\n"):
                self._write(b"\n")
        except BaseException:
            self._file.close()
            raise

    def _upgrade(self) -> None:
        """Replace the file by one in the newest format. A kill leaves the old or the new, whole."""
        known = len(self.rows)
        with self._file as old:
            try:
                with atomic_write(self._path) as draft:
                    draft.write(HEADER + b"".join(map(_upgraded, self.rows)))
                    self._check_unchanged()
                    if sys.platform == "win32":  # which cannot replace an open file
                        old.close()
            except OSError as error:
                advice = f"format {VERSION} needs room for a copy in a folder that can be written"
                reason = f"{error.strerror}; the file is unchanged, but {advice}"
                raise OSError(error.errno, reason, self._path) from None
            _sync_folder(self._path)
            self._open()
            if not old.closed:  # without locks, another sweep can have added rows since the check
                self._write(*map(_upgraded, _inspect(_read(old))[0][known:]))

    def _check_unchanged(self) -> None:
        held = os.fstat(self._file.fileno())
        there = os.path.exists(self._path) and os.path.samestat(held, os.stat(self._path))
        if not there or held.st_size != self._size:
            raise InputError(
                f"{self._path} was moved or changed during the sweep; run it again to resume"
            )

    def _write(self, *lines: bytes) -> None:
        try:
            for line in lines:
                written = 0
                while written < len(line):
                    written += self._file.write(line[written:])
                self._size += len(line)
            os.fsync(self._file.fileno())
        except OSError as error:
            with suppress(OSError):  # if this fails too, the next run cuts the line
                self._file.truncate(self._size)
            advice = "the finished rows are safe; make room and run the sweep again to resume"
            raise OSError(error.errno, f"{error.strerror}; {advice}", self._path) from None


def _read(file: io.FileIO) -> bytes:
    file.seek(0)
    return file.read(MAX_BYTES + 1)


def _inspect(data: bytes) -> tuple[list[Row], int, bool]:
    """A file's finished rows, the length that they take, and whether its format is an older one."""
    ours = tuple(HEADERS.values())
    if any(data != header and header.startswith(data) for header in ours):
        return [], 0, False  # new, or killed within the header
    size = finished_length(data)
    rows, headers = parse_file(data[:size])
    if not data.startswith(ours) or any(names not in LAYOUTS.values() for names in headers):
        raise InputError(
            "another program has changed its columns, separators, line ends or encoding "
            "(it can still be plotted)"
        )
    return rows, size, headers[-1] != LAYOUTS[VERSION]


def _upgraded(row: Row) -> bytes:
    return format_row(row | {"format_version": VERSION})


def _sync_folder(path: str) -> None:
    """Make a renaming outlast a power cut, where the system can."""
    with suppress(OSError):
        folder = os.open(os.path.dirname(os.path.realpath(path)), os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def finished_rows(points: list[Row], rows: list[Row]) -> list[Row | None]:
    """For each point, the last row that holds it, also if another program has cut its digits."""
    held = defaultdict(list)
    for row in reversed(rows):
        held[_settings(row)].append(row)
    found = [_match(point["amplitude"], held[_settings(point)]) for point in points]
    pairs = zip(points, found, strict=True)
    if cut := sum(
        1 for point, row in pairs if row and rounded(row["amplitude"]) != point["amplitude"]
    ):
        warnings.warn(
            f"resumed {cut} of the rows with fewer digits than they were written with; "
            "for all the digits, run the sweep into a new file",
            stacklevel=2,
        )
    return found


def _settings(row: Row) -> tuple[object, ...]:
    return *(rounded(row[name]) for name in _SETTINGS), digest_of(row)


def _match(amplitude: float | None, rows: list[Row]) -> Row | None:
    exact = [row for row in rows if rounded(row["amplitude"]) == amplitude]
    if exact or amplitude is None:
        return next(iter(exact), None)
    return next((row for row in rows if _is_rounding_of(amplitude, row)), None)


def _is_rounding_of(amplitude: float, row: Row) -> bool:
    """Whether the row shows this amplitude, to as many digits as its longest number has.

    A row as a sweep wrote it has errors of twelve digits, so its 0.5 does not stand for 0.52.
    """
    if row["source"] == "haar":  # the seed, d and the rank fix the amplitude
        return True
    cells = [Decimal(repr(x)).normalize().as_tuple() for x in row.values() if type(x) is float]
    digits = max(len(cell.digits) for cell in cells)
    decimals = max(-int(cell.exponent) for cell in cells)
    shown = float(f"{amplitude:.{digits}g}"), round(amplitude, decimals)
    return _FEWEST_DIGITS <= digits < DIGITS and row["amplitude"] in shown
