"""The limit on one call's working memory."""

import math
import os

MEMORY_VARIABLE = "JAXQSE_MEMORY_GB"
DEFAULT_MEMORY_GB = 8.0


def memory_limit() -> float:
    """The most working memory that one call may plan for, in bytes."""
    setting = os.environ.get(MEMORY_VARIABLE, DEFAULT_MEMORY_GB)
    try:
        gigabytes = float(setting)
    except ValueError:
        gigabytes = math.nan
    if not gigabytes > 0:
        raise ValueError(f"{MEMORY_VARIABLE} must be a positive number of GB, got {setting!r}")
    return gigabytes * 1e9


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse, before anything is allocated, a job that needs more than `memory_limit` bytes."""
    limit = memory_limit()
    if size > limit:
        need = f"about {size / 10**9:.3g}" if size < 1e300 else "more than 1e290"
        raise ValueError(
            f"{what} needs {need} GB, past the limit of {limit / 1e9:g} GB; "
            f"{remedy}, or raise {MEMORY_VARIABLE}"
        )
