"""Estimates of a state's amplitude on a subspace."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxqse._core._checks import constant, fraction, is_traced
from jaxqse._core._placement import together
from jaxqse._core._smooth import safe_sqrt
from jaxqse.inputs._operators import as_projector
from jaxqse.probe._law import error_distribution
from jaxqse.probe._probe import Probe
from jaxqse.protocol._amplitude_interval import angle_bounds
from jaxqse.protocol._amplitude_law import amplitude_of
from jaxqse.protocol._state import (
    StateEstimate,
    apply_operator,
    estimate_state,
    one_probe,
    shared,
    summary,
    trace,
    unbiased,
)


class AmplitudeEstimate(eqx.Module):
    """Independent runs of the protocol, from `estimate_amplitude`.

    `probabilities` are unbiased for <ψ|Π|ψ>, so they can fall outside [0, 1]. `amplitudes` are
    their square roots, after clipping.
    """

    amplitudes: Float[Array, "*batch shots"]
    probabilities: Float[Array, "*batch shots"]
    probe: Probe
    _angles: Float[Array, "*batch shots"]  # arcsin ‖Π ψ̂‖, which keeps its digits near 1
    _rank: Array

    @property
    def queries(self) -> int:
        """The queries to U in each shot."""
        return self.probe.queries

    def interval(self, confidence: float = 0.95) -> tuple[Array, Array]:
        """Each shot's (low, high), which covers the true amplitude at least this often.

        That holds at every amplitude, 0 and 1 included. The interval inverts the estimate's own
        law, so away from 0 and 1 it is up to √d narrower than the trace-distance bound. Past a
        confidence of 0.9999 it is that bound.
        """
        confidence = fraction("confidence", confidence)
        probe, rank = one_probe(self.probe), shared(self._rank, 0, "projectors' ranks")
        d = probe.d
        proper = jnp.clip(rank, 1, d - 1) if is_traced(rank) else np.clip(int(rank), 1, d - 1)
        law = error_distribution(probe)
        low, high = angle_bounds(law, proper, self._angles, (1 - confidence) / 2)
        return _amplitude_bounds(*together(low, high, self.amplitudes, rank), d)

    def __repr__(self) -> str:
        return summary(self, "amplitudes")


def estimate_amplitude(
    key: Array, source: Any, projector: Any, probe: Probe, shots: int = 1, column: int | None = None
) -> AmplitudeEstimate:
    """Estimate the amplitude ‖Π ψ‖ by running `estimate_state` and projecting each estimate.

    `projector` is a (d, d) orthogonal projector, a boolean mask over the basis states, text as
    `--good` reads it ("1**", "4-7"), or another framework's operator on the circuit's qubits. The
    estimates are corrected for a bias in proportion to the probe's mean infidelity. A state's
    `plan` can have a large mean, so plan for an amplitude with `task="amplitude"`.

    >>> state, good = jnp.array([0.6, 0.8j]), jnp.array([True, False])
    >>> result = qse.estimate_amplitude(jax.random.key(0), state, good, qse.Probe.analytic(2, 4000))
    >>> low, high = result.interval(0.95)
    >>> print(f"{result.amplitudes[0]:.2f} ± {(high - low)[0] / 2:.4f}")
    0.60 ± 0.0007
    """
    result = estimate_state(key, source, probe, shots, column)
    return project(result, as_projector("projector", projector, probe.d, result._register))


def project(result: StateEstimate, projector: Array) -> AmplitudeEstimate:
    """The amplitude estimates that these state estimates give, for a checked projector."""
    rank = rank_of(projector)
    raw, angles = _weights(*together(projector, result.states))
    probabilities = unbiased(raw, rank.astype(raw.dtype), result.probe)
    rank = rank if is_traced(rank) else constant(rank)
    probabilities = jnp.where(rank == result.probe.d, 1, probabilities)  # not 1 ± rounding
    return AmplitudeEstimate(amplitude_of(probabilities), probabilities, result.probe, angles, rank)


def rank_of(projector: Any) -> Any:
    """A mask's or a projector's rank, which stays concrete under `jit` if the projector is."""
    xp: Any = jnp if is_traced(projector) else np
    return xp.rint(trace(xp.asarray(projector))).astype(np.int32)


def join(parts: list[AmplitudeEstimate], shots: int) -> AmplitudeEstimate:
    """The first `shots` shots of several concrete runs with one probe and one projector."""
    columns = zip(
        *[(part.amplitudes, part.probabilities, part._angles) for part in parts], strict=True
    )
    amplitudes, probabilities, angles = (jnp.asarray(np.concatenate(c)[:shots]) for c in columns)
    return AmplitudeEstimate(amplitudes, probabilities, parts[0].probe, angles, parts[0]._rank)


@partial(jax.jit, static_argnums=4)
def _amplitude_bounds(
    low: Array, high: Array, amplitudes: Array, rank: Array, d: int
) -> tuple[Array, Array]:
    """Turn bounds on the angle into bounds on the amplitude, which enclose its estimate."""
    rounding = 4 * np.finfo(low.dtype).eps
    low = jnp.sin(jnp.maximum(low, 0)) * (1 - rounding)
    high = jnp.minimum(jnp.sin(jnp.minimum(high, np.pi / 2)) * (1 + rounding), 1)
    known, value = (rank == 0) | (rank == d), jnp.asarray(rank == d, low.dtype)
    return (
        jnp.where(known, value, jnp.minimum(low, amplitudes)),
        jnp.where(known, value, jnp.maximum(high, amplitudes)),
    )


@jax.jit
def _weights(projector: Array, states: Array) -> tuple[Array, Array]:
    """Each state's weight ‖Π ψ̂‖², and the angle whose sine is ‖Π ψ̂‖."""
    inside = apply_operator(projector, states)
    good, bad = ((part.real**2 + part.imag**2).sum(-1) for part in (inside, states - inside))
    return good, jnp.arctan2(safe_sqrt(good), safe_sqrt(bad))
