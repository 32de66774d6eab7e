"""The one cache: tables, laws and simulations that are slow to build, within a limit in bytes."""

import functools
import sys
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from types import FunctionType, ModuleType
from typing import Any, ParamSpec, TypeVar

CACHE_BYTES = 256 * 10**6

P = ParamSpec("P")
T = TypeVar("T")

_lock = threading.Lock()
_entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()  # the least recently used first
_total = 0
_largest: Hashable = None  # the key of an entry that is itself past the limit


def cached(function: Callable[P, T]) -> Callable[P, T]:
    """Remember a function's results by its arguments, which must be hashable.

    An entry is measured when it is stored, with its arguments, so it must not grow afterwards.
    """

    @functools.wraps(function)
    def remembering(*args: P.args, **kwargs: P.kwargs) -> T:
        key = (function, args, *kwargs.items())
        with _lock:
            if (entry := _entries.get(key)) is not None:
                _entries.move_to_end(key)
                return entry[0]
        result = function(*args, **kwargs)
        _store(key, result)
        return result

    return remembering


def clear_cache() -> None:
    """Forget everything, as a cold benchmark must."""
    global _total, _largest
    with _lock:
        _entries.clear()
        _total, _largest = 0, None


def _store(key: Hashable, result: Any) -> None:
    """Add an entry, and drop the least recently used until the rest fit.

    The latest entry that is too large by itself is kept beside them. Otherwise a huge law would
    be built again at every call.
    """
    global _total, _largest
    size = _bytes((key, result), set())
    with _lock:
        if key in _entries:  # another thread was quicker
            return
        if size > CACHE_BYTES:
            _entries.pop(_largest, None)
            _largest, size = key, 0
        _entries[key] = result, size
        _total += size
        while _total > CACHE_BYTES:
            _total -= _entries.popitem(last=False)[1][1]


def _bytes(value: Any, seen: set[int]) -> int:
    """The memory that `value` keeps alive, with each object counted once."""
    if type(value) in (int, float):  # most of a key, and a search stores many
        return sys.getsizeof(value)
    if id(value) in seen or isinstance(value, type | FunctionType | ModuleType):
        return 0
    seen.add(id(value))
    if isinstance(size := getattr(value, "nbytes", None), int):
        # A NumPy view keeps all of its base alive.
        return max(size, getattr(getattr(value, "base", None), "nbytes", 0)) + 128
    if isinstance(value, tuple | list | set | frozenset):
        parts = list(value)
    else:
        fields = value if isinstance(value, dict) else getattr(value, "__dict__", {})
        parts = [*fields, *fields.values()]
    return sys.getsizeof(value) + sum(_bytes(part, seen) for part in parts)
