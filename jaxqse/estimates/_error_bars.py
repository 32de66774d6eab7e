"""An estimate's radius and intervals, from the law of an error that is alike in all directions."""

import abc
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxqse._core._checks import fraction
from jaxqse._core._errors import LimitError
from jaxqse._core._placement import together
from jaxqse.estimates._expectation import Operator, debias, moments
from jaxqse.inputs._operators import SparseOperator

MAX_CONFIDENCE = 0.9999  # the Gamma law is not checked further out
TAIL_TRIALS = 50  # the least number of trials beyond a quantile
_REPEATS = 2**13  # the least number behind an interval
_CHUNK = 2**18  # amplitudes of repeats held at once


def check_confidence(confidence: float) -> float:
    """Return a confidence that the error bars of several runs can reach."""
    if (confidence := fraction("confidence", confidence)) > MAX_CONFIDENCE:
        raise LimitError(
            f"confidence = {confidence!r} is past the limit of {MAX_CONFIDENCE} for several runs, "
            "whose error is known by simulation; lower it"
        )
    return confidence


def safe_level(level: float, trials: int) -> float:
    """A level whose sample quantile is above the true one of `level`, by two standard errors."""
    return min(level + 2 * math.sqrt(level * (1 - level) / trials), 1.0)


class ErrorBars(eqx.Module):
    """Error bars for a statistical error that has no preferred direction, and for a bias.

    A subclass gives `quantiles`, `mean`, `bias` and `misfits`, and the rest follows. Each number
    is one for the whole estimate, or one for each member of a batch.
    """

    @abc.abstractmethod
    def quantiles(self, levels: np.ndarray) -> ArrayLike:
        """Quantiles of the statistical infidelity, with the levels on the last axis."""

    @abc.abstractmethod
    def mean(self) -> ArrayLike:
        """The mean of the statistical infidelity."""

    @abc.abstractmethod
    def bias(self) -> ArrayLike:
        """The trace distance that is allowed between the truth and what endless shots give."""

    @abc.abstractmethod
    def misfits(self) -> tuple[str, ...]:
        """The ways in which the outcomes contradict the model. None means that they fit."""

    def fits(self) -> Array:
        """Whether the outcomes agree with the model."""
        return jnp.asarray(not self.misfits())

    def checked(self, confidence: float) -> float:
        """Return a confidence that these error bars can reach."""
        return check_confidence(confidence)

    def radius(self, state: Array, confidence: float) -> Array:
        """The trace distance within which the truth lies: the statistical one, and the bias."""
        infidelity = self._bound(self.checked(confidence))
        return _radius(*together(state, infidelity, self.bias()))

    def unbiased(self, operator: Operator, state: Array) -> Array:
        """An estimate of <ψ|O|ψ> that allows for the estimate's mean infidelity."""
        return _unbiased(*together(operator, state, self.mean()))

    def spread(self, operator: Operator, state: Array, tail: float) -> tuple[Array, Array]:
        """The root mean square error of `unbiased`, and an error that it passes, in each of the
        two directions, with probability `tail` at most. Neither includes the bias.

        Near an eigenstate of O the error is lopsided, and differs between the estimate and the
        truth. Taking the longer side for both keeps the coverage there.
        """
        size = max(_REPEATS, 1 << int(2 * TAIL_TRIALS / tail).bit_length())
        batch = state.shape[:-1]
        table, row, scale = self._laws((np.arange(size) + 0.5) / size, 2 * tail)
        members = (
            state.reshape(-1, state.shape[-1]),
            *(jnp.broadcast_to(x, batch).ravel() for x in (self.mean(), row, scale)),
        )
        operator, members = together(operator, members)
        found = _isotropic_spread(operator, members, table, safe_level(1 - tail, size))
        return found[:, 0].reshape(batch), found[:, 1].reshape(batch)

    def _bound(self, confidence: float) -> ArrayLike:
        """The statistical infidelity that is not passed, at this confidence."""
        return jnp.asarray(self.quantiles(np.array([confidence])))[..., 0]

    def _laws(self, levels: np.ndarray, tail: float) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        """A table of quantiles; and each member's row of it, and a factor for that row.

        A large batch with few distinct laws can save memory here.
        """
        table = jnp.asarray(self.quantiles(levels))
        rows = np.arange(table.size // len(levels)).reshape(table.shape[:-1])
        return table.reshape(-1, len(levels)), rows, 1.0


@jax.jit
def widened(operator: Operator, low: Array, high: Array, bias: Array) -> tuple[Array, Array]:
    """The range of <ψ|O|ψ> over states within the trace distance `bias` of those in [low, high].

    Scale O to lie between 0 and 1. Its mean is then the probability sin²α of some outcome, and α
    moves by no more than the angle between the states, which is arcsin(bias).
    """
    least, most = (x.astype(low.dtype) for x in _spectrum_bounds(operator))
    span, turn = most - least, jnp.arcsin(jnp.minimum(bias, 1)).astype(low.dtype)

    def moved(end: Array, by: Array) -> Array:
        share = jnp.clip((end - least) / jnp.where(span > 0, span, 1), 0, 1)
        angle = jnp.clip(jnp.arcsin(jnp.sqrt(share)) + by, 0, np.pi / 2)
        return jnp.where(bias > 0, least + span * jnp.sin(angle) ** 2, end)

    return jnp.minimum(low, moved(low, -turn)), jnp.maximum(high, moved(high, turn))


def _spectrum_bounds(operator: Operator) -> tuple[Array, Array]:
    """The extreme eigenvalues; for a sparse matrix, Gershgorin's bounds on them."""
    if isinstance(operator, SparseOperator):
        rows, values = operator.rows.ravel(), operator.values.ravel()
        on, zeros = rows == operator.columns.ravel(), jnp.zeros_like(operator.values[0].real)
        centres = zeros.at[rows].add(jnp.where(on, values.real, 0))
        radii = zeros.at[rows].add(jnp.where(on, 0, jnp.abs(values)))
        return (centres - radii).min(), (centres + radii).max()
    values = operator if operator.ndim == 1 else jnp.linalg.eigvalsh(operator)
    return values.min(), values.max()


@jax.jit
def _radius(state: Array, infidelity: Array, bias: Array) -> Array:
    real = state.real.dtype
    radius = (jnp.sqrt(infidelity) + bias).astype(real) + 4 * jnp.finfo(real).eps
    return jnp.broadcast_to(jnp.minimum(radius, 1), state.shape[:-1])


def _draw_around(key: Array, state: Array, s: Array) -> Array:
    """States at the infidelities s from `state`, in uniformly random directions."""
    away = jax.random.normal(key, (len(s), len(state)), state.dtype)
    away -= (away * state.conj()).sum(-1, keepdims=True) * state
    away /= jnp.linalg.norm(away, axis=-1, keepdims=True)
    return jnp.sqrt(1 - s)[:, None] * state + jnp.sqrt(s)[:, None] * away


@jax.jit
def _unbiased(operator: Operator, states: Array, mean: Array) -> Array:
    d = states.shape[-1]
    raw, total = moments(operator, states)
    mean = jnp.asarray(mean, raw.dtype)
    blind = mean >= 1 - 1 / d  # with no run to go by, the best guess is the mean over all states
    return jnp.where(blind, total / d, debias(raw, total, d, jnp.where(blind, 0, mean)))


@jax.jit
def _isotropic_spread(
    operator: Operator, members: tuple[Array, ...], table: Array, level: float
) -> Array:
    """`_summary` of the errors for each member of a batch, were its estimate the true state."""
    size, d = table.shape[1], members[0].shape[-1]
    chunks = min(1 << (size * d // _CHUNK).bit_length(), size)
    keys = jax.random.split(jax.random.key(0), chunks)

    def member(arguments: tuple[Array, ...]) -> Array:
        state, mean, row, scale = arguments
        s = jnp.minimum(scale * table[row], 1).astype(state.real.dtype)

        def chunk(part: tuple[Array, Array]) -> Array:
            return _unbiased(operator, _draw_around(part[0], state, part[1]), mean)

        values = jax.lax.map(chunk, (keys, s.reshape(chunks, -1))).ravel()
        return _summary(values - moments(operator, state)[0], level)

    return jax.lax.map(member, members)


@jax.jit
def _summary(errors: Array, level: float) -> Array:
    """The root mean square, and the larger of the two one-sided quantiles, along the last axis."""
    low, high = jnp.quantile(errors, jnp.array([1 - level, level], errors.dtype), axis=-1)
    return jnp.stack([jnp.sqrt((errors**2).mean(-1)), jnp.maximum(-low, high)], -1)
