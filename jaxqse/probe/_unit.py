"""A user's coefficients, checked and made unit with as little rounding as can be."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxqse._core._arithmetic import power_of_two
from jaxqse._core._content import notes_on
from jaxqse._core._errors import InputError, InputTypeError
from jaxqse._core._placement import is_placed, stored, where_it_is
from jaxqse._core._tracing import concretely, is_traced, working

_ROUNDINGS = 16  # within which a norm counts as 1


def checked_coefficients(coefficients: Any, L: int) -> Array:
    """The L + 1 real coefficients, concrete or traced, with norm 1."""
    f = where_it_is(coefficients)
    if f.dtype.kind not in "fiu":
        raise InputTypeError(f"coefficients must be real numbers, got dtype {f.dtype}")
    if f.shape != (L + 1,):
        raise InputError(f"coefficients must have shape (L + 1,) = ({L + 1},), got {f.shape}")
    dtype = jax.dtypes.canonicalize_dtype(np.float32 if f.dtype == np.float32 else np.float64)
    if is_traced(f):
        return _normalised_tracer(f.astype(dtype))
    with concretely(f):
        return stored(_normalised(working(f, dtype, on_device=is_placed(f)), dtype), f, dtype)


def _normalised_tracer(f: Array) -> Array:
    """Traced coefficients, made unit.

    The mean infidelity's gradient is a second difference, some L² times smaller than f, so one more
    rounding of f would swamp it. A unit f therefore keeps its bits, and any other leaves them in a
    note for `Probe.infidelity`. Scaling by a power of two rounds nothing.
    """
    bits = jnp.frexp(jax.lax.stop_gradient(abs(f).max()))[1]
    unit = power_of_two(jnp.maximum(-bits, np.finfo(f.dtype).minexp), f.dtype)
    norm = jnp.linalg.norm(given := f * unit)
    fixed = jax.lax.stop_gradient(norm)
    kept = f * (1 + (fixed - norm) / norm)  # f itself, with the derivative of its direction
    result = jnp.where(
        abs(fixed - unit) <= _ROUNDINGS * np.finfo(f.dtype).eps * unit, kept, given / norm
    )
    notes_on(result)["given"] = given
    return result


def _normalised(f: Any, dtype: Any) -> Any:
    """Concrete coefficients, checked and made unit where they are: only two scalars are read."""
    largest = float(abs(f).max())
    if not math.isfinite(largest):
        raise InputError("coefficients are not finite: they hold NaN or infinity")
    if largest == 0:
        raise InputError("coefficients are all zero, so they cannot be normalised")
    norm = math.sqrt(((f / largest) ** 2).sum())
    # A vector that is unit to rounding keeps its bits, so that a saved probe loads unchanged.
    if largest > 2 or abs(norm * largest - 1) > _ROUNDINGS * np.finfo(dtype).eps:
        f = f / largest / norm
    return f
