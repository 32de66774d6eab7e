"""Any state of n qudits, as a chain with one tensor for each."""

import math
import sys
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxqse._core import _anp as anp
from jaxqse._core._checks import fraction, integer
from jaxqse._core._errors import InputError, InputTypeError
from jaxqse._core._memory import require_memory
from jaxqse._core._placement import stored
from jaxqse._core._tracing import constant, is_traced, known, require_concrete
from jaxqse.inputs._arrays import as_array
from jaxqse.network import _sweeps as sweeps
from jaxqse.network._contraction import contract


class MatrixProductState(eqx.Module):
    """A state of n qudits whose amplitudes are the products A_1[a_1] A_2[a_2] … A_n[a_n].

    Make one with `from_tensors`, `from_vector` or `network.probe_mps`. It is a pytree, and works
    under `jit`, `vmap` and `grad`. As `state=`, it stands in for a probe's own state.

    Attributes:
        discarded: The weight that truncation has lost, 1 − |<cut|whole>|² for unit states. After
            several truncations it is an upper bound.

    >>> state = qse.network.probe_mps(qse.Probe.analytic(2, 20))
    >>> state
    MatrixProductState(d=2, sites=20, largest_bond=6, discarded=0)
    >>> cut = state.truncate(3)
    >>> print(f"{cut.discarded + abs(cut.overlap(state)) ** 2:.6f}")
    1.000000
    """

    _tensors: tuple[Array, ...]
    discarded: Float[Array, ""]

    @classmethod
    def from_tensors(cls, tensors: Sequence[Any]) -> "MatrixProductState":
        """The state with these tensors, which need not be normalised.

        Args:
            tensors: One array (left bond, d, right bond) for each qudit. The two outer bonds have
                size 1, and their axes may be left out.

        Returns:
            The state.

        >>> qse.MatrixProductState.from_tensors([np.eye(2), np.eye(2)]).to_vector().tolist()
        [1.0, 0.0, 0.0, 1.0]
        """
        if not isinstance(tensors, Sequence | np.ndarray | Array) or not len(tensors):
            raise InputTypeError("tensors must be a list with one array for each qudit")
        sites = [_numbers(f"tensors[{j}]", A) for j, A in enumerate(tensors)]
        if len(sites) > 1:
            sites[0] = sites[0][None] if sites[0].ndim == 2 else sites[0]
            sites[-1] = sites[-1][..., None] if sites[-1].ndim == 2 else sites[-1]
        _check_shapes([A.shape for A in sites])
        dtype = np.result_type(*(A.dtype for A in sites))
        sites = [constant(A.astype(dtype)) for A in sites]
        state = cls(tuple(sites), stored(0, sites[0], jnp.finfo(dtype).dtype))
        if not is_traced(state) and not np.isfinite(known(state.log_norm)):
            raise InputError("the product of these tensors is 0, which is no state")
        return state

    @classmethod
    def from_vector(cls, vector: Any, d: int) -> "MatrixProductState":
        """The state with these amplitudes, exactly. Unless it is traced, its bonds are the least.

        Args:
            vector: The dⁿ amplitudes, with the first qudit the most significant digit.
            d: The dimension of one qudit.

        Returns:
            The state.

        >>> qse.MatrixProductState.from_vector([1, 0, 0, 0, 0, 0, 0, 1], 2).bond_dimensions
        (2, 2)
        """
        d, rest = integer("d", d, 2), _numbers("vector", vector)
        n = round(math.log(max(rest.size, 1), d))
        if rest.shape != (d**n,) or not n:
            raise InputError(f"vector must have {d}ⁿ amplitudes, but has the shape {rest.shape}")
        require_memory(100 * rest.size, f"splitting {rest.size:,} amplitudes", "use from_tensors")
        rest, sites = rest[None], []
        for _ in range(n - 1):
            site, rest = _factors(rest.reshape(len(rest) * d, -1))
            sites.append(site.reshape(-1, d, len(rest)))
        return cls.from_tensors([*sites, rest[..., None]])

    @property
    def d(self) -> int:
        """The dimension of one qudit."""
        return self._tensors[0].shape[-2]

    @property
    def sites(self) -> int:
        """The number n of qudits."""
        return len(self._tensors)

    @property
    def bond_dimensions(self) -> tuple[int, ...]:
        """The sizes of the n − 1 bonds between neighbouring sites.

        >>> qse.network.probe_mps(qse.Probe.analytic(2, 8)).bond_dimensions
        (2, 3, 3, 3, 3, 3, 2)
        """
        return tuple(A.shape[-1] for A in self._tensors[:-1])

    @property
    def log_norm(self) -> Float[Array, ""]:
        """The logarithm of the state's norm."""
        mantissa, log_scale = sweeps.overlap(*[self._chain()] * 2)
        with np.errstate(divide="ignore"):
            return self._real((anp.log(abs(mantissa)) + log_scale) / 2)

    def tensors(self) -> list[Array]:
        """The site tensors.

        Returns:
            n arrays (left bond, d, right bond). The outer bonds have size 1.

        >>> [A.shape for A in qse.network.probe_mps(qse.Probe.analytic(2, 4)).tensors()]
        [(1, 2, 2), (2, 2, 2), (2, 2, 2), (2, 2, 1)]
        """
        return list(self._tensors)

    def to_vector(self) -> Array:
        """The dⁿ amplitudes, with the first site the most significant digit.

        Returns:
            A vector of length dⁿ.

        >>> singlet = qse.network.probe_mps(qse.Probe(2, 1, 1, [0, 1])).to_vector()
        >>> singlet.round(3).tolist()
        [0.0, 0.707, -0.707, 0.0]
        """
        d, n, sites = self.d, self.sites, list(map(known, check_state(self)._tensors))
        size = 24 * d**n if n * math.log10(d) < 300 else math.inf
        require_memory(size, f"a vector of {d}^{n} amplitudes", "use tensors()")
        # The two halves meet in the middle, so that no array is much larger than the result.
        left: Any = np.ones((1, 1), sites[0].dtype)
        right = left
        for A in sites[: n // 2]:
            left = contract("xi,iaj->xaj", left, A).reshape(-1, A.shape[2])
        for A in reversed(sites[n // 2 :]):
            right = contract("iaj,jx->iax", A, right).reshape(len(A), -1)
        return stored(contract("xi,iy->xy", left, right).ravel(), self._tensors[0])

    def overlap(self, other: "MatrixProductState") -> Array:
        """The inner product <self|other>, with neither state normalised.

        Args:
            other: A state of as many qudits, of the same dimension.

        Returns:
            One number.
        """
        traced = is_traced(self, check_state(other, self.d, self.sites, "other"))
        mantissa, log_scale = sweeps.overlap(self._chain(traced), other._chain(traced))
        dtype = np.result_type(self._tensors[0].dtype, other._tensors[0].dtype)
        return stored(mantissa * anp.exp(log_scale), self._tensors[0], dtype)

    def entropies(self) -> Float[Array, " bonds"]:
        """The entanglement entropy, in bits, of the normalised state across each of the bonds.

        Returns:
            n − 1 entropies, from the first bond to the last.

        >>> qse.network.probe_mps(qse.Probe(2, 1, 1, [0, 1])).entropies().round(9).tolist()
        [1.0]
        """
        spectra = self._cut()[0].spectra
        bits = _entropy(spectra) if anp.is_jax(spectra) else np.array(list(map(_entropy, spectra)))
        return self._real(bits[:-1])

    def canonical(self, centre: int = -1) -> "MatrixProductState":
        """The normalised state, with left isometries before one site and right ones after it.

        Args:
            centre: That site, counted from 0; by default the last.

        Returns:
            The same state in that gauge.
        """
        centre = integer("centre", centre, -self.sites, self.sites - 1) % self.sites
        if centre == self.sites - 1:
            return self._swept(*self._cut(), centre)
        right = self._mirrored().canonical()._mirrored()
        return right._swept(*right._cut(), centre)

    def truncate(
        self, bond: int | None = None, *, tolerance: float | None = None
    ) -> "MatrixProductState":
        """A normalised state with smaller bonds, which keep their largest Schmidt coefficients.

        Args:
            bond: The largest size of a bond.
            tolerance: In place of that, the most weight to lose. The bonds then depend on the
                values, so the state cannot be traced.

        Returns:
            The state, with the weight lost in `discarded`.
        """
        if (bond is None) == (tolerance is None):
            raise InputError("give either bond or tolerance")
        if bond is None:
            require_concrete("a traced state needs a fixed bond, not a tolerance", self)
            cut, kept = self._cut(allowed=fraction("tolerance", tolerance) / self.sites)
        else:
            cut, kept = self._cut(integer("bond", bond, 1))
        # Each projection lies within the one before, so the shares that they keep multiply.
        lost = -anp.expm1(anp.log1p(-anp.asarray(cut.lost)).sum())
        state = self._swept(cut, kept, self.sites - 1)
        return MatrixProductState(state._tensors, self._real(_in_all(known(self.discarded), lost)))

    def __repr__(self) -> str:
        if not all(hasattr(A, "shape") for A in self._tensors):
            return eqx.tree_pformat(self)
        lost, bond = known(self.discarded, np.zeros(0)), max(self.bond_dimensions, default=1)
        shown = "" if lost.ndim else f", discarded={lost:.3g}"
        return f"MatrixProductState(d={self.d}, sites={self.sites}, largest_bond={bond}{shown})"

    def _chain(self, traced: bool = False) -> sweeps.Chain:
        """The tensors for a sweep: in NumPy's double precision, unless one is traced."""
        sites = list(map(known, check_state(self)._tensors))
        if traced or is_traced(self):
            return jnp.asarray(sweeps.padded(sites))
        return [A.astype(np.result_type(A, np.float64)) for A in sites]

    def _cut(self, bond: int = sys.maxsize, allowed: float = 0.0) -> tuple[sweeps.Cut, list[int]]:
        """One sweep from the left, and the sizes of the bonds that it leaves."""
        sizes = (*self.bond_dimensions, 1)
        kept = list(accumulate(sizes, lambda last, own: min(last * self.d, own, bond), initial=1))[
            1:
        ]
        if anp.is_jax(chain := self._chain()):
            return sweeps.cut(chain, jnp.array(kept), max(kept)), kept
        cut = sweeps.cut(chain, kept, max(kept), allowed)
        return cut, [A.shape[2] for A in cut.sites]

    def _swept(self, cut: sweeps.Cut, kept: list[int], centre: int) -> "MatrixProductState":
        """The sweep's isometries up to `centre`, which takes what is left of it; then our own."""
        sizes = [1, *kept]
        sites = [cut.sites[j][: sizes[j], :, : sizes[j + 1]] for j in range(centre + 1)]
        rest = cut.remainders[centre][: kept[centre], : self._tensors[centre].shape[2]]
        sites[-1] = contract("iaj,jk->iak", sites[-1], rest)
        tensors = [stored(A, self._tensors[0]) for A in sites]
        return MatrixProductState((*tensors, *self._tensors[centre + 1 :]), self.discarded)

    def _mirrored(self) -> "MatrixProductState":
        tensors = (stored(known(A).T, A) for A in reversed(self._tensors))
        return MatrixProductState(tuple(tensors), self.discarded)

    def _real(self, value: Any) -> Array:
        return stored(value, self._tensors[0], jnp.finfo(self._tensors[0].dtype).dtype)


def check_state(
    state: Any, d: int | None = None, sites: int | None = None, name: str = "state"
) -> MatrixProductState:
    """Return `state` if it is one matrix product state, of this size where that is given."""
    if not isinstance(state, MatrixProductState):
        raise InputTypeError(
            f"{name} must be a MatrixProductState, got {type(state).__name__}; use "
            "MatrixProductState.from_tensors or from_vector"
        )
    if state._tensors[0].ndim != 3:
        raise InputError(f"{name} is a batch of states; map over it with jax.vmap")
    if d is not None and (state.d, state.sites) != (d, sites):
        raise InputError(
            f"{name} has {state.sites} qudits of dimension {state.d}, but must have {sites} of "
            f"dimension {d}"
        )
    return state


def _numbers(name: str, value: Any) -> Any:
    """A finite array, which stays real if it is, as that halves a contraction's work."""
    array = as_array(name, value)
    return array if np.iscomplexobj(value) or known(array.imag, np.zeros(1)).any() else array.real


def _check_shapes(shapes: list[tuple[int, ...]]) -> None:
    for j, shape in enumerate(shapes):
        if len(shape) != 3 or not all(shape) or not 2 <= shape[1] == shapes[0][1]:
            raise InputError(
                f"tensors[{j}] has the shape {shape}; each must be (left bond, d, right bond), "
                "with one d ≥ 2 for all"
            )
        if j and shape[0] != shapes[j - 1][2]:
            raise InputError(
                f"tensors[{j - 1}] has a right bond of size {shapes[j - 1][2]}, but tensors[{j}] a "
                f"left bond of size {shape[0]}"
            )
    if (ends := (shapes[0][0], shapes[-1][2])) != (1, 1):
        raise InputError(f"the chain's outer bonds have the sizes {ends}, but must both be 1")


def _factors(matrix: Any) -> tuple[Any, Any]:
    """Two factors of a matrix, with the least inner size that can be known."""
    if is_traced(matrix):
        identity = np.eye(min(matrix.shape), dtype=matrix.dtype)
        return (identity, matrix) if len(matrix) == len(identity) else (matrix, identity)
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    rank = max((values > 16 * np.finfo(values.dtype).eps * values[0]).sum(), 1)
    return left[:, :rank], values[:rank, None] * right[:rank]


def _entropy(spectrum: Any) -> Any:
    spectrum = anp.where(spectrum > 0, spectrum, 1)
    return anp.maximum(-(spectrum * anp.log2(spectrum)).sum(-1), 0)


def _in_all(first: Any, second: Any) -> Any:
    """The most that two truncations can lose: their trace distances add, at worst."""
    cross = 2 * anp.sqrt(anp.fixed(first * second))
    return anp.minimum(first + second + cross, 1)
