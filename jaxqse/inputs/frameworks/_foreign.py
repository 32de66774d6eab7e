"""Turning what another library raises on a user's object into a refusal."""

from collections.abc import Iterator
from contextlib import contextmanager

from jaxqse._core._errors import InputError, Refusal


@contextmanager
def refusing(what: str) -> Iterator[None]:
    """Refuse with `what` if the block fails. The libraries' errors have no common class.

    The error stays attached as the cause, as it may start in the user's own function or gate.
    """
    try:
        yield
    except (Warning, MemoryError):  # a warning that the user has made an error
        raise
    except Exception as error:
        if isinstance(error, Refusal):
            raise
        detail = " ".join(str(error).split())[:200]
        raise InputError(f"{what} ({type(error).__name__}: {detail})") from error
