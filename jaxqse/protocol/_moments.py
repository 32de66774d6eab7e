"""An operator's mean in each of several states."""

import jax
import jax.numpy as jnp
from jax import Array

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
