"""Exact shots under any channel, by quantum trajectories through the probe's network.

A channel acts as one of its Kraus operators, chosen at random. So a shot has three steps:

1. Draw the operator of every site, with its true probability.
2. Contract the network with those operators. That gives the conclusive part of a pure state, and
   its squared length is the chance that the run is conclusive.
3. Draw the outcome from that state.

A pure state has two bonds where a density matrix has four, so this reaches much further than
`noisy_performance` does.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxqse._core._arithmetic import abs2
from jaxqse._core._errors import InputError, LimitError
from jaxqse._core._memory import require_memory
from jaxqse._core._progress import progress
from jaxqse._core._tracing import is_traced, no_derivative
from jaxqse.network._bond_basis import bond_size, schmidt_map, uncountable
from jaxqse.network._contraction import carry_across, carrying_work, chunk_size, contract
from jaxqse.network._forms import superoperators, superoperators_work
from jaxqse.network._links import dicke_link
from jaxqse.network.shots._harmonics import harmonic_tables
from jaxqse.network.shots._sphere_sampling import draw_outcome
from jaxqse.network.shots._thermal import draw_copies
from jaxqse.probe._probe import Probe, unit_coefficients
from jaxqse.probe._split import Split

MAX_FLOPS = 1e13  # for all the shots of one call, as for `noisy_performance`
_WHOLE_STATE = 2**16  # entries; up to here no occupation is left out
_SPARE_QUDITS = 6  # the fewest that noise may move out of the last level, when some are left out
_NEGLIGIBLE = 1e-7  # the mean weight at the edge of a state that is cut short
_REMEDY = "use fewer queries, or depolarizing noise"
_DISCRETE = (
    "shots under this channel make discrete choices, so they have no derivative; "
    "differentiate noisy_performance instead"
)


class _Operators(NamedTuple):
    """Kraus operators (k, d, d) from U's frame to that of the likeliest outcome."""

    single: Array
    block: Array  # the last stands for leaving the antisymmetric subspace
    frame: Array  # the likeliest outcome is its last column


def draw_trajectories(
    key: Array, probe: Probe, kraus: Any, U: Any, shots: int
) -> tuple[Array, Array]:
    """Estimates of U's last column, (shots, d), and which are conclusive and not guesses."""
    dtype = jax.dtypes.canonicalize_dtype(np.result_type(kraus.dtype, U.dtype, np.complex64))
    probe, kraus, U = no_derivative((probe, kraus.astype(dtype), U.astype(dtype)), _DISCRETE)
    keys = jax.random.split(key)
    if probe.L:
        states, chances = _draw_in_chunks(keys[0], probe, kraus, U, shots)
    else:
        size = 16 * probe.d * (probe.N + 4 * shots + 4 * probe.d)
        require_memory(size, f"{shots:,} noisy shots of {probe.N:,} copies", _REMEDY)
        images = contract("kab,b->ka", kraus, U[:, -1])
        sigma = contract("ka,kb->ab", images, images.conj())
        states, chances = draw_copies(keys[0], sigma, probe.N, shots)
    return _with_guesses(keys[1], states, chances)


def one_by_one(label: str, function: Partial, *batches: Any, shown: bool = True) -> Any:
    """`lax.map`. If all is concrete it loops in Python, where it can show progress and stop."""
    count = len(batches[0])
    if is_traced(function, batches) or not count:
        return jax.lax.map(lambda items: function(*items), batches)
    results = []
    with progress(label, count, wanted=shown) as advance:
        for items in zip(*batches, strict=True):
            results.append(jax.block_until_ready(function(*items)))
            advance()
    return jax.tree.map(lambda *parts: jnp.stack(parts), *results)


