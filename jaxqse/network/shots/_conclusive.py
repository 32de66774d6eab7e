"""One trajectory of the noise for each shot, at its true probability, and the state that it leaves.

Each function returns the conclusive part of that state, (shots, blocks' bond, qudits' bond), whose
squared length is the chance that the run is conclusive; and the frame that it is written in.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqse._core._unitaries import frames
from jaxqse.network import _general as general, _overlap as symmetric
from jaxqse.network._contraction import carry_across, contract
from jaxqse.network._forms import superoperators
from jaxqse.network._links import dicke_link
from jaxqse.network._unravelling import drawn, likeliest
from jaxqse.probe._split import Split


class Operators(NamedTuple):
    """Kraus operators (sites or 1, k, d, d) from U's frame to that of the likeliest outcome."""

    single: Array
    block: Array  # the last stands for leaving the antisymmetric subspace
    frame: Array  # the likeliest outcome is its last column


@partial(jax.jit, static_argnums=0)
def symmetric_operators(split: Split, kraus: Array, U: Array) -> Operators:
    """What `probe_under_channels` takes, for Kraus operators (n or 1, k, d, d)."""
    d, channel = split.d, superoperators(split, kraus, U)

    def factors(superoperator: Array) -> Array:
        weights, vectors = jnp.linalg.eigh(superoperator.transpose(0, 2, 1, 3).reshape(d * d, -1))
        return (vectors * jnp.sqrt(jnp.maximum(weights, 0))).T.reshape(-1, d, d)

    centre = jnp.linalg.eigh(channel.single[..., -1, -1].sum(0))[1]
    single, block = (jax.vmap(factors)(S) for S in channel)
    single = contract("xc,nkxa->nkca", centre.conj(), single)
    block = contract("xc,nkxa->nkca", centre, block)  # a block is in the dual irrep
    kept, directions = jnp.linalg.eigh(contract("nkca,nkcb->nab", block.conj(), block))
    leak = jnp.sqrt(jnp.maximum(1 - kept, 0))[..., None] * directions.conj().mT
    return Operators(single, jnp.append(block, leak[:, None], 1), contract("xy,ya->xa", U, centre))


def probe_under_channels(
    split: Split, cap: int, weights: Array, operators: Operators, keys: Array
) -> tuple[Array, Array]:
    """For the probe with these weights on its middle bond, and a channel on each site."""
    d, L, N = split

    def choose(key: Array) -> tuple[Array, Array, Array]:
        first, second = jax.random.split(key)
        whole = jnp.diag(weights).astype(operators.frame.dtype)
        rest, chosen, blocks = _choose_in_dicke_chain(first, whole, operators.block, L, L)
        singles = _choose_in_dicke_chain(second, rest[:, None], operators.single, L, N)[2]
        return (chosen < d * d).all(), blocks, singles

    antisymmetric, blocks, singles = jax.vmap(choose)(keys)
    halves, norms, log_scale = [], [], jnp.zeros(len(keys), weights.dtype)
    for gates, reach in [(blocks, L), (singles, cap)]:
        gates = jnp.moveaxis(gates, 0, -1)
        half, half_scale = carry_across(gates, d, len(gates), (reach, L))
        squares = (gates.conj()[:, :, :, None] * gates[:, :, None]).sum(1)
        norm, norm_scale = carry_across(squares, d, len(gates), (L, L))
        halves.append(half)
        norms.append(norm)
        log_scale += half_scale - norm_scale / 2
    # The probability of the operators drawn is the whole state's squared length.
    probability = contract("o,opz,p->z", weights, norms[0] * norms[1], weights).real
    scale = jnp.where(antisymmetric & (probability > 0), jnp.exp(log_scale) / probability**0.5, 0)
    return contract("xoz,o,yoz,z->zxy", halves[0], weights, halves[1], scale), operators.frame[None]


