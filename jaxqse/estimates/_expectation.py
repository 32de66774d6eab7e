"""An operator's mean in an estimated state, and the removal of its bias.

With mean infidelity m, an estimate leaks m/(d−1) of its weight into each wrong direction. So

    E<ψ̂|O|ψ̂> = gain · <ψ|O|ψ> + leak · tr O,      leak = m/(d−1),  gain = 1 − d · leak.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqse._core._arithmetic import safe_sqrt
from jaxqse.inputs._operators import SparseOperator

Operator = Array | SparseOperator  # a matrix, or a diagonal


@jax.jit
def moments(operator: Operator, states: Array) -> tuple[Array, Array]:
    """<ψ|O|ψ> for each state, and tr O."""
    if not isinstance(operator, SparseOperator):
        raw = (states.conj() * apply_operator(operator, states)).real.sum(-1)
        return raw, trace(operator).astype(raw.dtype)

    def part(block: SparseOperator) -> Array:  # one block at a time takes only the states' memory
        image = block.values.astype(states.dtype) * states[..., block.columns]
        return (states[..., block.rows].conj() * image).real.sum(-1)

    total = jnp.where(operator.rows == operator.columns, operator.values.real, 0).sum()
    return jax.lax.map(part, operator).sum(0), total.astype(states.real.dtype)


def apply_operator(operator: Array, states: Array) -> Array:
    """O|ψ> for each state, with O a matrix or a diagonal. The states' precision is kept."""
    if operator.ndim == 1:
        return operator.astype(states.real.dtype) * states
    return jnp.matmul(states, operator.T.astype(states.dtype), precision="highest")


def trace(operator: Array) -> Array:
    """The real trace of a matrix, or of a diagonal."""
    return operator.sum() if operator.ndim == 1 else operator.trace().real


def gain_and_leak(d: Any, infidelity: Any) -> tuple[Any, Any]:
    """The two factors of the formula above."""
    leak = infidelity / (d - 1)
    return 1 - leak * d, leak


def debias(raw: Any, total: Any, d: Any, infidelity: Any) -> Any:
    """An unbiased estimate of <ψ|O|ψ>, from raw = <ψ̂|O|ψ̂> and total = tr O."""
    gain, leak = gain_and_leak(d, infidelity)
    return (raw - leak * total) / gain


def amplitude_of(probabilities: Array) -> Array:
    """The square root of an unbiased probability, once it is clipped to [0, 1]."""
    return safe_sqrt(jnp.minimum(probabilities, 1))
