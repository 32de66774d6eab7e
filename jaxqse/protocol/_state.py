"""Running the protocol: the measurement's outcomes, and estimates of the state."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxqse._core._checks import constant, fraction, integer, is_traced, random_key
from jaxqse._core._memory import require_memory
from jaxqse._core._placement import together
from jaxqse.inputs._arrays import labelled_state
from jaxqse.inputs._operators import SparseOperator, as_observable
from jaxqse.inputs._register import Register
from jaxqse.probe._law import error_distribution
from jaxqse.probe._probe import Probe, check_probe
from jaxqse.protocol._bias import debias, gain_and_leak
from jaxqse.protocol._outcomes import draw_states, draw_unitaries


class StateEstimate(eqx.Module):
    """Independent runs of the protocol, from `estimate_state`.

    `states` holds the estimates and `infidelities` each one's 1 − |<estimate|truth>|². These are
    exact, where recomputing them from `states` would lose digits.
    """

    states: Complex[Array, "*batch shots d"]
    infidelities: Float[Array, "*batch shots"]
    probe: Probe
    _register: Register | None = eqx.field(default=None, static=True)  # a circuit's labels

    @property
    def queries(self) -> int:
        """The queries to U in each shot."""
        return self.probe.queries

    def radius(self, confidence: float = 0.95) -> Float[Array, ""]:
        """The trace distance from an estimate within which the truth lies, at this confidence."""
        level = confidence if is_traced(confidence) else fraction("confidence", confidence)
        return jnp.sqrt(error_distribution(one_probe(self.probe)).quantile(level))

    def expectation(self, observable: Any) -> Float[Array, "*batch shots"]:
        """Unbiased estimates of <ψ|O|ψ>.

        Args:
            observable: O, as a Hermitian (d, d) matrix, its (d,) diagonal, a Pauli string such as
                "ZI" whose letters read like a basis label, or an operator of Qiskit, Cirq or
                PennyLane, whose qubits are matched to the circuit's by label.

        Returns:
            One estimate for each shot.

        >>> probe = qse.Probe.analytic(2, 4000)
        >>> result = qse.estimate_state(jax.random.key(0), jnp.array([0.6, 0.8j]), probe)
        >>> print(f"{result.expectation('Y')[0]:.2f}")
        0.96
        """
        operator = as_observable("observable", observable, self.probe.d, self._register)
        operator, states, probe = together(operator, self.states, self.probe)
        if isinstance(operator, SparseOperator):
            raw, total = _sparse_moments(operator, states)
        else:
            raw = (states.conj() * apply_operator(operator, states)).real.sum(-1)
            total = trace(operator)
        return unbiased(raw, total, probe)

    def __repr__(self) -> str:
        return summary(self, "infidelities")


def estimate_state(
    key: Array, source: Any, probe: Probe, shots: int = 1, column: int | None = None
) -> StateEstimate:
    """Run the protocol `shots` times, drawing from the law that ideal hardware would give.

    `source` is a state (d,), a circuit, or unitaries (..., d, d), whose last column is estimated
    unless `column` picks another. A shot costs O(d), whatever the number of queries.

    >>> state = jnp.array([0.6, 0.8j])
    >>> probe = qse.Probe.analytic(2, 4000)
    >>> result = qse.estimate_state(jax.random.key(0), state, probe, shots=100)
    >>> result.states.shape, result.queries
    ((100, 2), 4000)
    >>> print(f"{result.radius(0.95):.5f}")
    0.00108
    """
    key, truth, register, shots = _check_run(key, "source", source, probe, shots, column, axes=1)
    states, infidelities = draw_states(
        *together(key, truth, error_distribution(probe).knots), shots
    )
    return StateEstimate(states, infidelities, probe, register)


def measure(key: Array, U: Any, probe: Probe, shots: int = 1) -> Complex[Array, "*batch shots d d"]:
    """Draw the measurement's outcomes V. Only V's last column tells anything of U.

    That column is the state that `estimate_state` returns for the same key.

    >>> qse.measure(jax.random.key(0), jnp.eye(3), qse.Probe.analytic(3, 60), shots=5).shape
    (5, 3, 3)
    """
    key, truth, _, shots = _check_run(key, "U", U, probe, shots, None, axes=2)
    return draw_unitaries(*together(key, truth, error_distribution(probe).knots), shots)


def unbiased(raw: Any, total: Any, probe: Probe) -> Array:
    """Turn <ψ̂|O|ψ̂> into an unbiased estimate of <ψ|O|ψ>, given total = tr O."""
    infidelity = probe.infidelity()
    if not is_traced(infidelity):
        gain = gain_and_leak(probe.d, np.asarray(infidelity))[0]
        if (np.abs(gain) < 16 * np.finfo(gain.dtype).eps).any():
            raise ValueError(
                "the probe's mean fidelity is 1/d, that of a blind guess, to within rounding, so "
                "no unbiased estimate can be formed; use more queries or another probe"
            )
    return debias(raw, total, probe.d, infidelity[..., None].astype(raw.dtype))


def apply_operator(operator: Array, states: Array) -> Array:
    """O|ψ> for each state, with O a matrix or a diagonal. The states' precision is kept."""
    if operator.ndim == 1:
        return operator.astype(states.real.dtype) * states
    return jnp.matmul(states, operator.T.astype(states.dtype), precision="highest")


