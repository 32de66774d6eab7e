"""The one way to be traced.

A value under `jit`, `vmap` or `grad` is *traced*: only its shape is known. A public function meets
that at its boundary, so that its kernels need not.

1. It checks those that are `known`, skips the rest with `unless_traced`, or refuses them with
   `require_concrete`.
2. It converts them with `working`: to NumPy, where nothing compiles, unless one is traced.
3. Its kernels are plain. They call `anp`, which follows the arrays that it gets.

Ask `is_traced` itself only where a traced value takes another route, as it does to the law.
"""

import dataclasses
import functools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxqse._core._errors import InputTypeError
from jaxqse._core._jax_internals import untraced


def is_traced(*values: Any) -> bool:
    """Whether any leaf is under a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def known(value: Any, otherwise: Any = ...) -> Any:
    """An array in NumPy, where a caller's `jit` cannot trace what follows from it.

    A traced one gives `otherwise`, such as a value that passes a check, or by default itself.
    """
    if not is_traced(value):
        return np.asarray(value)
    return jnp.asarray(value) if otherwise is ... else otherwise


def unless_traced(check: Callable[..., Any]) -> Callable[..., Any]:
    """For a check of values. It is skipped, and gives None, if an argument is traced."""
    return functools.wraps(check)(lambda *values: None if is_traced(values) else check(*values))


def require_concrete(refusal: str, *values: Any) -> None:
    """Refuse traced values, with this message."""
    if is_traced(values):
        raise InputTypeError(refusal)


def working(arrays: Any, dtype: Any = None, on_device: bool = False) -> Any:
    """A tree of arrays in NumPy's float64; or JAX's, in `dtype`, if any is traced or if asked."""
    if on_device or is_traced(arrays):
        return jax.tree.map(lambda array: jnp.asarray(array, dtype), arrays)
    return jax.tree.map(lambda array: np.asarray(array, np.float64), arrays)


def concretely(*values: Any) -> AbstractContextManager[Any]:
    """Run a block outside any caller's `jit`, unless one of these values is traced."""
    return nullcontext() if is_traced(values) else untraced()


def constant(value: Any) -> jax.Array:
    """A value as a JAX array, which a caller's `jit` does not make traced. Nothing compiles."""
    with concretely(value):
        return jax.device_put(known(value))


def repr_of_values(method: Callable[[Any], str]) -> Callable[[Any], str]:
    """For a result's `__repr__` that reads its values. One without values shows its structure."""

    @functools.wraps(method)
    def shown(result: Any) -> str:
        first = getattr(result, dataclasses.fields(result)[0].name)
        readable = isinstance(first, jax.Array | np.ndarray) and not is_traced(result)
        with concretely(result):
            return method(result) if readable else eqx.tree_pformat(result)

    return shown


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def no_derivative(values: Any, refusal: str) -> Any:
    """The same values. A derivative through them is refused, with this message."""
    return values


@no_derivative.defjvp
def _refuse_derivative(refusal: str, primals: Any, tangents: Any) -> Any:
    raise InputTypeError(refusal)
