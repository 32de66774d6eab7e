"""Any matrix product state, under any chain of gates, against the measurement's sparse tensors.

The gates are W[site, memory, out, in, memory, sample]. The memory carries crosstalk from one site
to the next, and otherwise has size 1. The environment is E[state's bond, real or imaginary part,
η's bond, memory, sample], so that one large real matrix product takes all the samples through the
state's tensor.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqse._core import _anp as anp
from jaxqse.network._bond_basis import bond_size
from jaxqse.network._contraction import (
    FUSED_LEVELS,
    Work,
    contract,
    due_magnitude,
    halved,
    rescaled,
    stages,
)
from jaxqse.network._links import Link, block_link, dicke_link, levels
from jaxqse.probe._split import Split

# Sites between two searches for the largest entry, each of which costs as much as two. So few
# cannot overflow at any bond that fits in memory.
_RESCALE_EVERY = {"float32": 4, "float64": 32}


def halves(split: Split, sites: Array, W: Array, cap: int) -> tuple[Array, Array, Array]:
    """The environments of the blocks and of the single qudits, and the logarithm of their scale.

    η's bond counts the levels of all L blocks, and of up to `cap` qudits outside the last level.
    """
    d, L, _ = split
    middle, memory, samples = (d - 1) * L, W.shape[1], W.shape[-1]

    # No tensor's own scale can then overflow between two rescalings.
    sizes = jnp.frexp(abs(jax.lax.stop_gradient(sites)).max((1, 2, 3)))[1]
    sites = halved(sites, sizes[:, None, None, None])

    def block(reach: int, E: Array, A: Array, gates: Array, power: Array, m: Array) -> Array:
        E = E[:, :, :, None]  # inside a block, η's bond is also the set of levels used so far
        for j in range(d - 1):
            gate = gates[j] if j else halved(gates[j], power)
            E = _linked(_turned(E, A[j], gate), block_link(d, j + 1), axis=3)
        return _linked(jnp.moveaxis(E, 3, 0), dicke_link(d, reach, m), axis=2)

    def single(reach: int, E: Array, A: Array, gate: Array, power: Array, m: Array) -> Array:
        parts = _turned(E, A.T, halved(gate, power).swapaxes(0, 3)[:, -levels(d, reach) :])
        return _linked(parts, dicke_link(d, reach, m), axis=2)

    def sweep(step: Any, cap: int, end: np.ndarray, *chain: Array) -> tuple[Array, Array]:
        def turn(reach: int, carry: Any, items: Any) -> Any:
            (E, exponent), (site, A, gates) = carry, items
            power = due_magnitude(site + 1, E, _RESCALE_EVERY[E.dtype.name])
            return (
                step(reach, E, A, gates, power, (site + 1).astype(E.dtype)),
                exponent + power,
            ), None

        E = jnp.zeros((sites.shape[1], 2, 1, memory, samples), W.real.dtype)
        E, exponent, start = (
            E.at[0, 0, 0].set(end[:, None].astype(E.dtype)),
            jnp.zeros(samples, jnp.int32),
            0,
        )
        for stop in stages(d, len(chain[0]), (cap, cap), 1)[-2:]:  # each is slow to compile
            reach = min(cap, stop)
            E = jnp.pad(E, [(0, 0), (0, 0), (0, bond_size(d, reach) - E.shape[2]), (0, 0), (0, 0)])
            items = jnp.arange(start, stop), *(x[start:stop] for x in chain)
            body = jax.checkpoint(partial(turn, reach), prevent_cse=False)
            (E, exponent), start = jax.lax.scan(body, (E, exponent), items)[0], stop
        E, power = rescaled(E)
        return jax.lax.complex(E[:, 0], E[:, 1]), exponent + power

    grouped = (x[:middle].reshape(L, d - 1, *x.shape[1:]) for x in (sites, W))
    left, first = sweep(block, L, np.eye(memory)[0], *grouped)
    closed = np.eye(math.isqrt(memory)).ravel()  # the last site hands its own level back to itself
    right, second = sweep(single, cap, closed, sites[middle:][::-1], W[middle:][::-1])
    return left, right, (first + second + sizes.sum()).astype(W.real.dtype) * math.log(2)


def site_gates(before: Array, errors: Array, after: Array) -> Array:
    """The gates `after` · error · `before`, from (samples, d, d) and (samples, n, d, d).

    Errors of shape (samples, n − 1, d², d²) act on neighbours, from the first pair to the last. A
    site's memory is then what the next pair takes from it, and what that pair gives back.
    """
    samples, d = before.shape[:2]
    if errors.shape[-1] == d:
        return contract("zax,znxy,zyb->nabz", after, errors, before)[:, None, :, :, None]
    first = jnp.broadcast_to(jnp.eye(d * d, dtype=errors.dtype), (samples, 1, d * d, d * d))
    pairs = jnp.concatenate([first, errors], axis=1).reshape(samples, -1, d, d, d, d)
    W = contract("zau,znxvyc,zcb->nxyabuvz", after, pairs, before)
    return W.reshape(-1, d * d, d, d, d * d, samples)


def general_work(split: Split, bond: int, memory: int, cap: int) -> Work:
    """What `halves` will take, for a state with this largest bond."""
    d, L, N = split
    inside = [bond_size(d, L) * math.comb(d, m) for m in range(d - 1)] if L else [0]
    states = L * sum(inside) + N * bond_size(d, cap)
    entries = bond * memory * max(*inside, bond_size(d, cap))
    gates = split.queries * (d * memory) ** 2
    return Work(
        8 * states * bond * memory * d * (bond + d * memory), (3 * d + 4) * entries + 3 * gates
    )


def _turned(E: Array, A: Array, gate: Array) -> Any:
    """E through one of the state's tensors and its gate: a part for each level that comes out."""
    if jnp.iscomplexobj(A):
        parts = jnp.stack([jnp.stack([A.real, A.imag], -1), jnp.stack([-A.imag, A.real], -1)], 1)
        A, flat = parts.reshape(2 * len(A), A.shape[1], -1), E.reshape(2 * len(E), -1)
    else:
        flat = E.reshape(len(E), -1)
    T = jnp.matmul(A.reshape(len(A), -1).T, flat, precision="highest").reshape(-1, *E.shape)
    if len(gate) > 1 or len(T) > FUSED_LEVELS:
        T = contract("rabsz,b...rz->a...sz", gate, jax.lax.complex(T[:, :, 0], T[:, :, 1]))
        return jnp.stack([T.real, T.imag], axis=2)
    sign = np.array([-1, 1], T.dtype).reshape(2, *[1] * (E.ndim - 2))
    times_i = sign * T[:, :, ::-1]
    return [
        sum(row[b].real * T[b] + row[b].imag * times_i[b] for b in range(len(T))) for row in gate[0]
    ]


def _linked(parts: Any, link: Link, axis: int) -> Array:
    """The sum of the parts, each shifted along η's bond as its level requires."""
    weights = link.weight.astype(parts[0].dtype)
    shape = (-1, *[1] * (parts[0].ndim - axis - 1))
    terms = [
        weights[a].reshape(shape) * anp.take(parts[a], link.source[a], axis)
        for a in range(len(weights))
    ]
    return sum(terms[1:], terms[0])
