"""The limit on one call's working memory."""

import math
import os
from functools import cache

import jax

from jaxqse._core._errors import InputError, LimitError
from jaxqse._core._jax_internals import backend_has_started

MEMORY_VARIABLE = "JAXQSE_MEMORY_GB"
DEFAULT_MEMORY_GB = 8.0


def memory_limit() -> float:
    """The most working memory that one call may plan for, in bytes.

    Unless the user sets it, that is half of what an accelerator has, and never below the default
    unless the device itself has less. A CPU reports no size, and gets the default.
    """
    if (setting := os.environ.get(MEMORY_VARIABLE)) is None:
        default, device = DEFAULT_MEMORY_GB * 1e9, _device_memory()
        return max(min(default, device), device / 2) or default
    try:
        gigabytes = float(setting)
    except ValueError:
        gigabytes = math.nan
    if not gigabytes > 0:
        raise InputError(f"{MEMORY_VARIABLE} must be a positive number of GB, got {setting!r}")
    return gigabytes * 1e9


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse, before anything is allocated, a job that needs more than `memory_limit` bytes."""
    limit = memory_limit()
    if size > limit:
        need = f"about {size / 10**9:.3g}" if size < 1e300 else "more than 1e290"
        if MEMORY_VARIABLE not in os.environ and limit < DEFAULT_MEMORY_GB * 1e9:
            raise LimitError(
                f"{what} needs {need} GB, and the device has {limit / 1e9:.3g} GB; {remedy}"
            )
        raise LimitError(
            f"{what} needs {need} GB, past the limit of {limit / 1e9:.3g} GB; "
            f"{remedy}, or raise {MEMORY_VARIABLE}"
        )


def _device_memory() -> float:
    """The bytes that JAX may use on its first device. A CPU reports 0."""
    # Asking would start JAX's backend, and `jax.distributed.initialize` must come before that.
    return _reported_memory() if backend_has_started() else 0


@cache
def _reported_memory() -> float:
    statistics = jax.local_devices()[0].memory_stats() or {}
    return statistics.get("bytes_limit") or 0
