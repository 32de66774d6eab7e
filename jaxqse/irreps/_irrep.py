"""The public face of one irreducible representation."""

import itertools
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from jaxqse._core._checks import broadcast, integer
from jaxqse._core._errors import InputError
from jaxqse._core._memory import require_memory
from jaxqse._core._placement import together
from jaxqse.inputs._arrays import as_matrices, as_vectors
from jaxqse.irreps import _derivatives, _patterns
from jaxqse.irreps._apply import apply_bytes
from jaxqse.irreps._character import character, multiplicities
from jaxqse.irreps._clebsch_gordan import clebsch_gordan
from jaxqse.irreps._diagrams import Shape, add_box, as_shape, dimension, reduced
from jaxqse.irreps._generators import generators_from
from jaxqse.irreps._matrix import require_matrices


class Irrep(eqx.Module):
    """The irreducible representation Q_λ of U(d), in the Gelfand–Tsetlin basis.

    An Irrep is a hashable label, and costs nothing until it is used. Its tables are built once for
    each shape.

    Args:
        shape: λ, as d non-increasing integers, which may be negative.

    >>> rep = qse.Irrep((4, 2, 0))
    >>> rep
    Irrep(shape=(4, 2, 0), dim=27)
    >>> U, V = qse.haar_unitary(jax.random.key(0), 3, (2,))
    >>> np.allclose(rep.matrix(U @ V), rep.matrix(U) @ rep.matrix(V))
    True
    """

    shape: Shape = eqx.field(static=True)

    def __init__(self, shape: Any) -> None:
        self.shape = as_shape("shape", shape)

    @property
    def d(self) -> int:
        """The size of the unitaries: the number of rows of the shape."""
        return len(self.shape)

    @property
    def dim(self) -> int:
        """The exact dimension, by Weyl's formula Π_(i<j) (λ_i − λ_j + j − i) / (j − i)."""
        return dimension(self.shape)

    @property
    def patterns(self) -> tuple[_patterns.Pattern, ...]:
        """The basis: Gelfand–Tsetlin patterns, top row first, in descending lexicographic order.

        >>> qse.Irrep((1, 0)).patterns
        (((1, 0), (1,)), ((1, 0), (0,)))
        """
        return _patterns.patterns(self.shape)

    @property
    def tableaux(self) -> tuple[_patterns.Tableau, ...]:
        """The semistandard tableau of each pattern, as rows of the letters 1…d.

        >>> qse.Irrep((2, 1)).tableaux
        (((1, 1), (2,)), ((1, 2), (2,)))
        """
        if self.shape[-1] < 0:
            raise InputError(
                f"shape {self.shape} has a negative row, so no tableaux; use `patterns`"
            )
        what = f"listing the tableaux of shape {self.shape}"
        require_memory(8 * self.dim * sum(self.shape), what, "use `patterns`")
        return tuple(map(_patterns.tableau, self.patterns))

    @property
    def weights(self) -> np.ndarray:
        """The (dim, d) integers w for which q(diag(x)) = diag(Π_j x_j^w_j).

        >>> qse.Irrep((2, 0)).weights.tolist()
        [[2, 0], [1, 1], [0, 2]]
        """
        return _patterns.pattern_weights(self.shape)

    def matrix(self, U: Any) -> Complex[Array, "*batch dim dim"]:
        """The matrix q_λ(U) that represents U.

        Args:
            U: Unitaries, of shape (..., d, d).

        Returns:
            Unitaries of shape (..., dim, dim), in the order of `patterns`.

        >>> U = qse.haar_unitary(jax.random.key(0), 3)
        >>> np.allclose(qse.Irrep((1, 0, 0)).matrix(U), U)
        True
        """
        U = as_matrices("U", U, self.d)
        remedy = "use `apply`, which never forms the matrix"
        require_matrices(self.shape, math.prod(U.shape[:-2]), U.dtype, remedy)
        return _derivatives.matrix(self.shape, U)

    def apply(self, U: Any, vector: Any) -> Complex[Array, "*batch dim"]:
        """q_λ(U) · vector, in O(dim) memory.

        Args:
            U: Unitaries, of shape (..., d, d).
            vector: Vectors, of shape (..., dim). Their leading axes broadcast with U's.

        Returns:
            The images, of shape (..., dim).

        >>> swap = np.array([[0, 1], [1, 0]])
        >>> np.allclose(qse.Irrep((2, 0)).apply(swap, [1, 2, 3]), [3, 2, 1])
        True
        """
        U, v = together(as_matrices("U", U, self.d), as_vectors("vector", vector))
        if v.shape[-1:] != (self.dim,):
            raise InputError(
                f"vector has shape {v.shape}, but its last axis must be dim = {self.dim:,}"
            )
        count = math.prod(broadcast("the batch axes of U and vector", U.shape[:-2], v.shape[:-1]))
        require_memory(
            apply_bytes(self.shape, count, max(U.dtype.itemsize, v.dtype.itemsize)),
            f"applying shape {self.shape} to {count:,} of its vectors",
            "use a smaller shape or batch",
        )
        return _derivatives.apply(self.shape, U, jnp.asarray(v))

    def character(self, U: Any) -> Complex[Array, "*batch"]:
        """tr q_λ(U), without the matrix. Eigenvalues of U may repeat.

        Args:
            U: Unitaries, of shape (..., d, d).

        Returns:
            One complex number for each unitary.

        >>> print(f"{qse.Irrep((4, 2, 0)).character(np.eye(3)).real:.6f}")
        27.000000
        """
        U = as_matrices("U", U, self.d)
        _patterns.require_patterns(self.shape)
        count, terms = math.prod(U.shape[:-2]), len(multiplicities(reduced(self.shape))[1])
        require_memory(
            (self.d + 1) * count * terms * U.dtype.itemsize,
            f"taking {count:,} characters of shape {self.shape}",
            "use a smaller batch",
        )
        return character(self.shape, U)

    def generator(self, i: int, j: int, *, sparse: bool = False) -> Any:
        """E_ij, the image of the matrix unit |i><j|.

        So q(exp X) = exp(Σ X_ij E_ij).

        Args:
            i: The row, counted from 0.
            j: The column, counted from 0.
            sparse: Whether to return a SciPy `csr_array` in place of a NumPy array.

        Returns:
            A real (dim, dim) matrix.

        >>> qse.Irrep((1, 0)).generator(0, 1).tolist()
        [[0.0, 1.0], [0.0, 0.0]]
        """
        i, j = integer("i", i, 0), integer("j", j, 0)
        if max(i, j) >= self.d:
            raise InputError(f"i and j count from 0 to d − 1 = {self.d - 1}, got {i} and {j}")
        self._require_dense(0 if sparse else self.dim**2, "a generator")
        E = next(itertools.islice(generators_from(self.shape, min(i, j)), abs(i - j), None))
        E = E.T if i > j else E
        return E.tocsr(copy=True) if sparse else E.toarray()

    def branching(self) -> dict[Shape, slice]:
        """The restriction to U(d−1): each μ that interlaces λ, and its stretch of the basis.

        q_λ(B ⊕ 1) is block diagonal, with q_μ(B) on that stretch.

        Returns:
            A slice of the basis for each shape μ.

        >>> qse.Irrep((1, 0, 0)).branching()
        {(1, 0): slice(0, 2, None), (0, 0): slice(2, 3, None)}
        """
        count = math.prod(a - b + 1 for a, b in itertools.pairwise(self.shape))
        what = f"listing the branches of shape {self.shape}"
        require_memory(count * (300 + 8 * self.d), what, "use a smaller shape")
        blocks, start = {}, 0
        for row in _patterns.rows_below(np.array([self.shape]))[1]:
            mu = tuple(row.tolist())
            blocks[mu] = slice(start, start := start + dimension(mu))
        return blocks

    def clebsch_gordan(self, *, sparse: bool = False) -> dict[Shape, Any]:
        """The decomposition Q_λ ⊗ C^d = ⊕ Q_ν, over each ν that is λ plus one box.

        Each ν maps to a real (dim ν, dim · d) matrix C with C (q_λ(U) ⊗ U) = q_ν(U) C; column
        S·d + i is |S>|i>, as in `np.kron`. Stacked, they make an orthogonal matrix. The
        coefficients of the last letter, i = d − 1, are non-negative, as in the paper.

        Args:
            sparse: Whether to return SciPy `csr_array`s in place of NumPy arrays.

        Returns:
            The matrix C for each shape ν.

        >>> qse.Irrep((1, 0)).clebsch_gordan()[1, 1].round(4).tolist()
        [[0.0, 0.7071, -0.7071, 0.0]]
        """
        self._require_dense(0 if sparse else (self.dim * self.d) ** 2, "the Clebsch–Gordan matrix")
        blocks = {nu: clebsch_gordan(self.shape, k) for k, nu in add_box(self.shape).items()}
        return blocks if sparse else {nu: C.toarray() for nu, C in blocks.items()}

    def _require_dense(self, entries: int, what: str) -> None:
        require_memory(8 * entries, f"{what} of shape {self.shape}", "pass sparse=True")

    def __repr__(self) -> str:
        return f"Irrep(shape={self.shape}, dim={self.dim})"
