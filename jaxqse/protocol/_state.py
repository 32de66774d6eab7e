"""Running the protocol: the measurement's outcomes, and estimates of the state."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxqse._core._checks import fraction, integer, random_key
from jaxqse._core._errors import InputError
from jaxqse._core._memory import require_memory
from jaxqse._core._placement import together
from jaxqse._core._tracing import is_traced, known, unless_traced
from jaxqse.channels._channel import Channel, is_depolarizing
from jaxqse.channels._noise import PerQuery, as_noise
from jaxqse.estimates._expectation import moments
from jaxqse.inputs._arrays import labelled_state, whole_unitaries
from jaxqse.inputs._operators import as_observable
from jaxqse.inputs._register import Register
from jaxqse.law._chooser import error_distribution
from jaxqse.probe._probe import Probe, check_member
from jaxqse.protocol._outcomes import draw_noisy_states, draw_states, draw_unitaries
from jaxqse.protocol._results import Shots, known_noise, one_probe, pooled, unbiased


class StateEstimate(Shots, eqx.Module):
    """Independent runs of the protocol, from `estimate_state`.

    Attributes:
        states: The estimates. An inconclusive shot holds a blind guess, a uniformly random state.
        infidelities: Each one's 1 − |<estimate|truth>|². These are exact, where recomputing them
            from `states` would lose digits.
        probe: The probe of every shot.
        noise: The noise on the queries, or None.
    """

    states: Complex[Array, "*batch shots d"]
    infidelities: Float[Array, "*batch shots"]
    probe: Probe
    _register: Register | None = eqx.field(default=None, static=True)  # the source's labels
    noise: Any = None
    _conclusive: Bool[Array, "*batch shots"] | None = None  # None where no shot can fail

    _SHOWN = "infidelities"

    def radius(self, confidence: float = 0.95) -> Float[Array, ""]:
        """The trace distance from a conclusive shot's estimate within which the truth lies.

        It allows for depolarizing noise, and says nothing of an inconclusive shot.

        Args:
            confidence: The probability that a conclusive shot lies within the radius.

        Returns:
            One radius, which holds for every conclusive shot and every U.
        """
        level = confidence if is_traced(confidence) else fraction("confidence", confidence)
        law = error_distribution(one_probe(self.probe), known_noise(self.noise, "a radius"))
        return jnp.sqrt(law.quantile(level))

    def expectation(self, observable: Any) -> Float[Array, "*batch shots"]:
        """Unbiased estimates of <ψ|O|ψ>, which allow for depolarizing noise.

        An inconclusive shot tells nothing, so its entry is the mean of the conclusive ones. The
        mean over all shots is then unbiased too, but take a standard error from the conclusive
        shots alone. A result with none is refused; under `jit` or `vmap` it gives its guesses.

        Args:
            observable: O, as a Hermitian (d, d) matrix, its (d,) diagonal, a Pauli string such as
                "ZI" whose letters read like a basis label, or an operator of Qiskit, Cirq or
                PennyLane, whose qubits are matched to the source's by label.

        Returns:
            One estimate for each shot.

        >>> probe = qse.Probe.analytic(2, 4000)
        >>> result = qse.estimate_state(jax.random.key(0), jnp.array([0.6, 0.8j]), probe)
        >>> print(f"{result.expectation('Y')[0]:.2f}")
        0.96
        """
        noise = known_noise(self.noise, "an unbiased expectation")
        if self._conclusive is not None:
            _require_conclusive(self._conclusive)
        operator = as_observable("observable", observable, self.probe.d, self._register)
        operator, states, probe = together(operator, self.states, self.probe)
        raw, total = moments(operator, states)
        return pooled(unbiased(raw, total, probe, noise), self._conclusive)


def estimate_state(
    key: Array,
    source: Any,
    probe: Probe,
    shots: int = 1,
    column: int | None = None,
    noise: Any = None,
    state: Any = None,
) -> StateEstimate:
    """Run the protocol `shots` times, drawing from the exact law of its outcomes.

    Without noise, or with depolarizing noise, a shot costs O(d) whatever the number of queries.

    Args:
        key: A JAX random key.
        source: A state (d,), a circuit, or unitaries (..., d, d).
        probe: The probe, which fixes the queries in a shot.
        shots: The number of independent runs.
        column: The column of U to estimate; by default a matrix's last and a circuit's first.
        noise: A `Channel` that follows every query, or any other noise that `noisy_performance`
            takes. Unless it is depolarizing it needs all of U, and the result has no `radius` or
            `expectation`. A framework's channel acts on the source's qubits that have its labels.
        state: A `MatrixProductState` in place of the probe's own. That too needs all of U, and
            leaves no `radius` or `expectation`.

    Returns:
        The estimates, with their errors and whether each is conclusive.

    >>> state = jnp.array([0.6, 0.8j])
    >>> probe = qse.Probe.analytic(2, 4000)
    >>> result = qse.estimate_state(jax.random.key(0), state, probe, shots=100)
    >>> result.states.shape, result.queries
    ((100, 2), 4000)
    >>> print(f"{result.radius(0.95):.5f}")
    0.00108
    >>> noise = qse.Channel.depolarizing(2, 0.1)
    >>> result = qse.estimate_state(jax.random.key(0), state, qse.Probe.analytic(2, 4), 10**5,
    ...                             noise=noise)
    >>> print(f"{result.conclusive.mean():.1f} {result.radius(0.95):.2f}")
    0.9 0.67
    """
    key, truth, register, shots = _check_run(key, "source", source, probe, shots, column, axes=1)
    channel: Any = None
    conclusive = None
    if noise is not None or state is not None:
        check_member(probe, noisy=True)
        channel = as_noise("noise", noise, probe.d, probe.queries, register)
    if state is not None or not is_depolarizing(channel):
        # Imported here, as they load the network.
        from jaxqse.network._mps import check_state
        from jaxqse.protocol._network_shots import draw_through_network

        if state is not None:
            check_state(state, probe.d, probe.queries)
            if isinstance(channel, Channel):  # even if depolarizing, it now leaves no known law
                channel = PerQuery(probe.d, channel.kraus()[None])
        U = whole_unitaries("source", source, column)
        states, s, conclusive = draw_through_network(key, U, truth, probe, channel, shots, state)
    else:
        law = error_distribution(probe, channel)
        sampler = law._sampler(shots * math.prod(truth.shape[:-1]))
        if channel is None or not known(channel.strength, 1):
            states, s = draw_states(*together(key, truth, sampler), shots)
        else:
            arguments = together(key, truth, sampler, law.conclusive)
            states, s, conclusive = draw_noisy_states(*arguments, shots)
    return StateEstimate(states, s, probe, register, channel, conclusive)


def measure(key: Array, U: Any, probe: Probe, shots: int = 1) -> Complex[Array, "*batch shots d d"]:
    """Draw the measurement's outcomes V. Only V's last column tells anything of U.

    Args:
        key: A JAX random key.
        U: Unitaries (..., d, d), a circuit, or the state that U prepares.
        probe: The probe.
        shots: The number of independent runs.

    Returns:
        The outcomes. Their last columns are the states that `estimate_state` gives for this key.

    >>> qse.measure(jax.random.key(0), jnp.eye(3), qse.Probe.analytic(3, 60), shots=5).shape
    (5, 3, 3)
    """
    key, truth, _, shots = _check_run(key, "U", U, probe, shots, None, axes=2)
    sampler = error_distribution(probe)._sampler(shots * math.prod(truth.shape[:-1]))
    return draw_unitaries(*together(key, truth, sampler), shots)


@unless_traced
def _require_conclusive(conclusive: Array) -> None:
    if not np.asarray(conclusive).any(axis=-1).all():
        which = " for some U of the batch" * (conclusive.ndim > 1)
        raise InputError(
            f"no shot is conclusive{which}, so there is nothing to estimate from; run more shots, "
            "or fewer queries in each (see plan)"
        )


def _check_run(
    key: Any, name: str, source: Any, probe: Probe, shots: Any, column: int | None, axes: int
) -> tuple[Array, Array, Register | None, int]:
    key, shots = random_key(key), integer("shots", shots, 1)
    check_member(probe)
    truth, register = labelled_state(name, source, column)
    d = check_member(probe, truth.shape[-1]).d
    count = shots * math.prod(truth.shape[:-1])
    require_memory(
        2 * axes * count * d**axes * truth.dtype.itemsize,
        f"running {count:,} shots at d = {d:,}",
        "run fewer shots at a time",
    )
    return key, truth, register, shots
