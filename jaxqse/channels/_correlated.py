"""Noise that ties queries together: a random process in time, and crosstalk between neighbours."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxqse._core._errors import InputError, InputTypeError
from jaxqse._core._memory import require_memory
from jaxqse._core._tracing import concretely, known, require_concrete
from jaxqse.inputs._arrays import as_matrices
from jaxqse.inputs._operators import as_observable
from jaxqse.inputs.frameworks._foreign import refusing

SLOWEST = 10_000  # queries: longer than any run that the network can hold
_TONES = 64  # each at a random frequency; with this many, the angles are very nearly Gaussian


class Crosstalk(eqx.Module):
    """A channel on the qudits (1, 2), then on (2, 3), and so on. From `Channel.crosstalk`."""

    d: int = eqx.field(static=True)
    operators: Any  # (k, d², d²)

    def __repr__(self) -> str:
        return f"Channel.crosstalk(d={self.d}, operators={self.operators.shape[-3]})"


class Process(eqx.Module):
    """A random unitary after each query, drawn afresh for each run. See `Channel.drift`."""

    d: int = eqx.field(static=True)
    name: str | None = eqx.field(static=True)
    strength: Any
    _draw: Partial  # of a key and the number of queries

    def unitaries(self, key: Array, queries: int) -> Array:
        """Draw one run's errors.

        Args:
            key: A JAX random key.
            queries: The run's length n.

        Returns:
            The unitary that follows each query, (n, d, d).
        """
        return self._draw(key, queries)

    def __repr__(self) -> str:
        return f"Channel.{self.name or 'process'}({self.d}, {self.strength})"


def draw_runs(process: Process, keys: Array, queries: int) -> Array:
    """The errors of a run for each key, checked to be unitary."""
    size = 32 * len(keys) * queries * process.d**2
    require_memory(size, f"{len(keys):,} runs of this process", "draw fewer at a time")
    runs = jax.vmap(lambda key: process.unitaries(key, queries))(keys)
    return runs if process.name else as_matrices("noise(key)", runs)


def users_process(name: str, function: Callable[[Array], Any], d: int, queries: int) -> Process:
    """A function from a key to (n, d, d) unitaries, as a process."""
    with refusing(f"{name} must take one JAX key, and be written with jax.numpy and jax.random"):
        traced = jax.make_jaxpr(lambda key: jnp.asarray(function(key)))(jax.random.key(0))
    if (shape := traced.out_avals[0].shape) != (queries, d, d):
        raise InputError(
            f"{name} returns the shape {shape}, but must return ({queries}, {d}, {d}): one "
            "unitary for each query"
        )
    # What the function closes over is listed as leaves, so that a traced strength is seen.
    return Process(
        d, None, None, Partial(lambda _, key, n: jnp.asarray(function(key)), traced.consts)
    )


def rotations(name: str, d: int, strength: Any, generator: Any, *options: Any) -> Process:
    """The process exp(−i · strength · φ_j · generator), for the named law of the angles φ_j."""
    angle = known(strength)
    if angle.ndim or angle.dtype.kind not in "fiu":
        raise InputTypeError(f"{name} takes one real angle, got {angle.dtype}{list(angle.shape)}")
    if not 0 <= known(angle, 0) < math.inf:
        raise InputError(f"{name} takes a finite angle of at least 0, got {angle}")
    require_memory(64 * d * d, f"{name} at d = {d:,}", "use a smaller d")
    generator = np.arange(d) - (d - 1) / 2 if generator is None else generator
    require_concrete("generator cannot be traced; write the process as a function", generator)
    with concretely():
        operator = as_observable("generator", generator, d)
    if not hasattr(operator, "shape"):
        raise InputError("generator must be a dense matrix or a diagonal")
    matrix = np.asarray(operator)
    spectrum = np.linalg.eigh(np.diag(matrix) if matrix.ndim == 1 else matrix)
    angles = Partial({"drift": _ramp, "one_over_f": _flicker}[name], *options)
    return Process(d, name, angle[()], Partial(_turns, angles, angle * 1.0, *spectrum))


@partial(jax.jit, static_argnums=5)
def _turns(angles: Partial, strength: Any, values: Any, vectors: Any, key: Array, n: int) -> Array:
    phases = jnp.exp(-1j * strength * angles(key, jnp.arange(n, dtype=float))[:, None] * values)
    return jnp.matmul(vectors * phases[:, None], vectors.conj().T, precision="highest")


def _ramp(key: Array, times: Array) -> Array:
    return jax.random.normal(key) * times


def _flicker(slowest: Any, key: Array, times: Array) -> Array:
    """Unit variance, shared equally among the octaves from the period 2 to the slowest."""
    first, second = jax.random.split(key)
    place = (jnp.arange(_TONES) + jax.random.uniform(first, (_TONES,))) / _TONES
    phases = times[:, None] * jnp.pi * (2 / slowest) ** place
    even, odd = jax.random.normal(second, (2, _TONES)) / math.sqrt(_TONES)
    return (even * jnp.cos(phases) + odd * jnp.sin(phases)).sum(-1)
