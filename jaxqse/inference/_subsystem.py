"""The mixed state of some of a pure state's qubits."""

import math
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqse._core._checks import integer
from jaxqse._core._errors import InputError, InputTypeError
from jaxqse._core._memory import require_memory
from jaxqse.inputs._register import LOST_LABELS, Register, listed


def reduced_state(
    state: Array, keep: Any, dims: Sequence[int] | None, register: Register | None
) -> Array:
    """Trace |ψ><ψ| over all but `keep`. Qubit j of the result is `keep[j]`.

    The result is in the source's convention: its qubit 0 is the rightmost bit for Qiskit, and
    otherwise the leftmost. So qubits listed in ascending order give each framework's own trace.
    """
    single = (
        isinstance(keep, str) or not isinstance(keep, Iterable) or getattr(keep, "ndim", 1) == 0
    )
    wanted = [keep] if single else list(keep)
    parts = _parts(state.shape[-1], dims, register)
    if parts.labelling == "loose" and not any(isinstance(key, int) for key in parts.all_keys()):
        # An array on named qubits can also be numbered, as any other array is.
        parts = parts if all(parts.axis(x) is not None for x in wanted) else _numbered(parts.shape)
    shape, kept = parts.shape, [_axis(parts, label) for label in wanted]
    if not kept or len(set(kept)) < len(kept):
        raise InputError(f"keep must name at least one qubit, and none twice; got {wanted}")
    if parts.framework == "qiskit":
        kept.reverse()
    if dims is None and register is not None and register.labelling == "lost":
        warnings.warn(
            f"{LOST_LABELS}, so keep counts from the leftmost bit; give dims= to confirm that",
            stacklevel=3,
        )

    batch, size = state.shape[:-1], math.prod(shape[axis] for axis in kept)
    entries = math.prod(batch) * size**2
    require_memory(entries * state.dtype.itemsize, "this density matrix", "keep fewer qubits")
    sources = [len(batch) + axis for axis in kept]
    targets = [len(batch) + place for place in range(len(kept))]
    factor = jnp.moveaxis(state.reshape(*batch, *shape), sources, targets).reshape(*batch, size, -1)
    return jnp.matmul(factor, factor.conj().mT, precision="highest")


def _axis(parts: Register, label: Any) -> int:
    axis = None if isinstance(label, bool) else parts.axis(label)
    if axis is None:
        raise InputError(
            f"keep holds {label!r}, which is not a qubit of the state; "
            f"choose from {listed(parts.labels)}"
        )
    return axis


def _parts(d: int, dims: Sequence[int] | None, register: Register | None) -> Register:
    """The parts that `keep` names: the source's qubits, or else parts numbered from the left."""
    if dims is not None:
        if not isinstance(dims, Iterable):
            raise InputTypeError(
                f"dims must list the parts' dimensions, as in (2, 3); got {dims!r}"
            )
        shape = tuple(integer("each of dims", size, 1) for size in dims)
        if math.prod(shape) != d:
            raise InputError(f"dims = {shape} must multiply to d = {d}")
        return _numbered(shape)
    if register is not None and register.labelling != "lost":
        return register
    if d & (d - 1):
        raise InputError(f"d = {d} is not a power of two; give the parts' dimensions as dims=")
    return _numbered((2,) * (d.bit_length() - 1))


def _numbered(shape: tuple[int, ...]) -> Register:
    """Parts numbered from the left, as PennyLane's wires are."""
    return Register("pennylane", tuple(range(len(shape))), shape)
