"""The sampled route: draw a trajectory of the noise and an outcome, and contract once.

One contraction gives A = <η_V| errors · U^⊗n |state>. With w = |A|² over the chance of the draws,
the mean of w is the probability of a conclusive run, and Σws / Σw the mean infidelity of those.
A is linear in the probe's coefficients, so its terms are kept, and serve any coefficients.

Each outcome is also weighed by the noiseless likelihood, whose means are known exactly. Only the
difference that the noise makes is then left to chance, and weak noise gives small errors.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqse._core._arithmetic import abs2, infidelity_of, log_density_of
from jaxqse._core._devices import map_blocks
from jaxqse._core._tracing import known
from jaxqse._core._unitaries import draw_haar, frames, reflection
from jaxqse.channels._correlated import Crosstalk
from jaxqse.channels._noise import Noise
from jaxqse.network import _bond_basis as basis, _general as general, _overlap as symmetric
from jaxqse.network._contraction import Work, chunk_size, contract
from jaxqse.network._mps import MatrixProductState
from jaxqse.network._probe_states import bond_dimensions, isometries
from jaxqse.network._sweeps import padded
from jaxqse.network._unravelling import likeliest, prepared, trajectories
from jaxqse.probe._focus import SET, draw_set, squeezed
from jaxqse.probe._probe import Probe, unit_coefficients
from jaxqse.probe._series import series
from jaxqse.probe._split import Split
from jaxqse.probe._weight import log_normaliser

# The noiseless tail is known, so most of the scatter that is left comes from the peak.
_AT_THE_PEAK = 2 / 3
# Past this index of a Pareto tail, a mean of weights converges too slowly for its scatter to tell
# its error (Vehtari and others, arXiv:1507.02646), unless it is worth this many equal draws.
_HEAVY_TAIL, _ENOUGH_DRAWS = 0.7, 200


class Dense(NamedTuple):
    """A state as padded tensors. Each row of `weights`, on the bond after the blocks, is a term."""

    sites: Any
    weights: Any
    log_norm: Any


class Samples(NamedTuple):
    """Independent sets of outcomes. Each field has the shape (sets, outcomes in a set, …)."""

    terms: Array  # of A, scaled so that w = |terms · f|² exp(log_scale)
    s: Array
    clean_s: Array  # the infidelity of the same outcome, had there been no noise
    clean_log_factor: Array  # from the noiseless likelihood to its weight, with `weight`
    weight: Array  # the trajectory's
    log_scale: Array


def dense_state(split: Split, noise: Noise, state: Any, dtype: Any) -> Dense | None:
    """The state for the general contraction; or None, where the symmetric kernel serves."""
    real = np.finfo(dtype).dtype
    if state is not None:
        sites = padded(list(map(known, state.tensors())))
        sites = sites.astype(dtype if np.iscomplexobj(sites) else real)
        return Dense(sites, np.ones((1, sites.shape[1]), real), state.log_norm.astype(real))
    if not isinstance(noise, Crosstalk):
        return None
    sites, weights = padded(isometries(split)).astype(real), basis.schmidt_map(split).astype(real)
    weights = np.pad(weights, [(0, 0), (0, sites.shape[1] - weights.shape[1])])
    return Dense(sites, weights, np.zeros((), real))


def contraction_work(split: Split, noise: Noise, state: MatrixProductState | None) -> Work:
    """What one contraction will take."""
    pairs = isinstance(noise, Crosstalk)
    if state is None and not pairs:
        work = symmetric.overlap_work(split, split.queries)
        return Work(work.flops, work.entries + 4 * split.queries * split.d**2)
    bonds = bond_dimensions(split) if state is None else state.bond_dimensions
    return general.general_work(split, max(bonds, default=1), split.d**2 if pairs else 1, split.L)


def amplitudes(
    split: Split, dense: Dense | None, U: Array, errors: Array, V: Array
) -> tuple[Array, Array]:
    """The terms of A for each sample, and the logarithm of their scale."""
    if dense is None:
        W = contract("zxa,znxy,zyb->znab", V.conj(), errors, U)
        terms, log_scale = symmetric.terms(split, W)
    else:
        gates = general.site_gates(U, errors, V.conj().mT)
        left, right, log_scale = general.halves(split, dense.sites, gates, split.L)
        eta = basis.measurement_weights(split).astype(log_scale.dtype)
        terms = contract("o,porz,ip->zi", eta, left * right, dense.weights)
        log_scale -= dense.log_norm
    return terms, log_scale + basis.log_measurement_norm(split)


def squared_sum(terms: Array, probe: Probe) -> Array:
    """|A|² from its terms, which are one for each coefficient, or one in all for a user's state."""
    f = unit_coefficients(probe, terms.real.dtype)
    return abs2(contract("...i,i->...", terms, f) if terms.shape[-1] == len(f) else terms[..., 0])


