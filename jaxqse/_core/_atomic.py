"""Writing a file so that a failure leaves the old one whole."""

import io
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a binary file whose bytes reach `path` once the block ends without an error.

    An old file keeps its permissions, its owner, and any symbolic link to it. A pipe or a device
    is written to, not replaced.
    """
    try:
        old = os.stat(path) if os.path.exists(path) else None
        if old is None or stat.S_ISREG(old.st_mode):
            yield from _replace(Path(os.path.realpath(path)), old)
        else:
            yield (buffer := io.BytesIO())
            with open(path, "wb") as stream:
                stream.write(buffer.getvalue())
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), os.fspath(path)) from None


def _replace(target: Path, old: os.stat_result | None) -> Iterator[BinaryIO]:
    draft = target.with_name(f".jaxqse-{secrets.token_hex(6)}.tmp")
    mode = 0o666 if old is None else 0o600  # a private file's draft is private from the start
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            _copy_access(old, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _copy_access(old: os.stat_result, draft: Path) -> None:
    """Only root may give a file away, Windows has no owners, and FAT has no permissions."""
    for owner in [(-1, old.st_gid), (old.st_uid, -1)] if hasattr(os, "chown") else []:
        with suppress(OSError):
            os.chown(draft, *owner)
    with suppress(OSError):
        os.chmod(draft, stat.S_IMODE(old.st_mode))
