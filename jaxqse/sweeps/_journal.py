"""Appending rows to a sweep file so that a kill, a full disk or a second writer harms nothing."""

import errno
import io
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from jaxqse._core._errors import explained
from jaxqse.sweeps._reader import MAX_BYTES, finished_length, parse_file
from jaxqse.sweeps._rows import HEADER, Row, format_row


class Journal:
    """A locked sweep file: the `rows` that it held, and `append` for more."""

    def __init__(self, file: io.FileIO, path: str) -> None:
        self._file, self._path = file, path
        file.seek(0)
        data = file.read(MAX_BYTES + 1)
        with explained(f"cannot add to {path}", "; it is unchanged, so choose another name"):
            self.rows, self._size = _inspect(data)
        if self._size < len(data):
            file.truncate(self._size)
        if not self._size:
            self._write(HEADER)
        elif not data[: self._size].endswith(b"\n"):
            self._write(b"\n")

    def append(self, row: Row) -> None:
        """Put one row on the disk, whole or not at all."""
        held = os.fstat(self._file.fileno())
        there = os.path.exists(self._path) and os.path.samestat(held, os.stat(self._path))
        if not there or held.st_size != self._size:
            raise ValueError(
                f"{self._path} was moved or changed during the sweep; run it again to resume"
            )
        self._write(format_row(row))

    def _write(self, line: bytes) -> None:
        try:
            written = 0
            while written < len(line):
                written += self._file.write(line[written:])
            os.fsync(self._file.fileno())
        except OSError as error:
            with suppress(OSError):  # if this fails too, the next run cuts the line
                self._file.truncate(self._size)
            advice = "the finished rows are safe; make room and run the sweep again to resume"
            raise OSError(error.errno, f"{error.strerror}; {advice}", self._path) from None
        self._size += len(line)


@contextmanager
def open_journal(path: str | os.PathLike[str]) -> Iterator[Journal]:
    """Open or create a sweep file, and hold its lock. The lock dies with the process."""
    path = os.fspath(path)
    if os.path.exists(path) and not os.path.isfile(path):
        raise ValueError(f"cannot add to {path}: it is not a regular file")
    with io.FileIO(path, "a+") as file:
        _lock(file, path)
        yield Journal(file, path)


def _inspect(data: bytes) -> tuple[list[Row], int]:
    """The finished rows of a file that is safe to append to, and the length that they take."""
    if data != HEADER and HEADER.startswith(data):  # new, or killed within the header
        return [], 0
    size = finished_length(data)
    rows = parse_file(data[:size])
    if not data.startswith(HEADER):
        raise ValueError(
            "another program has changed its columns, separators, line ends or encoding "
            "(it can still be plotted)"
        )
    return rows, size


def _lock(file: io.FileIO, path: str) -> None:
    try:
        if sys.platform == "win32":
            raise OSError(errno.ENOSYS, "no flock on Windows")
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        raise ValueError(
            f"another sweep is writing to {path}; wait for it, or choose another name"
        ) from None
    except OSError as error:
        # Some cluster file systems have no locks. `append` still notices a second writer.
        warnings.warn(f"cannot lock {path} ({error.strerror}); run one sweep on it", stacklevel=2)
