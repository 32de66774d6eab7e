"""Refusals: the errors that jaxqse raises on purpose. Any other that starts here is a bug.

Each is also the built-in error that a user's program expects.
"""

from collections.abc import Iterator
from contextlib import contextmanager


class Refusal(Exception):
    """jaxqse declined a request, and the message names the cause.

    Every refusal is also a `ValueError`, a `TypeError` or an `ImportError`.

    Examples:
        >>> try:
        ...     qse.Probe.optimal(d=1, n=10)
        ... except qse.Refusal as refusal:
        ...     print(refusal)
        d must be at least 2, got 1
    """


class InputError(Refusal, ValueError):
    """An argument or a file has a value that makes no sense."""


class InputTypeError(Refusal, TypeError):
    """An argument is the wrong kind of thing."""


class LimitError(InputError):
    """The request makes sense, but is past a limit on size, time or memory. It is a `ValueError`.

    Examples:
        >>> try:
        ...     qse.lower_bound(64, 10**6, method="exact")
        ... except qse.LimitError:
        ...     print("too large")
        too large
    """


class MissingPackageError(Refusal, ImportError):
    """An optional package is needed, and is not installed."""


@contextmanager
def explained(before: str, after: str = "") -> Iterator[None]:
    """Put words around the message of a refusal inside the block. A bug passes unchanged."""
    try:
        yield
    except (InputError, InputTypeError) as error:
        kind = LimitError if isinstance(error, LimitError) else InputError
        raise kind(f"{before}: {error}{after}") from error.__cause__


def is_out_of_memory(error: BaseException) -> bool:
    """Whether the host or a device failed to allocate. XLA says so only in its message."""
    exhausted = isinstance(error, RuntimeError | ValueError) and "RESOURCE_EXHAUSTED" in str(error)
    return exhausted or isinstance(error, MemoryError)
