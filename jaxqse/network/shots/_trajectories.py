"""Exact shots under any noise and for any state, by quantum trajectories through the network.

A channel acts as one of its Kraus operators, chosen at random. So a shot has three steps:

1. Draw the operator of every site, with its true probability.
2. Contract the network with those operators. That gives the conclusive part of a pure state, and
   its squared length is the chance that the run is conclusive.
3. Draw the outcome from that state.

The weighted samples of `noisy_performance` cannot stand in for these: resampling them would give
shots that are neither exact nor independent.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxqse._core._arithmetic import abs2
from jaxqse._core._errors import InputError, LimitError
from jaxqse._core._memory import require_memory
from jaxqse._core._progress import progress
from jaxqse._core._tracing import is_traced, known, no_derivative
from jaxqse.channels._channel import Channel
from jaxqse.channels._correlated import Crosstalk, Process, draw_runs
from jaxqse.channels._noise import Noise
from jaxqse.network._bond_basis import bond_size, schmidt_map, uncountable
from jaxqse.network._contraction import Work, carrying_work, chunk_size, contract
from jaxqse.network._forms import superoperators_work
from jaxqse.network._general import general_work
from jaxqse.network._probe_states import probe_mps
from jaxqse.network._routes import MAX_FLOPS, kraus_count
from jaxqse.network._sweeps import padded
from jaxqse.network._unravelling import stacked_kraus
from jaxqse.network.shots import _conclusive as conclusive_part
from jaxqse.network.shots._harmonics import harmonic_tables
from jaxqse.network.shots._sphere_sampling import draw_outcome
from jaxqse.network.shots._thermal import draw_copies
from jaxqse.probe._probe import Probe, unit_coefficients
from jaxqse.probe._split import Split

_WHOLE_STATE = 2**16  # entries; up to here no occupation is left out
_SPARE_QUDITS = 6  # the fewest that noise may move out of the last level, when some are left out
_NEGLIGIBLE = 1e-7  # the mean weight at the edge of a state that is cut short
_REMEDY = "use fewer queries, or depolarizing noise"
_DISCRETE = (
    "shots under this noise make discrete choices, so they have no derivative; "
    "differentiate noisy_performance instead"
)


def draw_trajectories(
    key: Array, probe: Probe, noise: Noise, U: Any, shots: int, state: Any = None
) -> tuple[Array, Array]:
    """Estimates of U's last column, (shots, d), and which are conclusive and not guesses."""
    dtype = jax.dtypes.canonicalize_dtype(np.result_type(U.dtype, np.complex64))
    probe, noise, U, state = no_derivative((probe, noise, U.astype(dtype), state), _DISCRETE)
    keys = jax.random.split(key)
    if probe.L or state is not None or not isinstance(noise, Channel):
        states, chances = _draw_in_chunks(keys[0], probe, noise, U, shots, state)
    else:
        size = 16 * probe.d * (probe.N + 4 * shots + 4 * probe.d)
        require_memory(size, f"{shots:,} noisy shots of {probe.N:,} copies", _REMEDY)
        images = contract("kab,b->ka", noise.kraus().astype(dtype), U[:, -1])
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
    key: Array, probe: Probe, noise: Noise, U: Array, shots: int, state: Any
) -> tuple[Array, Array]:
    """Each shot's outcome if it is conclusive, and the chance that it is."""
    split, real = probe.split, U.real.dtype
    if state is None and (isinstance(noise, Crosstalk) or not split.L):
        state = probe_mps(probe)
    cap, size = _plan(split, noise, state, shots, U.dtype.itemsize)
    if cap < split.N and is_traced(key, probe, noise, U):
        raise InputError(
            f"noisy shots at d = {split.d}, n = {split.queries:,} leave out rare occupations, and "
            "must check that they are rare; call this outside jit and vmap"
        )
    tables = jax.tree.map(
        lambda x: jnp.asarray(x, real if x.dtype.kind == "f" else np.int32),
        harmonic_tables(split, cap),
    )
    kernel, arguments = _route(probe, noise, U, state)

    def draw(noise: Noise, arguments: Any, key: Array) -> tuple[Array, Array, Array]:
        rows, keys = jax.random.split(key, (2, size))
        if isinstance(noise, Process):
            rows = jnp.asarray(draw_runs(noise, rows, split.queries), U.dtype)
        return _draw_chunk(kernel, split, cap, tables, (*arguments, rows), keys)

    keys = jax.random.split(key, -(-shots // size))
    parts = one_by_one("noisy shots", Partial(draw, noise, arguments), keys)
    states, chances, edge = (x.reshape(-1, *x.shape[2:])[:shots] for x in parts)
    if cap < split.N and edge.mean() > _NEGLIGIBLE:
        raise InputError(
            f"this noise spreads the state at d = {split.d}, n = {split.queries:,} over more "
            f"occupations than the network can hold; {_REMEDY}"
        )
    return states, chances


def _route(probe: Probe, noise: Noise, U: Array, state: Any) -> tuple[Callable[..., Any], Any]:
    """The function that gives the conclusive states, and its arguments before the random ones."""
    real = U.real.dtype
    if state is None:
        to_bond = schmidt_map(probe.split).astype(real)
        held = contract("i,io->o", unit_coefficients(probe, real), to_bond)
    else:
        held = padded(list(map(known, state.canonical(0).tensors())))
        held = jnp.asarray(held, U.dtype if np.iscomplexobj(held) else real)
    if isinstance(noise, Process):
        return conclusive_part.under_unitaries, (held, U)
    K = stacked_kraus(noise, U.dtype)
    if state is not None:
        return conclusive_part.state_under_channels, (held, U, K)
    operators = conclusive_part.symmetric_operators(probe.split, K, U)
    return conclusive_part.probe_under_channels, (held, operators)


def _plan(split: Split, noise: Noise, state: Any, shots: int, itemsize: int) -> tuple[int, int]:
    """The most qudits kept outside the last level, and the shots in a chunk. Refuses a huge job."""
    d, L, N = split
    what = f"the noisy network for d = {d}, n = {split.queries:,}"
    if uncountable(d, L if state is None else N):
        require_memory(math.inf, what, _REMEDY)
    # Only the probe's own state is known to lie near the truth.
    bond, cap = bond_size(d, L), N if d == 2 or state is not None else min(L + _SPARE_QUDITS, N)
    while cap < N and bond * bond_size(d, cap + 1) <= _WHOLE_STATE:
        cap += 1
    if state is None:
        sites, setup = carrying_work(d, N + L, (cap, L)), Work(0, 0)
        if not isinstance(noise, Process):
            channels = 1 if isinstance(noise, Channel) else split.queries
            setup = superoperators_work(split, kraus_count(noise), channels)
    else:
        own, memory = (
            max(state.bond_dimensions, default=1),
            d * d if isinstance(noise, Crosstalk) else 1,
        )
        sites, setup = (
            general_work(split, own, memory, cap),
            Work(0, 3 * split.queries * d * own**2),
        )
        sites = Work(
            sites.flops, sites.entries + 3 * memory * (d * own) ** 2 + 4 * bond * bond_size(d, cap)
        )
    tables = bond * bond_size(d, cap) * (32 * d + 24 * (L + 1))
    require_memory(tables + itemsize * max(setup.entries, 3 * sites.entries), what, _REMEDY)
    require_memory(6 * shots * d * itemsize, f"{shots:,} noisy shots", "run fewer at a time")
    if (flops := setup.flops + 2 * shots * sites.flops) > MAX_FLOPS:
        raise LimitError(
            f"{shots:,} shots from {what} need about 1e{math.log10(flops):.0f} operations, past "
            f"the limit of {MAX_FLOPS:.0e}; run fewer shots at a time, or {_REMEDY}"
        )
    return cap, chunk_size(shots, sites.entries + (N + L) * d * d)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _draw_chunk(
    kernel: Callable[..., Any], split: Split, cap: int, tables: Any, arguments: Any, keys: Array
) -> tuple[Array, Array, Array]:
    """Outcomes, the chances that they are conclusive, and the weights at the edge of the states."""
    d, L, N = split
    states, frames = kernel(split, cap, *arguments)
    shares, states = abs2(states).sum(1), states.reshape(len(keys), -1)
    states /= jnp.maximum(abs(states).max(1, keepdims=True), jnp.finfo(shares.dtype).tiny)
    draw = partial(draw_outcome, recouplings=tables[0], families=tables[1], degree=N + L)
    outcomes = (frames * jax.vmap(draw)(keys, states)[:, None]).sum(-1)
    return outcomes, shares.sum(1), shares[:, bond_size(d, cap - 1) :].sum(1)
