"""The kernels as JAX primitives, with derivatives of every order from the Lie algebra:

    dq(U) = Σ_jk (dU U⁻¹)_jk E_jk q(U).

This holds at every U, whereas the factorisation inside the kernels has a kink wherever an entry
vanishes. `jax.custom_jvp` would not do: reverse mode drops a custom rule from the linear part,
v ↦ q(U) v, so a second derivative would reach the factorisation after all.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Complex

from jaxqse._core import _anp as anp
from jaxqse._core._cache import cached
from jaxqse._core._memory import require_memory
from jaxqse.irreps._apply import apply_values
from jaxqse.irreps._diagrams import Shape, dimension
from jaxqse.irreps._generators import generators_from
from jaxqse.irreps._kernels import HIGHEST, by_rows, constants
from jaxqse.irreps._matrix import matrix_values


@partial(jax.jit, static_argnums=0)
def matrix(shape: Shape, U: Complex[Array, "*batch d d"]) -> Complex[Array, "*batch n n"]:
    """q_λ(U)."""
    return _matrix.bind(U, shape=shape)


@partial(jax.jit, static_argnums=0)
def apply(shape: Shape, U: Complex[Array, "... d d"], v: Complex[Array, "... n"]) -> Array:
    """q_λ(U) v, with the batch axes broadcast."""
    batch, dtype = jnp.broadcast_shapes(U.shape[:-2], v.shape[:-1]), jnp.result_type(U, v)
    U = jnp.broadcast_to(U.astype(dtype), batch + U.shape[-2:])
    return _apply.bind(U, jnp.broadcast_to(v.astype(dtype), batch + v.shape[-1:]), shape=shape)


def tangent(shape: Shape, U: Array, dU: Array, image: Complex[Array, "*batch n m"]) -> Array:
    """The derivative along dU of `image` = q(U) A, at fixed A."""
    X = jnp.matmul(dU, _inverse(U), precision=HIGHEST).reshape(*U.shape[:-2], len(shape) ** 2)

    @jax.checkpoint  # or reverse mode would keep one shuffled copy of `image` for each step
    def term(X: Array, image: Array, column: Array, value: Array, label: Array) -> Array:
        factor = anp.take(X, label, X.ndim - 1) * value
        return factor[..., None] * anp.take(image, column, image.ndim - 2)

    def add_term(total: Array, entries: tuple[Array, ...]) -> tuple[Array, None]:
        return total + term(X, image, *entries), None

    tables = constants(_algebra(shape), U.real.dtype)
    return jax.lax.scan(add_term, jnp.zeros_like(image), tables)[0]


@cached
def _algebra(shape: Shape) -> tuple[np.ndarray, ...]:
    """All the E_jk together, by rows: each entry's column, value and label j·d + k."""
    d, parts, count = len(shape), [], 0
    for j in range(d):
        for k, generator in enumerate(generators_from(shape, j), start=j):
            E = generator.tocoo()
            parts.append((E.row, E.col, E.data, np.full(E.nnz, j * d + k, np.int32)))
            if k > j:
                parts.append((E.col, E.row, E.data, np.full(E.nnz, k * d + j, np.int32)))
            count += 2 * E.nnz
            require_memory(160 * count, f"differentiating shape {shape}", "use a smaller shape")
    return by_rows(dimension(shape), *map(np.concatenate, zip(*parts, strict=True)))


@jax.custom_jvp
def _inverse(U: Array) -> Array:
    """U†, differentiated as U⁻¹, so that q is differentiated as the rational function it is."""
    return U.conj().mT


@_inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = _inverse(*primals)
    product = partial(jnp.matmul, precision=HIGHEST)
    return inverse, -product(product(inverse, *tangents), inverse)


def _primitive(name: str, kernel: Callable[..., Array], result: Callable[..., Any]) -> Primitive:
    """A primitive whose operands share their leading batch axes."""
    primitive = Primitive(name)

    def batch(operands: Any, axes: Any, shape: Shape) -> tuple[Array, int]:
        pairs = list(zip(operands, axes, strict=True))
        size = next(x.shape[axis] for x, axis in pairs if axis is not None)
        moved = (batching.bdim_at_front(x, axis, size) for x, axis in pairs)
        return primitive.bind(*moved, shape=shape), 0

    primitive.def_impl(kernel)
    primitive.def_abstract_eval(result)
    batching.primitive_batchers[primitive] = batch
    mlir.register_lowering(primitive, mlir.lower_fun(kernel, multiple_results=False))
    return primitive


_matrix = _primitive(
    "irrep_matrix",
    matrix_values,
    lambda U, shape: U.update(shape=U.shape[:-2] + 2 * (dimension(shape),), weak_type=False),
)
ad.defjvp2(_matrix, lambda dU, q, U, shape: tangent(shape, U, dU, q))

_apply = _primitive("irrep_apply", apply_values, lambda U, v, shape: v.update(weak_type=False))
ad.defjvp2(
    _apply,
    lambda dU, image, U, v, shape: tangent(shape, U, dU, image[..., None])[..., 0],
    lambda dv, image, U, v, shape: _apply.bind(U, dv, shape=shape),
)
# The generators are real, with E_kj the transpose of E_jk. So q(U)ᵀ = q(Uᵀ).
ad.primitive_transposes[_apply] = lambda cotangent, U, v, shape: (
    None,
    _apply.bind(U.mT, ad.instantiate_zeros(cotangent), shape=shape),
)
