"""The exact route: the noisy experiment as two quadratic forms in the probe's coefficients f.

With P(V) = <η_V| channel^⊗n(|p><p|) |η_V>, they are ∫ P dV, the probability of a conclusive run,
and ∫ s P dV. Everything is in U's frame, where the truth is |d>. P depends only on V's last column
v, and has degree N + L in each of v and its conjugate.

A superoperator is S[c, e, a, b] = <c| channel(|a><b|) |e>.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import eval_jacobi, logsumexp, roots_jacobi

from jaxqse._core._unitaries import frames
from jaxqse.network import _bond_basis as basis, _contraction as chain
from jaxqse.network._bond_basis import bond_size
from jaxqse.network._contraction import Work, carry_across, carrying_work, contract
from jaxqse.network._links import levels
from jaxqse.probe._split import Split


class Forms(NamedTuple):
    """The two forms, each times exp(log_scale)."""

    matrices: Float[Array, "2 i i"]
    log_scale: Float[Array, ""]


class Superoperators(NamedTuple):
    """The channels on the single qudits, and what is left of the others on each block's d states.

    A first axis runs along the chain, and has length 1 if all are alike.
    """

    single: Array
    block: Array


@partial(jax.jit, static_argnums=0)
def superoperators(
    split: Split, K: Array, U: Array, weights: Array | None = None
) -> Superoperators:
    """Those of ρ ↦ U† channel(UρU†) U, for the n or 1 channels Σ_k weights_k K_k ρ K_k†."""
    d, L, N = split
    K = contract("xc,nkxy,ya->nkca", U.conj(), K, U[:, -levels(d, L) :])
    weighted = K if weights is None else weights[:, None, None] * K
    S = contract("nkca,nkeb->nceab", weighted, K.conj())
    if not L:
        return Superoperators(S, S)
    grouped = S[None] if len(S) == 1 else S[:-N].reshape(L, d - 1, -1)
    gates = jnp.moveaxis(grouped.reshape(*grouped.shape[:2], d * d, d * d), 0, -1)
    block = jnp.moveaxis(chain.block_gate(gates, d, layers=2), -1, 0).reshape(-1, *S.shape[1:])
    # Where no block survives only rounding is left, which a sweep would scale up to look real.
    survives = abs(block).max((1, 2, 3, 4), keepdims=True) > 8 * jnp.finfo(block.dtype).eps
    return Superoperators(S[-N:], jnp.where(survives, block, 0))


def superoperators_work(split: Split, operators: int, channels: int) -> Work:
    """What `superoperators` will take."""
    d, L, _ = split
    block = chain.block_work(d, layers=2) if L else Work(0, 0)
    size = (d * levels(d, L)) ** 2
    entries = 3 * (size + operators * d * d) + block.entries
    return Work(channels * (8 * operators * size + block.flops), channels * entries)


def _node_count(split: Split) -> int:
    """The Gauss nodes that integrate s P, of degree N + L + 1, exactly."""
    return (split[1] + split[2] + 1) // 2 + 1


def _gauss_rule(count: int, power: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and log-weights for the density ∝ s^power on [0, 1]."""
    with np.errstate(all="ignore"):  # SciPy's weights leave float64's range long before its nodes
        x = roots_jacobi(count, power, 0)[0]
    slopes = eval_jacobi(count - 1, power + 1, 1, x)
    log_weights = -np.log1p(-x * x) - 2 * np.log(np.abs(slopes))
    return (1 - x) / 2, log_weights - logsumexp(log_weights)


def _four_layers(split: Split, channel: Superoperators) -> tuple[Array, Array, Array]:
    """The two halves' environments [out, out, probe, probe], and the logarithm of their scale."""
    d, L, N = split
    halves, log_scale = [], jnp.zeros((), channel.single.real.dtype)
    for S, sites, reach in [(channel.block, L, L), (channel.single, N, N)]:
        gates = S.reshape(len(S), d * d, -1, 1)
        E, scale = carry_across(gates, d, sites, (reach, L), layers=2)
        halves.append(E.reshape((bond_size(d, reach),) * 2 + (bond_size(d, L),) * 2))
        log_scale += scale[0]
    return halves[0], halves[1], log_scale


def _in_coefficients(split: Split, form: Array) -> Array:
    to_bond = basis.schmidt_map(split).astype(form.real.dtype)
    return contract("io,op,jp->ij", to_bond, form.real, to_bond)


@partial(jax.jit, static_argnums=0)
def exact_forms(split: Split, channel: Superoperators) -> Forms:
    """For any channels: find the noisy state's part in Sym^L ⊗ Sym^N, and measure that."""
    left, right, log_scale = _four_layers(split, channel)
    observable = _infidelity_operator(split, log_scale.dtype)
    conclusive = contract("llop,mmop->op", left, right)
    infidelity = contract("lkop,lmkn,mnop->op", left, observable, right)
    matrices = jnp.stack([_in_coefficients(split, form) for form in (conclusive, infidelity)])
    return Forms(matrices, log_scale)


def _infidelity_operator(split: Split, dtype: Any) -> Array:
    """∫ s |η_V><η_V| dV between occupations, [blocks, qudits, blocks, qudits].

    The phases of v remove every entry between different weights. What remains is a polynomial in
    the |v_a|², which are uniform on a simplex: a product of Gauss rules integrates it exactly.
    """
    d, L, N = split
    squares, log_weights = np.ones((1, 1)), np.zeros(1)
    for power in range(d - 1):
        s, logs = _gauss_rule(_node_count(split), power)
        rest = (s[:, None, None] * squares).reshape(-1, power + 1)
        squares = np.column_stack([rest, np.repeat(1 - s, len(squares))])
        log_weights = (logs[:, None] + log_weights).ravel()
    V = jnp.moveaxis(frames(jnp.asarray(np.sqrt(squares), dtype)), 0, -1)[None]
    left, left_scale = carry_across(V, d, L, (L, L))  # V is real: on a block it is ±V
    right, right_scale = carry_across(V[:, :, -levels(d, L) :], d, N, (N, L))
    logs = (log_weights + np.log(squares[:, :-1].sum(axis=1))) / 2 + basis.log_measurement_norm(
        split
    )
    scale = jnp.exp(logs.astype(dtype) + left_scale + right_scale)
    weights = basis.measurement_weights(split).astype(dtype)
    eta = contract("o,loz,moz->lmz", weights, left, right) * scale
    differences = basis.occupations(d, N)[None] - basis.occupations(d, L)[:, None]
    labels = np.unique(differences.reshape(-1, d - 1), axis=0, return_inverse=True)[1]
    weight = jnp.asarray(labels.reshape(eta.shape[:2]), jnp.int32)
    return jnp.where(weight[:, :, None, None] == weight, contract("lmz,knz->lmkn", eta, eta), 0)


def exact_work(split: Split, operators: int, channels: int) -> Work:
    """What `superoperators` and `exact_forms` will take."""
    d, L, N = split
    nodes, span = _node_count(split) ** (d - 1), bond_size(d, L) * bond_size(d, N)
    state, eta = carrying_work(d, N, (N, L), layers=2), carrying_work(d, N, (N, L))
    flops = state.flops + nodes * eta.flops + span**2 * (2 * nodes + 8 * bond_size(d, L) ** 2)
    entries = state.entries + 2 * span**2 + nodes * (eta.entries + d * d)
    setup = superoperators_work(split, operators, channels)
    return Work(setup.flops + flops, max(setup.entries, entries))
