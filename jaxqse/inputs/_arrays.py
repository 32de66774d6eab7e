"""Unitaries, states and operators: converted to JAX arrays, and checked where concrete."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqse.inputs._checks import integer, is_traced


def tolerance(dtype: Any) -> float:
    """How far an entry of U†U − I, or of a like defect, may be from 0 at this precision."""
    return 1e-6 if np.finfo(dtype).bits >= 64 else 1e-4


def as_array(name: str, value: Any) -> Any:
    """Return a finite complex NumPy array, or a complex tracer where `value` is traced."""
    if is_traced(value):
        traced = jnp.asarray(value)
        return traced.astype(jnp.result_type(traced, 1j))
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, got {type(value).__name__}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} is not finite: it holds NaN or infinity")
    single = array.dtype in (np.float32, np.complex64)
    return array.astype(np.complex64 if single else np.complex128, copy=False)


def as_unitary(name: str, value: Any, d: int | None = None) -> jax.Array:
    """Return a complex (..., d, d) array of unitaries."""
    U = as_array(name, value)
    if U.ndim < 2 or U.shape[-1] != U.shape[-2]:
        raise ValueError(f"{name} is not square: its shape is {U.shape}")
    if d is not None and U.shape[-1] != d:
        raise ValueError(f"{name} has dimension {U.shape[-1]}, but d = {d} is needed")
    if not is_traced(U) and U.size:
        defect = np.abs(U.conj().swapaxes(-1, -2) @ U - np.eye(U.shape[-1])).max()
        if defect > tolerance(U.dtype):
            raise ValueError(
                f"{name} is not unitary: an entry of U†U − I is {defect:.3g} in size, "
                f"above the tolerance of {tolerance(U.dtype):g}"
            )
    return jnp.asarray(U)


def as_state(name: str, value: Any, column: int | None = None) -> jax.Array:
    """Return the unit vector (..., d) that a source stands for: a vector, or a unitary's column."""
    array = as_array(name, value)
    if array.ndim == 1:
        if not is_traced(array) and abs(np.linalg.norm(array) - 1) > tolerance(array.dtype):
            raise ValueError(f"{name} has norm {np.linalg.norm(array):.6g}; divide by it")
        state = jnp.asarray(array)
    else:
        U = as_unitary(name, array)
        d = U.shape[-1]
        state = U[..., -1 if column is None else integer("column", column, -d, d - 1)]
    return state / jnp.linalg.norm(state, axis=-1, keepdims=True)


def as_projector(name: str, value: Any, d: int) -> jax.Array:
    """Return a boolean (d,) mask, or a complex (d, d) orthogonal projector."""
    return jnp.asarray(value, bool) if np.ndim(value) == 1 else jnp.asarray(as_array(name, value))


def as_observable(name: str, value: Any, d: int) -> jax.Array:
    """Return a real (d,) diagonal, or a complex Hermitian (d, d) matrix."""
    array = jnp.asarray(as_array(name, value))
    return array.real if array.ndim == 1 else array
