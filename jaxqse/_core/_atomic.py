"""Writing a file so that a failure leaves the old one whole, and keeping a second writer out."""

import hashlib
import io
import os
import secrets
import stat
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from jaxqse._core._errors import InputError

DRAFTS = ".jaxqse-*.tmp"  # what a writer that was killed may have left


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a binary file whose bytes reach `path` once the block ends without an error.

    An old file keeps its permissions, its owner, and any symbolic link to it. A pipe or a device
    is written to, not replaced.
    """
    try:
        old = os.stat(path) if os.path.exists(path) else None
        if old is None or stat.S_ISREG(old.st_mode):
            with _replacing(path, old) as file:
                yield file
        else:
            yield (buffer := io.BytesIO())
            with open(path, "wb") as stream:
                stream.write(buffer.getvalue())
    except OSError as error:  # which must name the user's file, not its draft
        raise type(error)(error.errno, error.strerror or str(error), os.fspath(path)) from None


@contextmanager
def locked(path: str | os.PathLike[str]) -> Iterator[None]:
    """Be the only writer of a file, which need not exist yet. A second one is refused at once.

    The lock is on a hidden file beside it, as a file that is replaced would lose its own. It dies
    with the process, and the next holder clears away whatever a killed one left.
    """
    from filelock import FileLock, Timeout  # only now, as it takes 50 ms to import

    lock = _beside(path, ".lock")
    with ExitStack() as stack:
        try:
            if os.access(lock.parent, os.W_OK):  # else no draft can be made there either
                stack.enter_context(FileLock(lock, timeout=0))
                stack.callback(_remove, lock)
                for draft in lock.parent.glob(f"{lock.stem}-*.tmp"):
                    _remove(draft)
        except (Timeout, PermissionError):  # the second, if the lock is another user's
            raise InputError(
                f"another process is writing to {os.fspath(path)}, and holds {lock.name}; wait for "
                "it, or choose another name"
            ) from None
        except OSError as error:  # some cluster file systems have no locks
            _remove(lock)
            warnings.warn(
                f"cannot lock {os.fspath(path)} ({error.strerror}); run one writer at a time",
                stacklevel=3,
            )
        yield


@contextmanager
def _replacing(path: str | os.PathLike[str], old: os.stat_result | None) -> Iterator[BinaryIO]:
    draft = _beside(path, f"-{secrets.token_hex(4)}.tmp")
    mode = 0o666 if old is None else 0o600  # a private file's draft is private from the start
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            _copy_access(old, draft)
        os.replace(draft, os.path.realpath(path))
    finally:
        _remove(draft)


def _beside(path: str | os.PathLike[str], ending: str) -> Path:
    """A hidden name that belongs to this file. The file's own may be too long to add to."""
    target = Path(os.path.realpath(path))
    return (
        target.parent
        / f".jaxqse-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]}{ending}"
    )


def _remove(path: Path) -> None:
    with suppress(OSError):  # it is gone already, or Windows keeps it while it is open
        path.unlink()


def _copy_access(old: os.stat_result, draft: Path) -> None:
    """Only root may give a file away, Windows has no owners, and FAT has no permissions."""
    for owner in [(-1, old.st_gid), (old.st_uid, -1)] if hasattr(os, "chown") else []:
        with suppress(OSError):
            os.chown(draft, *owner)
    with suppress(OSError):
        os.chmod(draft, stat.S_IMODE(old.st_mode))