def under_unitaries(
    split: Split, cap: int, state: Array, U: Array, errors: Array
) -> tuple[Array, Array]:
    """For operators that keep the norm. `state` is the probe's weights, or padded unit tensors."""
    U = jnp.broadcast_to(U, (len(errors), *U.shape))
    frame = frames(likeliest(errors, U[..., -1]))
    if state.ndim == 1:
        W = contract("zxa,znxy,zyb->znab", frame.conj(), errors, U)
        left, right, log_scale = symmetric.halves(split, W, cap)
        return contract("xoz,o,yoz,z->zxy", left, state, right, jnp.exp(log_scale)), frame
    W = general.site_gates(U, errors, frame.conj().mT)
    left, right, log_scale = general.halves(split, state, W, cap)
    return contract("pxrz,pyrz,z->zxy", left, right, jnp.exp(log_scale)), frame


def state_under_channels(
    split: Split, cap: int, sites: Array, U: Array, kraus: Array, keys: Array
) -> tuple[Array, Array]:
    """For padded right isometries, and a channel on each site or on each pair of neighbours."""
    turned = contract("ab,nibj->niaj", U, sites)
    errors = jax.vmap(partial(_choose_in_chain, turned, kraus))(keys)
    return under_unitaries(split, cap, sites, U, errors)


def _choose_in_chain(sites: Array, kraus: Array, key: Array) -> Array:
    """Draw each operator given those before it, and scale it so that the state keeps its norm.

    The sweep carries the density matrix of the bond, and for pairs that of the last qudit too.
    """
    (bond, d), size = sites.shape[1:3], kraus.shape[-1]
    held = size // d  # the levels of the qudit that waits for its right neighbour
    start = sites[0, 0] if held > 1 else jnp.eye(1, bond, dtype=sites.dtype)
    sites = sites[1:] if held > 1 else sites

    def step(rho: Array, items: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        A, place, uniform = items
        K = kraus[place % len(kraus)]
        rho = contract("cidk,iaj,kbl->cajdbl", rho, A, A.conj()).reshape(size, bond, size, bond)
        chances = contract("kab,bjcj,kac->k", K, rho, K.conj()).real
        chosen = drawn(chances, uniform)
        K = K[chosen] * jax.lax.rsqrt(chances[chosen])
        parts = K.reshape(d, held, size)
        return contract("acx,xjyl,ady->cjdl", parts, rho, parts.conj()), K

    steps = sites, jnp.arange(len(sites)), jax.random.uniform(key, (len(sites),), sites.real.dtype)
    return jax.lax.scan(step, contract("ci,dk->cidk", start, start.conj()), steps)[1]


def _choose_in_dicke_chain(
    key: Array, state: Array, kraus: Array, cap: int, sites: int
) -> tuple[Array, Array, Array]:
    """Draw a Kraus operator for each site; return the rest, the operators' numbers, and them.

    `state` is (the chain's bond, the rest). Measuring each site after its operator changes no
    operator's probability, and keeps the state pure.
    """
    d, real = kraus.shape[-1], state.real.dtype
    rows = kraus.reshape(len(kraus), -1, d)  # one for each operator and measured level
    effects = (rows[..., None] * rows[:, :, None].conj()).reshape(*rows.shape[:2], -1)

    def site(state: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        m, place, uniform = step
        source, weight = dicke_link(d, cap, m)
        parts = jnp.zeros((d, *state.shape), state.dtype)
        parts = parts.at[np.arange(d)[:, None], source].add(weight[..., None] * state)
        reduced = (parts[:, None] * parts.conj()).sum((2, 3)).ravel()
        row = drawn((effects[place] * reduced).real.sum(1), uniform)
        state = (rows[place, row][:, None, None] * parts).sum(0)
        return state / jnp.linalg.norm(state), row // d

    places = jnp.arange(sites) % len(kraus)
    steps = jnp.arange(sites, 0, -1, dtype=real), places, jax.random.uniform(key, (sites,), real)
    state, chosen = jax.lax.scan(site, state, steps)
    return state[0], chosen, kraus[places, chosen]
