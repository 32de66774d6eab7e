"""Arrays whose rows are state vectors, such as the outcomes of several runs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqse._core._errors import InputError
from jaxqse._core._placement import is_placed
from jaxqse.inputs._arrays import as_array
from jaxqse.inputs.arrays import _on_device
from jaxqse.inputs.arrays._defects import within_tolerance


def as_state_rows(name: str, value: Any, d: int) -> jax.Array:
    """Return complex (..., d) unit vectors. Where they are concrete, their norms are checked."""
    rows = None
    if is_placed(value) and value.ndim:
        rows = _on_device.checked(value, _on_device.is_unit)
    if rows is None:
        rows = as_array(name, value)
    if rows.ndim == 0 or rows.shape[-1] != d:
        raise InputError(
            f"{name} has shape {rows.shape}, but the probe is for dimension {d}; give one state "
            f"of {d} amplitudes in each row, and the probe that measured it"
        )
    if isinstance(rows, jax.Array):  # traced, or checked on its own devices
        return _normalised(rows)
    with np.errstate(over="ignore"):
        norms = np.linalg.norm(rows.astype(complex, copy=False), axis=-1, keepdims=True)
    if norms.size and not within_tolerance(np.abs(norms - 1).max(), rows):
        worst = norms.flat[np.abs(norms - 1).argmax()]
        raise InputError(
            f"{name} holds a vector of norm {worst:.6g}, which is no state; divide each by its norm"
        )
    return jax.device_put((rows / norms).astype(rows.dtype))


@jax.jit
def _normalised(rows: jax.Array) -> jax.Array:
    return rows / jnp.linalg.norm(rows, axis=-1, keepdims=True)
