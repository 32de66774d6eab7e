"""The probe and the measurement vector η as exact matrix product states on the n qudits."""

import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import opt_einsum
from jaxtyping import Array, Float

from jaxqse._core import _anp as anp
from jaxqse._core._errors import InputError
from jaxqse._core._memory import require_memory
from jaxqse._core._placement import stored
from jaxqse._core._tracing import working
from jaxqse.network import _bond_basis as basis
from jaxqse.network._bond_basis import bond_size
from jaxqse.network._contraction import contract
from jaxqse.network._links import Link, block_link, dicke_link
from jaxqse.probe._probe import Probe, check_probe
from jaxqse.probe._split import Split

_REMEDY = 'use fewer queries (engine="jacobi" needs no tensors)'


class MatrixProductState(eqx.Module):
    """A real state on L antisymmetric blocks of d − 1 qudits, followed by N single qudits.

    It comes from `probe_mps` or `measurement_mps`. Only the signed Schmidt coefficients `weights`
    of the unit state across the cut after the last block are stored; `log_norm` is log ‖state‖.

    >>> qse.network.probe_mps(qse.Probe.analytic(3, 60))
    MatrixProductState(d=3, sites=60, largest_bond=165, log_norm=0)
    """

    d: int = eqx.field(static=True)
    L: int = eqx.field(static=True)
    N: int = eqx.field(static=True)
    log_norm: float = eqx.field(static=True)
    weights: Float[Array, " bond"]

    @property
    def bond_dimensions(self) -> tuple[int, ...]:
        """The sizes of the n − 1 bonds between neighbouring sites.

        >>> qse.network.probe_mps(qse.Probe.analytic(2, 8)).bond_dimensions
        (2, 3, 3, 3, 3, 3, 2)
        """
        d, L, N = self.d, self.L, self.N
        require_memory(64 * N, f"a list of {N:,} bonds", _REMEDY)
        sizes = []
        for block in range(L):
            sizes += [bond_size(d, block) * math.comb(d, m) for m in range(1, d - 1)]
            sizes.append(bond_size(d, block + 1))
        return (*sizes, *(bond_size(d, min(L, rest)) for rest in range(N - 1, 0, -1)))

    def tensors(self) -> list[Array]:
        """The n dense site tensors, each (left bond, d, right bond); the outer bonds have size 1.

        The first single qudit carries the weights and the norm. Sites before it are left
        isometries, and sites after it right isometries.

        Returns:
            A list of n real arrays, from the first site to the last.

        >>> [A.shape for A in qse.network.probe_mps(qse.Probe.analytic(2, 4)).tensors()]
        [(1, 2, 2), (2, 2, 2), (2, 2, 2), (2, 2, 1)]
        """
        return [stored(A, self.weights) for A in self._sites(self._norm())]

    def to_vector(self) -> Float[Array, " amplitudes"]:
        """The dⁿ amplitudes, with the first site the most significant digit.

        Returns:
            A real vector of length dⁿ.

        >>> singlet = qse.network.probe_mps(qse.Probe(2, 1, 1, [0, 1])).to_vector()
        >>> singlet.round(3).tolist()
        [0.0, 0.707, -0.707, 0.0]
        """
        n = Split(self.d, self.L, self.N).queries
        size = 24 * self.d**n if n * math.log10(self.d) < 300 else math.inf
        require_memory(size, f"a vector of {self.d}^{n} amplitudes", "use tensors()")
        sites = list(self._sites(self._norm()))
        # The two halves meet in the middle, so that no array is much larger than the result.
        left, right = np.ones((1, 1)), np.ones((1, 1))
        for A in sites[: n // 2]:
            left = _einsum("xi,iaj->xaj", left, A).reshape(-1, A.shape[2])
        for A in reversed(sites[n // 2 :]):
            right = _einsum("iaj,jx->iax", A, right).reshape(len(A), -1)
        return stored(_einsum("xi,iy->xy", left, right).ravel(), self.weights)

    def entropies(self) -> Float[Array, " bonds"]:
        """The entanglement entropy, in bits, of the normalised state across each of the bonds.

        Returns:
            n − 1 entropies, from the first bond to the last.

        >>> qse.network.probe_mps(qse.Probe(2, 1, 1, [0, 1])).entropies().round(9).tolist()
        [1.0]
        """
        sites, centre = list(self._sites(1.0)), (self.d - 1) * self.L
        left, right = [], []
        # Beyond a bond, away from the centre, all is isometric: the bond's own density matrix
        # has the Schmidt spectrum.
        rho = _einsum("iaj,kaj->ik", sites[centre], sites[centre])
        for A in reversed(sites[:centre]):
            left.append(_entropy(rho))
            rho = _einsum("iaj,jl,kal->ik", A, rho, A)
        rho = np.eye(len(sites[centre]))
        for A in sites[centre:-1]:
            rho = _einsum("iaj,ik,kal->jl", A, rho, A)
            right.append(_entropy(rho))
        return stored(anp.asarray(left[::-1] + right), self.weights)

    def _norm(self) -> float:
        if self.log_norm > math.log(jnp.finfo(self.weights.dtype).max):
            raise InputError(
                f"the state's norm, exp({self.log_norm:.0f}), overflows {self.weights.dtype}; "
                "use fewer queries, or turn on jax_enable_x64"
            )
        return math.exp(self.log_norm)

    def _sites(self, norm: float) -> Iterator[Any]:
        """The tensors in NumPy, as JAX would compile for each one's shape. One may be traced."""
        d, L, N = self.d, self.L, self.N
        bonds = (1, *self.bond_dimensions, 1)
        size = sum(16 * d * bonds[j] * bonds[j + 1] + 1000 for j in range(len(bonds) - 1))
        require_memory(size, f"the {len(bonds) - 1:,} dense site tensors", _REMEDY)
        for block in range(L):
            yield from _block_sites(d, block)
        weights = working(self.weights)
        for m in range(N, 0, -1):
            A = _dense(dicke_link(d, min(L, m), m), d, bond_size(d, min(L, m - 1))).T
            yield norm * weights[:, None, None] * A.astype(weights.dtype) if m == N else A

    def __repr__(self) -> str:
        d, L = self.d, self.L
        inside = bond_size(d, L - 1) * math.comb(d, d // 2) if L and d > 2 else 1
        return (
            f"MatrixProductState(d={d}, sites={Split(d, L, self.N).queries}, "
            f"largest_bond={max(inside, bond_size(d, L))}, log_norm={self.log_norm:.6g})"
        )


def probe_mps(probe: Probe) -> MatrixProductState:
    """The probe |p> = Σ f_i |Γ_i>|⊥_i> as an exact matrix product state, differentiable in f.

    It is `paper.probe_state`, on the n qudits.

    Args:
        probe: The probe.

    Returns:
        A unit state on its n qudits.

    >>> state = qse.network.probe_mps(qse.Probe.analytic(3, 6))
    >>> print(f"{jnp.linalg.norm(state.to_vector()):.6f}")
    1.000000
    """
    split, f = _checked_split(probe), working(probe.coefficients)
    weights = _einsum("i,io->o", f / anp.norm(f), basis.schmidt_map(split))
    return MatrixProductState(*split, 0.0, stored(weights, probe.coefficients))


def measurement_mps(probe: Probe) -> MatrixProductState:
    """|η> = Σ √(dim γ_i) |Γ_i>|⊥_i> on the probe's split; outcome V's vector is V^⊗n |η>.

    That is `paper.measurement_vector`, on the n qudits.

    Args:
        probe: A probe, of which only the split and the precision are used.

    Returns:
        A state on its n qudits, of squared norm Σ dim γ_i.

    >>> eta = qse.network.measurement_mps(qse.Probe.analytic(2, 4))
    >>> print(f"{jnp.sum(eta.to_vector() ** 2):.6f}")
    8.000000
    """
    split = _checked_split(probe)
    weights = stored(basis.measurement_weights(split), probe.coefficients)
    return MatrixProductState(*split, basis.log_measurement_norm(split), weights)


def _checked_split(probe: Any) -> Split:
    d, L = check_probe(probe).d, probe.L
    size = math.inf if basis.uncountable(d, L) else 24 * (L + d) * bond_size(d, L)
    require_memory(size, f"the network for d = {d}, n = {probe.queries:,}", _REMEDY)
    return probe.split


def _dense(link: Link, d: int, old_size: int) -> np.ndarray:
    """The isometry (old bond, d, new bond) that a link stands for."""
    used, size = link.source.shape
    A = np.zeros((old_size, d, size))
    source = np.where(link.weight != 0, link.source, 0)
    A[source, np.arange(d - used, d)[:, None], np.arange(size)] = link.weight
    return A


def _block_sites(d: int, block: int) -> Iterator[np.ndarray]:
    """A block's d − 1 tensors. Inside it, the bond is (earlier blocks' occupation, levels used)."""
    before = bond_size(d, block)
    for m in range(1, d):
        A = _dense(block_link(d, m), d, math.comb(d, m - 1))
        if m < d - 1:
            joined = np.einsum("op,iaj->oiapj", np.eye(before), A)
        else:
            count = _dense(dicke_link(d, block + 1, block + 1), d, before)
            joined = np.einsum("ojp,iaj->oiap", count, A)
        yield joined.reshape(before * len(A), d, -1)


def _einsum(subscripts: str, *operands: Any) -> Any:
    """In NumPy, unless an operand is JAX's. That one then sets the precision."""
    for operand in operands:
        if isinstance(operand, jax.Array):
            return contract(subscripts, *(each.astype(operand.dtype) for each in operands))
    return opt_einsum.contract(subscripts, *operands)


def _entropy(rho: Any) -> Any:
    spectrum = anp.eigvalsh(rho)
    spectrum = anp.where(spectrum > 0, spectrum, 1)
    return anp.maximum(-(spectrum * anp.log2(spectrum)).sum(), 0)
