"""Other libraries' objects, recognised with no import, and their errors, turned into refusals."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jaxqse._core._errors import InputError, Refusal


def package_of(kind: type) -> str:
    return str(kind.__module__).partition(".")[0]  # Qiskit's singleton gates have the module None


def packages(value: Any) -> set[str]:
    """The packages that define a value's class and its bases."""
    return set(map(package_of, type(value).__mro__))


def is_a(value: Any, *class_names: str) -> bool:
    """`isinstance`, for classes that need not be installed."""
    return any(kind.__name__ in class_names for kind in type(value).__mro__)


@contextmanager
def refusing(what: str) -> Iterator[None]:
    """Refuse with `what` if the block fails. The libraries' errors have no common class.

    The error stays attached as the cause, as it may start in the user's own function or gate.
    """
    try:
        yield
    except (Refusal, MemoryError, Warning):  # the user may have made a warning an error
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:200]
        raise InputError(f"{what} ({type(error).__name__}: {detail})") from error
