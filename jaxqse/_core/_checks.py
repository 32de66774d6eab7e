"""Checks on scalars and keys, shared by every public function."""

import operator
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from jaxqse._core._errors import InputError, InputTypeError, LimitError
from jaxqse._core._progress import progress
from jaxqse._core._tracing import is_traced, require_concrete

MAX_DIMENSION = 2**30
Counts = Sequence[Any] | np.ndarray | jax.Array  # an array of whole numbers


def integer(name: str, value: Any, minimum: int, maximum: int | None = None) -> int:
    """Return `value` as a Python int in range. A whole float such as 1e6 counts."""
    if type(value) is not int:
        require_concrete(
            f"{name} fixes array shapes, so it cannot be traced; mark it static", value
        )
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    if isinstance(value, bool | np.bool_):
        raise InputTypeError(f"{name} must be an integer, got {value!r}")
    try:
        number = operator.index(value)
    except TypeError:
        raise InputTypeError(f"{name} must be an integer, got {_brief(value)}") from None
    if number < minimum:
        raise InputError(f"{name} must be at least {minimum}, got {number}")
    if maximum is not None and number > maximum:
        raise LimitError(f"{name} = {number:,} is past the limit of {maximum:,}")
    return number


def for_each_count(
    function: Callable[[int], float], name: str, value: Any, maximum: int | None = None
) -> Any:
    """`function` of a positive integer, or its float64 array over an array of them.

    Every entry is checked before any is computed, and one that repeats is computed once.
    """
    if is_traced(value) or not (isinstance(value, Sequence) or np.ndim(value)):
        return function(integer(name, value, 1, maximum))
    entries = np.array(value, dtype=object)  # Python's integers have no limit
    counts = [integer(name, entry, 1, maximum) for entry in entries.flat]
    results = dict.fromkeys(counts, 0.0)
    with progress(f"each {name}", len(results)) as advance:
        for count in results:
            results[count] = function(count)
            advance()
    return np.array([results[count] for count in counts], np.float64).reshape(entries.shape)


def fraction(name: str, value: Any) -> float:
    """Return `value` as a Python float strictly between 0 and 1."""
    require_concrete(f"{name} cannot be traced; pass a Python float, or mark it static", value)
    if np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "fiu":
        raise InputTypeError(f"{name} must be a real number, got {_brief(value)}")
    if not 0 < float(value) < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1, got {value}")
    return float(value)


def batch_shape(name: str, value: Any) -> tuple[int, ...]:
    """Return an int or a sequence of ints as a shape."""
    sizes = value if isinstance(value, tuple | list) else (value,)
    return tuple(integer(name, size, 0) for size in sizes)


def broadcast(what: str, *shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The shape to which the batch axes of several arguments broadcast."""
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(
            f"{what} do not broadcast: shapes {shapes}; add axes of length 1"
        ) from None


def random_key(key: Any) -> jax.Array:
    """Return one typed JAX key, given that or a raw `jax.random.PRNGKey`."""
    if isinstance(key, jax.Array | np.ndarray):
        if key.dtype == np.uint32 and key.ndim:
            key = _wrapped(jax.numpy.asarray(key))
        if isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
            if key.shape:
                raise InputError(f"key must be one key, got shape {key.shape}; use jax.vmap")
            return key
    raise InputTypeError(f"key must be a JAX key such as jax.random.key(0), got {_brief(key)}")


def _wrapped(words: jax.Array) -> jax.Array:
    """Raw key data as a key of the default generator, or else of one with keys of that length."""
    for generator in (None, "threefry2x32", "rbg"):
        with suppress(TypeError):
            return jax.random.wrap_key_data(words, impl=generator)
    return words


def _brief(value: Any) -> str:
    if isinstance(value, int | float | complex | str | None):
        return repr(value)[:40]
    return f"an object of type {type(value).__name__}"
