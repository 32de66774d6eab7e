"""Estimates of a state's amplitude on a subspace."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxqse._core._arithmetic import abs2, safe_sqrt
from jaxqse._core._checks import fraction
from jaxqse._core._placement import together
from jaxqse._core._tracing import constant, known
from jaxqse.amplitude._interval import angle_bounds
from jaxqse.channels._channel import is_depolarizing
from jaxqse.estimates._expectation import amplitude_of, apply_operator, trace
from jaxqse.inputs._operators import as_projector
from jaxqse.law._chooser import error_distribution
from jaxqse.probe._probe import Probe
from jaxqse.protocol._results import Shots, known_noise, one_probe, pooled, shared, unbiased
from jaxqse.protocol._state import StateEstimate, estimate_state


class AmplitudeEstimate(Shots, eqx.Module):
    """Independent runs of the protocol, from `estimate_amplitude`.

    The estimates allow for depolarizing noise. They keep the bias of any other channel.

    Attributes:
        amplitudes: Estimates of ‖Π ψ‖: the square roots of `probabilities`, after clipping. An
            inconclusive shot holds that of a blind guess.
        probabilities: Unbiased estimates of <ψ|Π|ψ>, so they can fall outside [0, 1]. An
            inconclusive shot holds the mean of the conclusive ones, or its guess if there are none.
        probe: The probe of every shot.
        noise: The noise on the queries, or None.
    """

    amplitudes: Float[Array, "*batch shots"]
    probabilities: Float[Array, "*batch shots"]
    probe: Probe
    _angles: Float[Array, "*batch shots"]  # arcsin ‖Π ψ̂‖, which keeps its digits near 1
    _rank: Array
    noise: Any = None
    _conclusive: Bool[Array, "*batch shots"] | None = None  # None where no shot can fail

    _SHOWN = "amplitudes"

    def interval(self, confidence: float = 0.95) -> tuple[Array, Array]:
        """A confidence interval for the amplitude from each shot.

        It inverts the estimate's own law, with any depolarizing noise, so away from 0 and 1 it is
        up to √d narrower than the trace-distance bound. Past a confidence of 0.9999 it is that
        bound. An inconclusive shot gives [0, 1].

        Args:
            confidence: The least probability that a conclusive shot's interval covers the true
                amplitude, whatever that is, 0 and 1 included.

        Returns:
            The low ends and the high ends, one of each for a shot.
        """
        noise = known_noise(self.noise, "an interval")
        confidence = fraction("confidence", confidence)
        probe, rank = one_probe(self.probe), shared(self._rank, 0, "projectors' ranks")
        d = probe.d
        proper = known(rank).clip(1, d - 1)
        law = error_distribution(probe, noise)
        low, high = angle_bounds(law, proper, self._angles, (1 - confidence) / 2)
        return _amplitude_bounds(*together(low, high, self.amplitudes, self._conclusive, rank), d)


def estimate_amplitude(
    key: Array,
    source: Any,
    projector: Any,
    probe: Probe,
    shots: int = 1,
    column: int | None = None,
    noise: Any = None,
) -> AmplitudeEstimate:
    """Estimate the amplitude ‖Π ψ‖ by running `estimate_state` and projecting each estimate.

    The estimates are corrected for a bias in proportion to the probe's mean infidelity. A state's
    `plan` can have a large mean, so plan for an amplitude with `task="amplitude"`.

    Args:
        key: A JAX random key.
        source: A state (d,), a circuit, or unitaries (..., d, d).
        projector: Π, as a (d, d) orthogonal projector, a boolean mask over the basis states, text
            as `--good` reads it ("1**", "4-7"), or another framework's operator on the circuit's
            qubits.
        probe: The probe, which fixes the queries in a shot.
        shots: The number of independent runs.
        column: The column of U that is ψ; by default a matrix's last and a circuit's first.
        noise: A `Channel` that follows every query, or anything that makes one. Unless it is
            depolarizing it needs all of U, its bias stays in, and the result has no `interval`.

    Returns:
        The estimates, and whether each is conclusive.

    >>> state, good = jnp.array([0.6, 0.8j]), jnp.array([True, False])
    >>> result = qse.estimate_amplitude(jax.random.key(0), state, good, qse.Probe.analytic(2, 4000))
    >>> low, high = result.interval(0.95)
    >>> print(f"{result.amplitudes[0]:.2f} ± {(high - low)[0] / 2:.4f}")
    0.60 ± 0.0007
    """
    result = estimate_state(key, source, probe, shots, column, noise)
    return project(result, as_projector("projector", projector, probe.d, result._register))


def project(result: StateEstimate, projector: Array) -> AmplitudeEstimate:
    """The amplitude estimates that these state estimates give, for a checked projector."""
    rank = rank_of(projector)
    raw, angles = _weights(*together(projector, result.states))
    noise = result.noise if is_depolarizing(result.noise) else None  # no other's bias is known
    probabilities = unbiased(raw, rank.astype(raw.dtype), result.probe, noise)
    rank = constant(rank)
    amplitudes, probabilities = _with_roots(probabilities, rank, result.probe.d)
    return AmplitudeEstimate(
        amplitudes,
        pooled(probabilities, result._conclusive),
        result.probe,
        angles,
        rank,
        result.noise,
        result._conclusive,
    )


def rank_of(projector: Any) -> Any:
    """A mask's or a projector's rank, which stays concrete under `jit` if the projector is."""
    return trace(known(projector)).round().astype(np.int32)


def join(parts: list[AmplitudeEstimate], shots: int) -> AmplitudeEstimate:
    """The first `shots` shots of several concrete runs with one probe, projector and noise."""

    def joined(field: str) -> Array:
        return constant(np.concatenate([getattr(part, field) for part in parts])[:shots])

    first = parts[0]
    conclusive = None if first._conclusive is None else joined("_conclusive")
    return AmplitudeEstimate(
        joined("amplitudes"),
        pooled(joined("probabilities"), conclusive),
        first.probe,
        joined("_angles"),
        first._rank,
        first.noise,
        conclusive,
    )


@partial(jax.jit, static_argnums=5)
def _amplitude_bounds(
    low: Array, high: Array, amplitudes: Array, conclusive: Array | None, rank: Array, d: int
) -> tuple[Array, Array]:
    """Turn bounds on the angle into bounds on the amplitude, which enclose its estimate."""
    if conclusive is not None:
        low, high = jnp.where(conclusive, low, 0), jnp.where(conclusive, high, np.pi / 2)
    rounding = 4 * np.finfo(low.dtype).eps
    low = jnp.sin(jnp.maximum(low, 0)) * (1 - rounding)
    high = jnp.minimum(jnp.sin(jnp.minimum(high, np.pi / 2)) * (1 + rounding), 1)
    known, value = (rank == 0) | (rank == d), jnp.asarray(rank == d, low.dtype)
    return (
        jnp.where(known, value, jnp.minimum(low, amplitudes)),
        jnp.where(known, value, jnp.maximum(high, amplitudes)),
    )


@partial(jax.jit, static_argnums=2)
def _with_roots(probabilities: Array, rank: Array, d: int) -> tuple[Array, Array]:
    probabilities = jnp.where(rank == d, 1, probabilities)  # not 1 ± rounding
    return amplitude_of(probabilities), probabilities


@jax.jit
def _weights(projector: Array, states: Array) -> tuple[Array, Array]:
    """Each state's weight ‖Π ψ̂‖², and the angle whose sine is ‖Π ψ̂‖."""
    inside = apply_operator(projector, states)
    good, bad = (abs2(part).sum(-1) for part in (inside, states - inside))
    return good, jnp.arctan2(safe_sqrt(good), safe_sqrt(bad))
