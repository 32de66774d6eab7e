"""A combined estimate's error bars, from what repeats of the experiment would give."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqse._core._checks import fraction, is_traced
from jaxqse._core._errors import InputError, InputTypeError
from jaxqse._core._placement import together
from jaxqse.inference import _calibration as calibration
from jaxqse.inference._calibration import TAIL_TRIALS, gamma_quantiles, safe_level
from jaxqse.inference._counts import DecodedCounts
from jaxqse.inference._finite_set import Repeats, repeats
from jaxqse.inference._model import Model, model_of
from jaxqse.inputs._operators import SparseOperator
from jaxqse.probe._probe import Probe
from jaxqse.protocol._bias import debias
from jaxqse.protocol._results import one_probe
from jaxqse.protocol._state import _sparse_moments, apply_operator, trace

Operator = Array | SparseOperator

_REPEATS = 2**13  # the least number behind an interval
_CHUNK = 2**18  # amplitudes of repeats held at once


class ErrorBars(eqx.Module):
    """All that the error's law depends on.

    Attributes:
        runs: the number of conclusive runs, for each member of a batch.
        observed: the mean infidelity that the outcomes' own scatter shows, where they contradict
            the model. Elsewhere it is 0.
        strength: that of the depolarizing noise.
        counts: the finite set of outcomes, if the measurement has one.
        refusal: why there are no error bars, if there are none.
    """

    probe: Probe
    runs: Any
    observed: Array
    strength: Any = 0.0
    counts: DecodedCounts | None = eqx.field(default=None, static=True)
    refusal: str | None = eqx.field(default=None, static=True)

    def radius(self, state: Array, confidence: float) -> Array:
        """The trace distance within which the truth lies."""
        model, confidence = self._model(), self.checked(confidence)
        bound = self._by_runs(lambda runs: calibration.infidelity_bound(model, runs, confidence))
        if finite := self._finite(state, 1 - confidence):
            errors = finite.infidelities()
            level = safe_level(confidence, errors.shape[1])
            bound = np.maximum(bound, np.quantile(errors, level, axis=1, method="higher").max())
        observed = self.observed * float(gamma_quantiles(model.d, confidence))
        infidelity = jnp.where(self.observed > 0, observed, bound.astype(observed.dtype))
        rounding = 4 * jnp.finfo(infidelity.dtype).eps
        return jnp.minimum(jnp.sqrt(infidelity) + rounding, 1)

    def mean(self) -> Array:
        """The estimate's mean infidelity."""
        model = self._model()
        mean = self._by_runs(partial(calibration.mean_infidelity, model))
        return jnp.where(self.observed > 0, self.observed, mean.astype(self.observed.dtype))

    def unbiased(self, operator: Operator, state: Array) -> Array:
        """An estimate of <ψ|O|ψ> that allows for the estimate's mean infidelity."""
        return _unbiased(*together(operator, state, self.mean()))

    def spread(self, operator: Operator, state: Array, tail: float) -> tuple[Array, Array]:
        """The root mean square error of `unbiased`, and an error that it passes, in each of the
        two directions, with probability `tail` at most.

        Near an eigenstate of O the error is lopsided, and differs between the estimate and the
        truth. Taking the longer side for both keeps the coverage there.
        """
        model, real = self._model(), self.observed.dtype
        size = max(_REPEATS, 1 << int(2 * TAIL_TRIALS / tail).bit_length())
        levels = (np.arange(size) + 0.5) / size
        distinct, index = np.unique(self.runs, return_inverse=True)
        table = [calibration.quantiles(model, int(runs), levels, 2 * tail) for runs in distinct]
        mean, batch = self.mean(), state.shape[:-1]
        members = (
            state.reshape(-1, model.d),
            *(jnp.broadcast_to(x, batch).ravel() for x in (mean, self.observed, index)),
        )
        laws = np.array(table, real), gamma_quantiles(model.d, levels).astype(real)
        operator, members = together(operator, members)
        found = _isotropic_spread(operator, members, *laws, safe_level(1 - tail, size))
        if finite := self._finite(state, tail):
            truths, estimates = (x.astype(state.dtype) for x in finite)
            errors = _unbiased(operator, estimates, mean) - moments(operator, truths)[0][:, None]
            worst = _summary(errors, safe_level(1 - tail, errors.shape[1])).max(0)
            found = jnp.maximum(found, worst)
        return found[:, 0].reshape(batch), found[:, 1].reshape(batch)

    def checked(self, confidence: float) -> float:
        """Return a confidence that these error bars can reach. One run's law is exact."""
        if self.counts is None and not is_traced(self.runs) and np.all(self.runs == 1):
            return fraction("confidence", confidence)
        return calibration.check_confidence(confidence)

    def _model(self) -> Model:
        if self.refusal:
            raise InputError(self.refusal)
        if is_traced(self.probe, self.strength, self.runs):
            raise InputTypeError(
                "error bars are simulated for a given probe, noise and number of runs, so "
                "these cannot be traced; return the estimate from jit or vmap, and ask it then"
            )
        strengths = np.unique(self.strength)
        if len(strengths) > 1:
            raise InputError(
                "this estimate is a batch over channels; combine each one's runs apart"
            )
        return model_of(one_probe(self.probe), strengths[0])

    def _by_runs(self, function: Any) -> np.ndarray:
        distinct, index = np.unique(self.runs, return_inverse=True)
        return np.asarray(np.array([function(int(runs)) for runs in distinct])[index])

    def _finite(self, state: Array, tail: float) -> Repeats | None:
        if self.counts is None or self.observed > 0:
            return None
        return repeats(self._model(), self.counts, np.asarray(state), tail)


@jax.jit
def moments(operator: Operator, states: Array) -> tuple[Array, Array]:
    """<ψ|O|ψ> for each state, and tr O."""
    if isinstance(operator, SparseOperator):
        return _sparse_moments(operator, states)
    raw = (states.conj() * apply_operator(operator, states)).real.sum(-1)
    return raw, trace(operator).astype(raw.dtype)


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
    blind = mean >= 1 - 1 / d  # with no run to go by, the best guess is the mean over all states
    return jnp.where(blind, total / d, debias(raw, total, d, jnp.where(blind, 0, mean)))


@jax.jit
def _isotropic_spread(
    operator: Operator, members: tuple[Array, ...], table: Array, gamma: Array, level: float
) -> Array:
    """`_summary` of the errors for each member of a batch, were its estimate the true state."""
    size, d = len(gamma), members[0].shape[-1]
    chunks = min(1 << (size * d // _CHUNK).bit_length(), size)
    keys = jax.random.split(jax.random.key(0), chunks)

    def member(arguments: tuple[Array, ...]) -> Array:
        state, mean, observed, index = arguments
        s = jnp.where(observed > 0, jnp.minimum(observed * gamma, 1), table[index])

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