def draw_samples(
    key: Array, split: Split, noise: Noise, U: Any, state: Any, sets: int, dtype: Any
) -> Samples:
    """Contract `sets` sets. Each outcome draws its U from a stack, or for None by Haar's law."""
    keys = jax.random.split(key, 3)
    law, rows = prepared(noise, jax.random.split(keys[0], sets * SET), split.queries, dtype)
    size = chunk_size(sets * SET, contraction_work(split, noise, state).entries)
    dense = dense_state(split, noise, state, dtype)
    return _draw_samples(split, np.dtype(dtype), size, keys[1:], U, law, rows, dense)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _draw_samples(
    split: Split, dtype: Any, size: int, keys: Array, U: Any, law: Any, rows: Array, dense: Any
) -> Samples:
    d, count = split.d, len(rows)
    if U is None:
        U = draw_haar(keys[0], d, (count,), dtype)
    else:
        U = U.astype(dtype)[jax.random.randint(keys[0], (count,), 0, len(U))]
    draw = partial(draw_set, d=d, dtype=U.real.dtype)
    normals = jax.vmap(draw)(jax.random.split(keys[1], count // SET)).reshape(count, -1)
    near, clean_s, log_density = squeezed(normals, split, peak=_AT_THE_PEAK)

    def block(items: tuple[Array, Array, Array]) -> tuple[Array, ...]:
        rows, U, near = items
        errors, weight = trajectories(law, rows)
        outcomes = reflection(likeliest(errors, U[..., -1]))(near)
        terms, log_scale = amplitudes(split, dense, U, errors, frames(outcomes))
        return terms, log_scale, infidelity_of(outcomes, U[..., -1]), weight

    terms, log_scale, s, weight = map_blocks(block, (rows, U, near), size)
    logs = jnp.where((terms != 0).any(1), 2 * log_scale - log_density, -jnp.inf)
    top = jnp.nan_to_num(jax.lax.stop_gradient(logs.max()), neginf=0)
    fields = terms * jnp.exp((logs - top) / 2)[:, None], s, clean_s, -log_density, weight
    return Samples(*(x.reshape(-1, SET, *x.shape[1:]) for x in fields), top)  # type: ignore[call-arg]


def weights_of(samples: Samples, probe: Probe) -> Array:
    """Each outcome's w, over exp(log_scale)."""
    return samples.weight * squared_sum(samples.terms, probe)


def rests_on_few(weights: Array) -> Array:
    """Whether rare draws, most of them not yet seen, carry the mean over the last axis.

    The index of the tail is Hill's: the mean logarithm of the largest weights, over the next one.
    """
    w = jnp.sort(jax.lax.stop_gradient(weights), descending=True)
    w, count = w / w[..., :1], math.isqrt(w.shape[-1] - 1)
    index = jnp.log(w[..., :count] / w[..., count, None]).mean(-1)
    return (count > 0) & ~(index < _HEAVY_TAIL) & (w.sum(-1) ** 2 < _ENOUGH_DRAWS * (w * w).sum(-1))


def leave_one_out(samples: Samples, probe: Probe) -> tuple[Array, Array]:
    """The two means from all the sets, and then from all but each one in turn: (1 + sets,) twice.

    Their spread gives the jackknife's standard error of anything that is computed from them.
    """
    split, s = probe.split, samples.clean_s
    f = unit_coefficients(probe, s.dtype)
    noisy = weights_of(samples, probe)
    mantissa, bits = series(split, f, s)
    logs = 2 * math.log(2) * bits.astype(s.dtype) + log_normaliser(split) + samples.clean_log_factor
    logs += (split.N - split.L) * jnp.log1p(-jnp.minimum(s, 1 - jnp.finfo(s.dtype).eps))
    clean = samples.weight * jnp.exp(log_density_of(mantissa, logs / 2))

    sums = jnp.stack([noisy, noisy * samples.s, clean, clean * s]).sum(-1)
    mass, moment, clean_mass, clean_moment = sums.sum(1, keepdims=True) - jnp.pad(
        sums, [(0, 0), (1, 0)]
    )
    ratio = moment / jnp.where(mass > 0, mass, 1)
    infidelity = ratio + (probe.infidelity().astype(s.dtype) - clean_moment / clean_mass)
    conclusive = jnp.exp(samples.log_scale) * jnp.maximum(mass, 0) / clean_mass
    return conclusive, jnp.where(mass > 0, infidelity, 1 - 1 / split.d)


def jackknife_error(values: Any) -> Any:
    """The standard error of values[0], from the rest of what `leave_one_out` gives."""
    return (len(values) - 2) ** 0.5 * values[1:].std(0)
