"""The overlap <η| W_1 ⊗ … ⊗ W_n |p> of the two matrix product states, and the likelihood.

With V†U for every W_j, it is the overlap in `paper.likelihood`.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxqse._core._arithmetic import density_of, log_density_of
from jaxqse._core._checks import broadcast
from jaxqse._core._devices import map_blocks
from jaxqse._core._errors import InputError
from jaxqse._core._memory import require_memory
from jaxqse._core._placement import together
from jaxqse.inputs._arrays import as_unitary
from jaxqse.network import _bond_basis as basis, _contraction as chain
from jaxqse.network._bond_basis import bond_size
from jaxqse.network._contraction import Work, carry_across, carrying_work, chunk_size, contract
from jaxqse.network._links import levels
from jaxqse.probe._probe import Probe, check_probe, unit_coefficients
from jaxqse.probe._split import Split


def overlap(probe: Probe, W: Complex[Array, "*batch d d"]) -> tuple[Array, Array]:
    """<η| W^⊗n |p> as (mantissa, log_scale), for unitary W."""
    return _checked_overlap(probe, W[..., None, :, :])


def per_query_likelihood(
    probe: Probe, unitaries: Any, V: Any, *, log: bool = False
) -> Float[Array, " *batch"]:
    """The density |<η_V| U_1 ⊗ … ⊗ U_n |p>|² of outcome V when query j applies its own U_j.

    Unequal U_j push the state out of the measurement's support, so the density integrates to the
    probability of a conclusive run.

    Args:
        probe: The probe.
        unitaries: The U_j, of shape (..., n, d, d). The first (d−1)L act on the blocks.
        V: Outcomes, of shape (..., d, d). Their leading axes broadcast with those of `unitaries`.
        log: Whether to return the logarithm, which does not overflow.

    Returns:
        The density against the Haar measure, with the broadcast leading axes.

    >>> probe = qse.Probe.analytic(2, 8)
    >>> drift = np.stack([np.diag([1, np.exp(0.1j * j)]) for j in range(8)])
    >>> for queries in (drift[[0] * 8], drift):
    ...     print(f"{qse.network.per_query_likelihood(probe, queries, np.eye(2)):.3f}")
    18.667
    18.123
    """
    d, n = check_probe(probe).d, probe.queries
    unitaries, V = as_unitary("unitaries", unitaries, d), as_unitary("V", V, d)
    probe, unitaries, V = together(probe, unitaries, V)
    if unitaries.shape[-3:] != (n, d, d):
        raise InputError(
            f"unitaries must have shape (..., {n}, {d}, {d}), one for each query, "
            f"got {unitaries.shape}; for one U on every query use likelihood"
        )
    batch = broadcast("the batch axes of unitaries and V", unitaries.shape[:-3], V.shape[:-2])
    _require_memory(probe, math.prod(batch), n, jnp.result_type(unitaries, V))
    W = jnp.matmul(V.conj().mT[..., None, :, :], unitaries, precision="highest")
    mantissa, log_scale = _checked_overlap(probe, W)
    if log:
        return log_density_of(mantissa, log_scale)
    return density_of(mantissa, log_scale, "pass log=True")


def overlap_cost(probe: Probe, samples: int, gates: int, itemsize: int) -> tuple[int, int]:
    """Operations and peak bytes for `samples` overlaps, each with 1 or n different gates."""
    d, L = probe.d, probe.L
    work = overlap_work(probe.split, gates)
    held = samples * (3 * gates * d * d + 2 * (L + 1)) + 2 * (L + 1) * bond_size(d, L)
    held += probe.N  # the sites' indices
    return samples * work.flops, itemsize * (
        held + chunk_size(samples, work.entries) * work.entries
    )


def overlap_work(split: Split, gates: int) -> Work:
    """What `terms` will take, with 1 or n different gates."""
    d, L, N = split
    blocks, singles = (carrying_work(d, sites, (L, L), real=gates == 1) for sites in (L, N))
    inside = chain.block_work(d) if gates > 1 and L else Work(0, 0)
    flops = blocks.flops + singles.flops + L * inside.flops
    return Work(flops, singles.entries + bond_size(d, L) ** 2 + L * inside.entries)


def _require_memory(probe: Probe, samples: int, gates: int, dtype: Any) -> None:
    d, L, n = probe.d, probe.L, probe.queries
    remedy = (
        'use engine="jacobi"' if gates == 1 else 'use fewer queries (engine="jacobi" takes one U)'
    )
    what = f"the network for d = {d}, n = {n:,}"
    if basis.uncountable(d, L):
        require_memory(math.inf, what, remedy)
    size = overlap_cost(probe, samples, gates, jnp.dtype(dtype).itemsize)[1]
    bond = bond_size(d, L)
    shown = f"{bond:,}" if bond < 10**15 else f"1e{math.log10(bond):.0f}"
    require_memory(size, f"{what}, of bond dimension {shown},", remedy)


def _checked_overlap(probe: Probe, W: Array) -> tuple[Array, Array]:
    batch = W.shape[:-3]
    _require_memory(probe, math.prod(batch), W.shape[-3], W.dtype)
    return _overlap(probe, W)


@jax.jit
def _overlap(probe: Probe, W: Array) -> tuple[Array, Array]:
    split, batch, flat = probe.split, W.shape[:-3], W.reshape(-1, *W.shape[-3:])
    if not len(flat):
        return jnp.zeros(batch, W.dtype), jnp.zeros(batch, W.real.dtype)
    size = chunk_size(len(flat), overlap_work(split, W.shape[-3]).entries)
    kernel = _equal_terms if W.shape[-3] == 1 else terms
    parts, log_scale = map_blocks(partial(kernel, split), flat, size)
    # The overlap is linear in f, so a gradient in f never passes through the sweeps.
    mantissa = contract("zi,i->z", parts, unit_coefficients(probe, log_scale.dtype))
    return mantissa.reshape(batch), log_scale.reshape(batch) + basis.log_measurement_norm(split)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _equal_terms(split: Split, W: Array) -> tuple[Array, Array]:
    """`terms` for one gate on every site, in real arithmetic.

    W = (A ⊕ a) R (B ⊕ b), where R turns the last two levels by a real angle. Both states conserve
    the weights of U(d−1) × U(1), so the outer factors give only the phase det(W)^L (ab)^(N−L).
    """
    d, L, N = split
    corner = W[:, 0, -1, -1]
    cos, sin = abs(corner), jnp.linalg.norm(W[:, 0, :-1, -1], axis=-1)
    turn = jnp.stack([cos, -sin, sin, cos], axis=-1).reshape(-1, 1, 2, 2)
    R = jnp.broadcast_to(jnp.eye(d, dtype=cos.dtype), W.shape).at[..., -2:, -2:].set(turn)
    parts, log_scale = terms(split, R)
    angle = L * jnp.angle(jnp.linalg.det(W[:, 0])) + (N - L) * jnp.angle(corner)
    return parts * jnp.exp(1j * angle)[:, None], log_scale


@_equal_terms.defjvp
def _equal_terms_jvp(split: Split, primals: Any, tangents: Any) -> Any:
    # The angle has a kink at the identity, so derivatives go through the gate itself.
    return jax.jvp(partial(terms, split), primals, tangents)


def terms(split: Split, W: Array) -> tuple[Array, Array]:
    """<η| W_1 ⊗ … ⊗ W_n |Γ_i>|⊥_i> / ‖η‖ for each i, from W of shape (samples, n or 1, d, d)."""
    left, right, log_scale = halves(split, W, split.L)
    eta = basis.measurement_weights(split).astype(log_scale.dtype)
    to_bond = basis.schmidt_map(split).astype(log_scale.dtype)
    return contract("o,opz,ip->zi", eta, left * right, to_bond), log_scale


def halves(split: Split, W: Array, cap: int) -> tuple[Array, Array, Array]:
    """The environments [out, probe, sample] of the blocks and the qudits, and their log-scale.

    Up to `cap` of the single qudits may come out in another level than the last.
    """
    d, L, N = split
    gates = jnp.moveaxis(W, 0, -1)
    if not L:
        blocks = gates
    elif len(gates) == 1:  # equal gates act on a block by their cofactors
        blocks = gates.conj() * jnp.linalg.det(W[:, 0])
    else:
        grouped = gates[: (d - 1) * L].reshape(L, d - 1, *gates.shape[1:])
        blocks = jax.vmap(partial(chain.block_gate, d=d))(grouped)
    singles = gates[::-1][:N, -levels(d, cap) :, -levels(d, L) :]
    left, left_scale = carry_across(blocks, d, L, (L, L))
    right, right_scale = carry_across(singles, d, N, (cap, L))
    return left, right, left_scale + right_scale
