"""A line search that holds one copy of the loss.

Compiling the loss's gradient is most of a typical run. Optax's zoom search compiles it twice, and
a third time for a plain evaluation; this kernel does both jobs with one.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqse._core._errors import InputTypeError
from jaxqse.design._losses import Loss
from jaxqse.probe._probe import Probe
from jaxqse.probe._split import Split

LossFunction = Callable[[Probe], Any]

_TRIALS = 20  # lengths change threefold a trial, so these span nine decades
_DECREASE = 1e-4  # the usual share of the promised fall that a step must deliver
_FLATTENING = 0.3  # tighter than the usual 0.9: far tails need nearly conjugate steps


class Trial(NamedTuple):
    """The point f + length · direction, with the loss and its gradient there."""

    length: Array
    f: Array
    value: Array
    gradient: Array


Search = Callable[[Trial, Array], Trial]


def line_search(loss: LossFunction, split: Split, start: Trial, direction: Array) -> Trial:
    """The first trial to meet the strong Wolfe conditions, or else the lowest finite one.

    If `direction` does not lead downhill, as when it is zero, the loss is just evaluated at f.
    """
    dtype = start.f.dtype
    slope = (start.gradient * direction).sum()
    downhill = slope < 0
    # Near a minimum rounding hides the fall in the loss, but the slope still shows the way.
    slack = float(jnp.finfo(dtype).eps) ** (2 / 3) * abs(start.value)

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, _, length, low, high, kept = carry
        f = start.f + length * direction
        trial = Trial(length, f, *jax.value_and_grad(partial(_value, loss, split))(f))
        here = jnp.stack([length, (trial.gradient * direction).sum()])
        finite = jnp.isfinite(trial.value) & jnp.isfinite(here[1])
        lower = finite & (trial.value <= start.value + _DECREASE * length * slope + slack)
        done = ~downhill | (lower & (abs(here[1]) <= -_FLATTENING * slope))
        kept = jax.tree.map(
            partial(jnp.where, done | (finite & (trial.value < kept.value))), trial, kept
        )
        short = lower & (here[1] < 0)
        low, high = jnp.where(short, here, low), jnp.where(short, high, here)
        return count + 1, done, _next_length(low, high), low, high, kept

    radian = jnp.linalg.norm(start.f) / jnp.linalg.norm(direction)
    length = jnp.where(downhill, jnp.minimum(1, radian), 0)
    zero = jnp.zeros((), dtype)
    low, high = jnp.stack([zero, slope]), jnp.stack([zero + jnp.inf, zero])
    carry = (0, False, length, low, high, start._replace(length=zero))
    return lax.while_loop(lambda carry: (carry[0] < _TRIALS) & ~carry[1], attempt, carry)[-1]


_shared_search = jax.jit(line_search, static_argnums=1)


def compile_search(loss: LossFunction, split: Split) -> Search:
    """The jitted line search of one loss."""
    if isinstance(loss, Loss) and loss._traceable(split):
        return partial(_shared_search, loss, split)
    # A user's function is traced afresh: it may read a variable that has changed since last time.
    return jax.jit(partial(line_search, loss, split))


def evaluate(search: Search, f: Any) -> tuple[float, np.ndarray]:
    """The loss and its gradient at NumPy coefficients, in float64, from a search that stays put."""
    zero = np.zeros_like(f)
    trial = search(Trial(zero[0], f, zero[0], zero), zero)
    return float(trial.value), np.asarray(trial.gradient, np.float64)


def _next_length(low: Array, high: Array) -> Array:
    """Each end is (length, slope). Aim at the slope's zero once it is bracketed; else go on."""
    secant = jnp.clip(low[1] / (low[1] - high[1]), 0.1, 0.9)
    share = jnp.where((high[1] > 0) & jnp.isfinite(secant), secant, 0.3)
    return jnp.where(jnp.isinf(high[0]), 3 * low[0], low[0] + share * (high[0] - low[0]))


def _value(loss: LossFunction, split: Split, f: Array) -> Array:
    result = loss(Probe(*split, f))
    if not isinstance(result, float) and not hasattr(result, "dtype"):
        raise InputTypeError(f"loss must return one real number, got {type(result).__name__}")
    value = jnp.asarray(result)
    if value.shape or not jnp.issubdtype(value.dtype, jnp.floating):
        raise InputTypeError(
            f"loss must return one real floating-point number, got {value.dtype}{list(value.shape)}"
        )
    return value.astype(f.dtype)
