"""One kernel for NumPy and for JAX.

A public function chooses once, by converting its arguments: to NumPy's float64 on the host, where
nothing compiles, or to JAX if they are traced or on a device. Kernels follow the arrays they get.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqse._core._tracing import is_traced


def namespace(array: Any) -> Any:
    """jax.numpy for a JAX array, traced or not, and NumPy for anything else."""
    return jnp if isinstance(array, jax.Array) else np


def host_unless_traced(value: Any) -> Any:
    """A concrete value in NumPy, where it stays concrete under a caller's `jit`. A tracer stays."""
    return value if is_traced(value) else np.asarray(value)
