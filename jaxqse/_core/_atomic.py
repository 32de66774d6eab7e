"""Writing a file, or files that belong together, so that a failure leaves the old ones whole."""

import io
import os
import secrets
import stat
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

_Move = tuple[Path, Path]  # from, to


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a binary file whose bytes reach `path` once the block ends without an error.

    An old file keeps its permissions, its owner, and any symbolic link to it. A pipe or a device
    is written to, not replaced.
    """
    with _naming(path), _drafts() as moves:
        with _drafted(path, moves) as file:
            yield file
        for draft, target in moves:
            os.replace(draft, target)


def write_together(contents: Mapping[Path, bytes]) -> None:
    """Write files that belong together. The last is the *key*, which their reader must require.

    After an error or Ctrl-C, all are as they were. No system replaces several files in one step,
    so the old key leaves first and the new one arrives last. After a kill, then, the files are all
    old, or all new, or lack their key; and an old one that had left is beside its place, with
    `.old` at the end of its name.
    """
    with _drafts() as arrivals:
        for path, content in contents.items():
            with _naming(path), _drafted(path, arrivals) as file:
                file.write(content)
        departures = [  # a name is cut short, to leave room for its ending
            (target, target.with_name(f"{target.name[:60]}.{secrets.token_hex(4)}.old"))
            for _, target in reversed(arrivals)
            if target.exists()
        ]
        _move_all(departures + arrivals)
    for _, old in departures:
        old.unlink()


def _move_all(moves: list[_Move]) -> None:
    """Make every move, each to a free name, or else take back those that were made."""
    begun = []
    try:
        for source, destination in moves:
            begun.append((source, destination))  # first, as Ctrl-C can come just after the move
            os.replace(source, destination)
    except BaseException:
        for source, destination in reversed(begun):
            if not source.exists():
                os.replace(destination, source)
        raise


@contextmanager
def _naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Let an error name the user's file, not its draft."""
    try:
        yield
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), os.fspath(path)) from None


@contextmanager
def _drafts() -> Iterator[list[_Move]]:
    """A list of drafts and their targets. Drafts that are left at the end are deleted."""
    moves: list[_Move] = []
    try:
        yield moves
    finally:
        for draft, _ in moves:
            draft.unlink(missing_ok=True)


@contextmanager
def _drafted(path: str | os.PathLike[str], moves: list[_Move]) -> Iterator[BinaryIO]:
    """Yield a draft of `path`, and list the move that puts it in place. A pipe needs no move."""
    old = os.stat(path) if os.path.exists(path) else None
    if old is not None and not stat.S_ISREG(old.st_mode):
        yield (buffer := io.BytesIO())
        with open(path, "wb") as stream:
            stream.write(buffer.getvalue())
        return
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".jaxqse-{secrets.token_hex(6)}.tmp")
    moves.append((draft, target))
    mode = 0o666 if old is None else 0o600  # a private file's draft is private from the start
    with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        yield file
        file.flush()
        os.fsync(file.fileno())
    if old is not None:
        _copy_access(old, draft)


def _copy_access(old: os.stat_result, draft: Path) -> None:
    """Only root may give a file away, Windows has no owners, and FAT has no permissions."""
    for owner in [(-1, old.st_gid), (old.st_uid, -1)] if hasattr(os, "chown") else []:
        with suppress(OSError):
            os.chown(draft, *owner)
    with suppress(OSError):
        os.chmod(draft, stat.S_IMODE(old.st_mode))
