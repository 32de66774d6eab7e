"""The mixed state of some of a pure state's qubits."""

import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqse._core._checks import integer
from jaxqse._core._errors import InputError, InputTypeError
from jaxqse._core._memory import require_memory
from jaxqse.inputs._register import Register, listed


def reduced_state(
    state: Array, keep: Any, dims: Sequence[int] | None, register: Register | None
) -> Array:
    """Trace |ψ><ψ| over all but `keep`, which stay in the order that they have in a basis label."""
    labels, shape = _parts(state.shape[-1], dims, register)
    single = (
        isinstance(keep, str) or not isinstance(keep, Iterable) or getattr(keep, "ndim", 1) == 0
    )
    wanted = [keep] if single else list(keep)
    for label in wanted:
        if isinstance(label, bool) or label not in labels:
            raise InputError(
                f"keep holds {label!r}, which is not a qubit of the state; "
                f"choose from {listed(labels)}"
            )
    kept = sorted({labels.index(label) for label in wanted})
    if not kept or len(kept) < len(wanted):
        raise InputError(f"keep must name at least one qubit, and none twice; got {wanted}")

    batch, size = state.shape[:-1], math.prod(shape[axis] for axis in kept)
    entries = math.prod(batch) * size**2
    require_memory(entries * state.dtype.itemsize, "this density matrix", "keep fewer qubits")
    sources = [len(batch) + axis for axis in kept]
    targets = [len(batch) + place for place in range(len(kept))]
    factor = jnp.moveaxis(state.reshape(*batch, *shape), sources, targets).reshape(*batch, size, -1)
    return jnp.matmul(factor, factor.conj().mT, precision="highest")


def _parts(
    d: int, dims: Sequence[int] | None, register: Register | None
) -> tuple[tuple[Hashable, ...], tuple[int, ...]]:
    """The label and the dimension of each part, from the left of a basis label."""
    if dims is not None:
        if not isinstance(dims, Iterable):
            raise InputTypeError(
                f"dims must list the parts' dimensions, as in (2, 3); got {dims!r}"
            )
        shape = tuple(integer("each of dims", size, 1) for size in dims)
        if math.prod(shape) != d:
            raise InputError(f"dims = {shape} must multiply to d = {d}")
        return tuple(range(len(shape))), shape
    if register is not None:
        return register.labels, register.shape
    if d & (d - 1):
        raise InputError(f"d = {d} is not a power of two; give the parts' dimensions as dims=")
    qubits = d.bit_length() - 1
    return tuple(range(qubits)), (2,) * qubits