@jax.jit
def _sparse_moments(operator: SparseOperator, states: Array) -> tuple[Array, Array]:
    """<ψ|O|ψ> for each state, and tr O. One block at a time takes only the states' memory."""

    def part(block: SparseOperator) -> Array:
        image = block.values.astype(states.dtype) * states[..., block.columns]
        return (states[..., block.rows].conj() * image).real.sum(-1)

    total = jnp.where(operator.rows == operator.columns, operator.values.real, 0).sum()
    return jax.lax.map(part, operator).sum(0), total.astype(states.real.dtype)


def trace(operator: Array) -> Array:
    """The real trace of a matrix, or of a diagonal."""
    return operator.sum() if operator.ndim == 1 else operator.trace().real


def one_probe(probe: Probe) -> Probe:
    """A result's probe, without the copies that returning it from `jax.vmap` makes."""
    return eqx.tree_at(lambda p: p.coefficients, probe, shared(probe.coefficients, 1, "probes"))


def shared(value: Array, ndim: int, what: str) -> Array:
    """The one value, of `ndim` axes, that every member of a batch holds."""
    if value.ndim == ndim:
        return value
    if not is_traced(value):
        rows = np.reshape(np.asarray(value), (-1, *value.shape[value.ndim - ndim :]))
        if (rows == rows[0]).all():
            return constant(rows[0])
    raise ValueError(f"this result is a batch over {what}; call the method under jax.vmap")


def summary(result: Any, field: str) -> str:
    """One line that names a result, its size, and the mean of one field."""
    values, name = getattr(result, field), type(result).__name__
    if not isinstance(values, jax.Array) or is_traced(values):
        return f"{name}({field}={values!r})"
    batch = f"batch={values.shape[:-1]}, " if values.ndim > 1 else ""
    return (
        f"{name}(d={result.probe.d}, queries={result.queries}, {batch}shots={values.shape[-1]}, "
        f"mean of {field}={np.mean(np.asarray(values)):.6g})"
    )


def _check_run(
    key: Any, name: str, source: Any, probe: Probe, shots: Any, column: int | None, axes: int
) -> tuple[Array, Array, Register | None, int]:
    key, shots = random_key(key), integer("shots", shots, 1)
    check_probe(probe)
    truth, register = labelled_state(name, source, column)
    d = check_probe(probe, truth.shape[-1]).d
    count = shots * math.prod(truth.shape[:-1])
    require_memory(
        2 * axes * count * d**axes * truth.dtype.itemsize,
        f"running {count:,} shots at d = {d:,}",
        "run fewer shots at a time",
    )
    return key, truth, register, shots
