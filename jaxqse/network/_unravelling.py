"""Noise as random trajectories: one operator for each query or pair, and a weight.

A channel is the sum over its Kraus operators. So any mean under it is a mean over operators drawn
from any law that covers them all, with the weight that undoes that law. Ours does not depend on the
state, which keeps an amplitude linear in the state. A process is its own law.

Every operator but the likeliest is a jump. Under strong noise the conclusive runs are the rare ones
with few jumps, so each trajectory first draws a tilt: a factor on the odds of every jump.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqse._core._arithmetic import abs2
from jaxqse._core._tracing import is_traced
from jaxqse._core._unitaries import frames
from jaxqse.channels._channel import Channel
from jaxqse.channels._correlated import Crosstalk, Process, draw_runs
from jaxqse.channels._kraus import weighted_operators
from jaxqse.channels._noise import Noise
from jaxqse.network._contraction import contract

_FEWEST_JUMPS = 0.5  # in the mean trajectory, shared out evenly, so that the rarest are drawn too
_TILTS = 16  # neighbours then overlap in their number of jumps, up to some 200 of those
_SQUARINGS = 6  # 64 steps of the power method; the axis found need not be exact


class Unravelling(NamedTuple):
    """For each place and Kraus operator: the operator at unit size, whether it is a jump, and its
    chance and weight before any tilt.
    """

    operators: Array
    jumps: Array
    chances: Array
    weights: Array


def kraus_of(noise: Any, dtype: Any) -> tuple[Array, Array | None]:
    """K (places or 1, k, ·, ·) and any w (k,), for the channels Σ w_k K_k ρ K_k†.

    A traced strength must stay out of square roots, as it may be 0.
    """
    if isinstance(noise, Channel) and noise.name and is_traced(noise.strength):
        K, weights = weighted_operators(noise.name, noise.d, noise.strength)
        return K[None].astype(dtype), weights.astype(np.finfo(dtype).dtype)
    return stacked_kraus(noise, dtype), None


def stacked_kraus(noise: Any, dtype: Any) -> Array:
    """The Kraus operators (places or 1, k, ·, ·) of any noise but a process."""
    K = noise.kraus() if isinstance(noise, Channel) else noise.operators
    return jnp.asarray(K.reshape(-1, *K.shape[-3:]), dtype)


def prepared(noise: Noise, keys: Array, queries: int, dtype: Any) -> tuple[Any, Array]:
    """What `trajectories` takes: the law, and a row for each key."""
    if isinstance(noise, Process):  # drawn here, so that a new function compiles no new network
        return None, jnp.asarray(draw_runs(noise, keys, queries), dtype)
    return _unravelling(*kraus_of(noise, dtype), queries - isinstance(noise, Crosstalk)), keys


def trajectories(law: Unravelling | None, rows: Array) -> tuple[Array, Array]:
    """Each row's operators, (rows, places, ·, ·), and its weight."""
    if law is None:
        return rows, jnp.ones(len(rows), rows.real.dtype)
    places, risks = jnp.arange(len(law.chances)), (law.chances * law.jumps).sum(1)
    # From none to that which leaves one jump. A count's square root has a steady spread.
    least = jax.lax.rsqrt(jnp.maximum((risks / (1 - risks)).sum(), 1))
    tilts = jnp.linspace(1, least, _TILTS, dtype=risks.dtype) ** 2
    log_totals = jnp.log1p((tilts[:, None] - 1) * risks).sum(1)

    def draw(key: Array) -> tuple[Array, Array]:
        uniform = jax.random.uniform(key, (len(places) + 1, 1), risks.dtype)
        tilt = tilts[(_TILTS * uniform[-1, 0]).astype(int)]
        chosen = jax.vmap(drawn)(law.chances * jnp.where(law.jumps, tilt, 1), uniform[:-1, 0])
        count = law.jumps[places, chosen].sum(dtype=risks.dtype)
        favour = jnp.exp(count * jnp.log(tilts) - log_totals).mean()
        return law.operators[places, chosen], law.weights[places, chosen].prod() / favour

    return jax.vmap(draw)(rows)


def drawn(chances: Array, uniform: Array) -> Array:
    """The index that a uniform number picks, with these chances. They need not sum to 1."""
    ends = jnp.cumsum(jnp.maximum(chances, 0))
    return (ends[:-1] < (1 - uniform) * ends[-1]).sum()


def likeliest(errors: Array, truth: Array) -> Array:
    """About where the likelihood peaks: the main axis of the errors' images of `truth`."""
    if errors.shape[-1] != truth.shape[-1]:  # crosstalk
        return truth
    images = contract("znab,zb->zna", errors, truth)
    axis = contract("zna,znb->zab", images, images.conj())
    axis += jnp.finfo(axis.dtype).eps * jnp.eye(truth.shape[-1], dtype=axis.dtype)  # never 0
    for _ in range(_SQUARINGS):
        axis /= jnp.trace(axis, axis1=1, axis2=2)[:, None, None]
        axis = contract("zab,zbc->zac", axis, axis)
    column = jnp.diagonal(axis.real, axis1=1, axis2=2).argmax(1)
    axis = jnp.take_along_axis(axis, column[:, None, None], 2)[..., 0]
    return axis / jnp.linalg.norm(axis, axis=1, keepdims=True)


@jax.jit(static_argnums=2)
def _unravelling(K: Array, weights: Array | None, places: int) -> Unravelling:
    if weights is None:
        K, weights = jax.vmap(_gathered)(K), jnp.ones(K.shape[1], K.real.dtype)
    K = jnp.broadcast_to(K, (places, *K.shape[1:]))
    sizes = jax.lax.stop_gradient(abs2(K).sum((2, 3)) / K.shape[-1])
    natural = jax.lax.stop_gradient(weights) * sizes
    real = sizes > jnp.finfo(sizes.dtype).eps ** 1.5  # and not what rounding left of a zero
    jumps = real & (jnp.arange(K.shape[1]) != natural.argmax(1)[:, None])
    least = _FEWEST_JUMPS / jnp.maximum(jumps.sum(dtype=sizes.dtype), 1)
    chances = jnp.maximum(real * natural, jumps * least)
    chances /= chances.sum(1, keepdims=True)
    sizes = jnp.where(real, sizes, 1)
    weights = weights * sizes / jnp.where(chances > 0, chances, 1)
    return Unravelling(K * jax.lax.rsqrt(sizes)[..., None, None], jumps, chances, weights)


def _gathered(K: Array) -> Array:
    """The same channel, in operators of which one takes all that lies along the largest.

    The jumps are then as rare as can be.
    """
    flat = jax.lax.stop_gradient(K.reshape(len(K), -1))
    along = contract("kx,x->k", flat, flat[abs2(flat).sum(1).argmax()].conj())
    return contract("kl,kab->lab", frames(along / jnp.linalg.norm(along)).conj(), K)