@jax.jit
def _with_guesses(key: Array, states: Array, chances: Array) -> tuple[Array, Array]:
    keys, real = jax.random.split(key, 3), states.real.dtype
    conclusive = jax.random.uniform(keys[0], (len(states),), real) < chances
    phases = jnp.exp(2j * jnp.pi * jax.random.uniform(keys[1], (len(states), 1), real))
    guesses = jax.random.normal(keys[2], states.shape, states.dtype)
    states = jnp.where(conclusive[:, None], phases * states, guesses)
    return states / jnp.linalg.norm(states, axis=1, keepdims=True), conclusive


def _draw_in_chunks(
    key: Array, probe: Probe, kraus: Array, U: Array, shots: int
) -> tuple[Array, Array]:
    """Each shot's outcome if it is conclusive, and the chance that it is."""
    split = probe.split
    cap, size = _plan(split, len(kraus), shots, U.dtype.itemsize)
    if cap < split.N and is_traced(key, probe, kraus, U):
        raise InputError(
            f"noisy shots at d = {split.d}, n = {split.queries:,} leave out rare occupations, and "
            "must check that they are rare; call this outside jit and vmap"
        )
    tables = jax.tree.map(
        lambda x: jnp.asarray(x, U.real.dtype if x.dtype.kind == "f" else np.int32),
        harmonic_tables(split, cap),
    )
    draw = Partial(_draw_chunk, probe, _operators(split, kraus, U), tables, cap, size)
    parts = one_by_one("noisy shots", draw, jax.random.split(key, -(-shots // size)))
    states, chances, edge = (x.reshape(-1, *x.shape[2:])[:shots] for x in parts)
    if cap < split.N and edge.mean() > _NEGLIGIBLE:
        raise InputError(
            f"this noise spreads the state at d = {split.d}, n = {split.queries:,} over more "
            f"occupations than the network can hold; {_REMEDY}"
        )
    return states, chances


def _plan(split: Split, operators: int, shots: int, itemsize: int) -> tuple[int, int]:
    """The most qudits kept outside the last level, and the shots in a chunk. Refuses a huge job."""
    d, L, N = split
    what = f"the noisy network for d = {d}, n = {split.queries:,}"
    if uncountable(d, L):
        require_memory(math.inf, what, _REMEDY)
    bond, cap = bond_size(d, L), N if d == 2 else min(L + _SPARE_QUDITS, N)
    while cap < N and bond * bond_size(d, cap + 1) <= _WHOLE_STATE:
        cap += 1
    setup, sites = superoperators_work(split, operators), carrying_work(d, N + L, (cap, L))
    tables = bond * bond_size(d, cap) * (32 * d + 24 * (L + 1))
    require_memory(tables + itemsize * max(setup.entries, 3 * sites.entries), what, _REMEDY)
    require_memory(6 * shots * d * itemsize, f"{shots:,} noisy shots", "run fewer at a time")
    if (flops := setup.flops + 2 * shots * sites.flops) > MAX_FLOPS:
        raise LimitError(
            f"{shots:,} shots from {what} need about 1e{math.log10(flops):.0f} operations, past "
            f"the limit of {MAX_FLOPS:.0e}; run fewer shots at a time, or {_REMEDY}"
        )
    return cap, chunk_size(shots, sites.entries + (N + L) * d * d)


@partial(jax.jit, static_argnums=0)
def _operators(split: Split, kraus: Array, U: Array) -> _Operators:
    d, channel = split.d, superoperators(split, kraus, U)

    def factors(superoperator: Array) -> Array:
        weights, vectors = jnp.linalg.eigh(superoperator.transpose(0, 2, 1, 3).reshape(d * d, -1))
        return (vectors * jnp.sqrt(jnp.maximum(weights, 0))).T.reshape(-1, d, d)

    centre = jnp.linalg.eigh(channel.single[:, :, -1, -1])[1]
    single = contract("xc,kxa->kca", centre.conj(), factors(channel.single))
    block = contract("xc,kxa->kca", centre, factors(channel.block))  # a block is in the dual irrep
    kept, directions = jnp.linalg.eigh(contract("kca,kcb->ab", block.conj(), block))
    leak = jnp.sqrt(jnp.maximum(1 - kept, 0))[:, None] * directions.conj().T
    return _Operators(single, jnp.append(block, leak[None], 0), contract("xy,ya->xa", U, centre))


@partial(jax.jit, static_argnums=(3, 4))
def _draw_chunk(
    probe: Probe, operators: _Operators, tables: Any, cap: int, shots: int, key: Array
) -> tuple[Array, Array, Array]:
    """Outcomes, the chances that they are conclusive, and the weights at the edge of the states."""
    d, L, N = probe.split
    real, keys = operators.frame.real.dtype, jax.random.split(key, (3, shots))
    weights = contract(
        "i,io->o", unit_coefficients(probe, real), schmidt_map(probe.split).astype(real)
    )

    def choose(first: Array, second: Array) -> tuple[Array, Array]:
        whole = jnp.diag(weights).astype(operators.frame.dtype)
        rest, blocks = _choose_operators(first, whole, operators.block, L, L)
        return blocks, _choose_operators(second, rest[:, None], operators.single, L, N)[1]

    blocks, singles = jax.vmap(choose)(keys[0], keys[1])
    chains = [(operators.block[blocks], L), (operators.single[singles], cap)]
    halves, norms, log_scale = [], [], jnp.zeros(shots, real)
    for gates, reach in chains:
        gates = jnp.moveaxis(gates, 0, -1)
        half, half_scale = carry_across(gates, d, len(gates), (reach, L))
        squares = (gates.conj()[:, :, :, None] * gates[:, :, None]).sum(1)
        norm, norm_scale = carry_across(squares, d, len(gates), (L, L))
        halves.append(half)
        norms.append(norm)
        log_scale += 2 * half_scale - norm_scale
    states = contract("xoz,o,yoz->zxy", halves[0], weights, halves[1])
    # The probability of the operators drawn is the whole state's squared length.
    probability = contract("o,opz,p->z", weights, norms[0] * norms[1], weights).real
    shares = abs2(states).sum(1) * (jnp.exp(log_scale) / probability)[:, None]
    shares = jnp.where(
        (blocks < d * d).all(1, keepdims=True) & (probability[:, None] > 0), shares, 0
    )

    draw = partial(draw_outcome, recouplings=tables[0], families=tables[1], degree=N + L)
    outcomes = contract(
        "xa,za->zx", operators.frame, jax.vmap(draw)(keys[2], states.reshape(shots, -1))
    )
    return outcomes, shares.sum(1), shares[:, bond_size(d, cap - 1) :].sum(1)


def _choose_operators(
    key: Array, state: Array, kraus: Array, cap: int, sites: int
) -> tuple[Array, Array]:
    """Draw a Kraus operator for each site of a chain of Dicke states; return the rest, and them.

    `state` is (the chain's bond, the rest). Measuring each site after its operator changes no
    operator's probability, and keeps the state pure.
    """
    d, real = kraus.shape[-1], state.real.dtype
    rows = kraus.reshape(-1, d)  # one for each operator and measured level
    effects = (rows[:, :, None] * rows[:, None].conj()).reshape(len(rows), -1)

    def site(state: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        m, uniform = step
        source, weight = dicke_link(d, cap, m)
        parts = jnp.zeros((d, *state.shape), state.dtype)
        parts = parts.at[np.arange(d)[:, None], source].add(weight[..., None] * state)
        reduced = (parts[:, None] * parts.conj()).sum((2, 3)).ravel()
        ends = jnp.cumsum(jnp.maximum((effects * reduced).real.sum(1), 0))
        row = (ends[:-1] < (1 - uniform) * ends[-1]).sum()
        state = (rows[row][:, None, None] * parts).sum(0)
        return state / jnp.linalg.norm(state), row // d

    steps = jnp.arange(sites, 0, -1, dtype=real), jax.random.uniform(key, (sites,), real)
    state, chosen = jax.lax.scan(site, state, steps)
    return state[0], chosen
