"""Telling a refusal, which jaxqse raises on purpose, from a bug.

A refusal is a plain `ValueError`, `TypeError` or `ImportError`, as users' programs expect. NumPy
and Python raise those types too, so the type cannot tell them apart. The place can: a refusal
starts at a `raise` statement in this package.
"""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]


def is_refusal(error: BaseException) -> bool:
    """Whether jaxqse raised this error on purpose, with a message meant for the user."""
    frames = traceback.extract_tb(error.__traceback__)
    if not frames or not isinstance(error, ValueError | TypeError | ImportError):
        return False
    origin = frames[-1]
    return Path(origin.filename).is_relative_to(_PACKAGE) and str(origin.line).startswith("raise ")


@contextmanager
def explained(before: str, after: str = "") -> Iterator[None]:
    """Put words around the message of a refusal inside the block. A bug passes unchanged."""
    try:
        yield
    except (ValueError, TypeError) as error:
        if not is_refusal(error):
            raise
        raise ValueError(f"{before}: {error}{after}") from None
