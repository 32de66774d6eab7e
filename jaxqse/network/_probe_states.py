"""The probe and the measurement vector η as exact matrix product states on the n qudits.

The chain has L antisymmetric blocks of d − 1 qudits, and then N single qudits. Only the first
single qudit's tensor depends on the coefficients. Those before it are left isometries, and those
after it right isometries.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxqse._core import _anp as anp
from jaxqse._core._errors import InputError
from jaxqse._core._memory import require_memory
from jaxqse._core._placement import stored
from jaxqse._core._tracing import working
from jaxqse.network import _bond_basis as basis
from jaxqse.network._bond_basis import bond_size
from jaxqse.network._links import Link, block_link, dicke_link
from jaxqse.network._mps import MatrixProductState
from jaxqse.probe._probe import Probe, check_probe
from jaxqse.probe._split import Split

_REMEDY = 'use fewer queries (engine="jacobi" needs no tensors)'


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
    return _state(probe, anp.matmul(f / anp.norm(f), basis.schmidt_map(split).astype(f.dtype)))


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
    log_norm, dtype = basis.log_measurement_norm(split), probe.coefficients.dtype
    if log_norm > math.log(jnp.finfo(dtype).max):
        raise InputError(
            f"the state's norm, exp({log_norm:.0f}), overflows {dtype}; use fewer queries, or turn "
            "on jax_enable_x64"
        )
    return _state(probe, math.exp(log_norm) * basis.measurement_weights(split))


def bond_dimensions(split: Split) -> tuple[int, ...]:
    """The sizes of the n − 1 bonds of either state."""
    d, L, N = split
    sizes = []
    for block in range(L):
        sizes += [bond_size(d, block) * math.comb(d, m) for m in range(1, d - 1)]
        sizes.append(bond_size(d, block + 1))
    return (*sizes, *(bond_size(d, min(L, rest)) for rest in range(N - 1, 0, -1)))


def isometries(split: Split) -> list[np.ndarray]:
    """The site tensors, without the weights on the bond after the last block."""
    d, L, N = split
    blocks = [A for block in range(L) for A in _block_sites(d, block)]
    links = [(dicke_link(d, min(L, m), m), bond_size(d, min(L, m - 1))) for m in range(N, 0, -1)]
    return blocks + [_dense(link, d, size).T for link, size in links]


def _state(probe: Probe, weights: Any) -> MatrixProductState:
    sites, centre = isometries(probe.split), (probe.d - 1) * probe.L
    sites[centre] = weights[:, None, None] * sites[centre].astype(weights.dtype)
    like = probe.coefficients
    return MatrixProductState(tuple(stored(A, like) for A in sites), stored(0, like))


def _checked_split(probe: Any) -> Split:
    d, L, n = check_probe(probe).d, probe.L, probe.queries
    size = math.inf if basis.uncountable(d, L) else 24 * (L + d) * bond_size(d, L) + 1000 * n
    require_memory(size, f"the network for d = {d}, n = {n:,}", _REMEDY)
    bonds = (1, *bond_dimensions(probe.split), 1)
    size = sum(16 * d * left * right + 1000 for left, right in pairwise(bonds))
    require_memory(size, f"a chain of {n:,} dense site tensors", _REMEDY)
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
