"""Characters, as sums over weights.

Weyl's ratio of determinants is 0/0 at a repeated eigenvalue, and Jacobi–Trudi's determinant
cancels badly for long rows. The sum of multiplicity × monomial does neither.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from jaxqse._core._cache import cached
from jaxqse.irreps._derivatives import matrix, tangent
from jaxqse.irreps._diagrams import Shape, reduced
from jaxqse.irreps._kernels import constants, monomials, unit, unit_power
from jaxqse.irreps._matrix import require_matrices
from jaxqse.irreps._patterns import pattern_weights


@cached
def multiplicities(shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """The distinct weights, as a (d, count) array, and how many patterns have each."""
    weights, counts = np.unique(pattern_weights(shape), axis=0, return_counts=True)
    return weights.T, counts.astype(float)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _character(shape: Shape, U: Complex[Array, "*batch d d"]) -> Complex[Array, "*batch"]:
    weights, counts = constants(multiplicities(reduced(shape)), U.real.dtype)
    x = _eigenvalues(U)
    powers = unit_power(x[..., None], np.arange(shape[0] - shape[-1] + 1))
    terms = counts * monomials(powers, weights)
    return terms.sum(axis=-1) * unit_power(x.prod(axis=-1), shape[-1])


@_character.defjvp
def _character_jvp(
    shape: Shape, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    # Eigenvalues are not differentiable where they meet, but the trace of the matrix is.
    (U,), (dU,) = primals, tangents
    require_matrices(shape, 3 * U.size // len(shape) ** 2, U.dtype, "differentiate `apply`")
    change = tangent(shape, U, dU, matrix(shape, U))
    return _character(shape, U), jnp.trace(change, axis1=-2, axis2=-1)


character = jax.jit(_character, static_argnums=0)


def _eigenvalues(U: Complex[Array, "*batch d d"]) -> Complex[Array, "*batch d"]:
    """A unitary's eigenvalues from Hermitian solvers alone, as those run on every device.

    U is turned so that −1 lies in a wide gap of its spectrum. Its Cayley transform is then a
    well-conditioned Hermitian matrix, with eigenvalues tan(φ/2).
    """
    angles = jnp.arccos(jnp.clip(jnp.linalg.eigvalsh((U + U.conj().mT) / 2), -1, 1))
    angles = jnp.sort(jnp.concatenate([-angles, angles], axis=-1))
    gaps = jnp.diff(angles, append=angles[..., :1] + 2 * np.pi)
    widest = gaps.argmax(axis=-1, keepdims=True)
    turn = -jnp.exp(1j * jnp.take_along_axis(angles + gaps / 2, widest, axis=-1))
    V, identity = U * turn.conj()[..., None], jnp.eye(U.shape[-1], dtype=U.dtype)
    tangents = jnp.linalg.eigvalsh(1j * jnp.linalg.solve(identity + V, identity - V))
    return unit(turn * (1 + 1j * tangents) ** 2)
