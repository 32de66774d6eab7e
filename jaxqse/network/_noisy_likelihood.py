"""The likelihood of given outcomes, for any state and under any noise."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxqse._core._arithmetic import density_of
from jaxqse._core._checks import broadcast, integer, random_key
from jaxqse._core._devices import map_blocks
from jaxqse._core._errors import InputError
from jaxqse._core._placement import together
from jaxqse.channels._correlated import Process
from jaxqse.channels._noise import as_noise
from jaxqse.inputs._arrays import as_unitary
from jaxqse.inputs.frameworks._objects import unwrap_labelled
from jaxqse.network._contraction import chunk_size
from jaxqse.network._mps import check_state
from jaxqse.network._routes import affordable, kraus_count, working_dtype
from jaxqse.network._sampled import amplitudes, dense_state, rests_on_few, squared_sum
from jaxqse.network._unravelling import prepared, trajectories
from jaxqse.probe._probe import Probe, check_probe

TRAJECTORIES = 1024  # enough for a few per cent near the likelihood's peak


def noisy_likelihood(
    probe: Probe,
    U: Any,
    V: Any,
    noise: Any,
    key: Any = None,
    *,
    state: Any = None,
    samples: int = TRAJECTORIES,
) -> tuple[Float[Array, " *batch"], Float[Array, " *batch"]]:
    """`likelihood` under noise, with its standard error.

    The density is a mean over trajectories of the noise, which all the outcomes share. It is
    unbiased, and integrates to the probability of a conclusive run.

    Args:
        probe: The probe, whose measurement is made.
        U: Unitaries (..., d, d), or a circuit.
        V: The outcomes, (..., d, d). The batch axes of U and V broadcast.
        noise: Any noise that `noisy_performance` takes.
        key: A JAX random key, which noise with a single trajectory does not need.
        state: A `MatrixProductState` in place of the probe's own.
        samples: The number of trajectories.

    Returns:
        The density for each pair of U and V, and its standard error. That is infinite where a few
        trajectories carry the mean, as under strong noise or far from the peak.

    >>> probe, U, key = qse.Probe.analytic(2, 4), np.eye(2), jax.random.key(0)
    >>> density, error = qse.network.noisy_likelihood(probe, U, U, "dephasing:0.1", key)
    >>> print(f"{density:.0f} {error:.0f}")
    7 0
    """
    mean, error, log_scale = scaled_likelihood(probe, U, V, noise, key, state, samples)
    scale = density_of(jnp.ones_like(mean), log_scale / 2, "use log_likelihood")
    return mean * scale, error * scale


def scaled_likelihood(
    probe: Probe, U: Any, V: Any, noise: Any, key: Any, state: Any, samples: int = TRAJECTORIES
) -> tuple[Array, Array, Array]:
    """The density and its standard error, both to be multiplied by exp of the third."""
    split, d, n = check_probe(probe).split, probe.d, probe.queries
    U, register = unwrap_labelled("U", U)
    U, V = as_unitary("U", U, d), as_unitary("V", V, d)
    batch = broadcast("the batch axes of U and V", U.shape[:-2], V.shape[:-2])
    noise, samples = as_noise("noise", noise, d, n, register), integer("samples", samples, 2)
    state = None if state is None else check_state(state, d, n)
    if not isinstance(noise, Process) and kraus_count(noise) == 1:
        key, samples = jax.random.key(0), 1
    elif key is None:
        raise InputError("key is needed, to draw the noise; pass key=jax.random.key(0)")
    count, dtype = samples * math.prod(batch), working_dtype(noise, U, V, state)
    size = chunk_size(count, affordable(split, noise, state, count, dtype).entries)
    law, rows = prepared(noise, jax.random.split(random_key(key), samples), n, dtype)
    dense = dense_state(split, noise, state, dtype)
    return _likelihood(size, np.dtype(dtype), *together(probe, U, V, law, rows, dense))


@partial(jax.jit, static_argnums=(0, 1))
def _likelihood(
    size: int, dtype: Any, probe: Probe, U: Array, V: Array, law: Any, rows: Array, dense: Any
) -> tuple[Array, Array, Array]:
    U, V = jnp.broadcast_arrays(U.astype(dtype), V.astype(dtype))
    batch, samples = U.shape[:-2], len(rows)
    if not U.size:
        return (jnp.zeros(batch, U.real.dtype),) * 3
    U, V = (x.reshape(-1, *x.shape[-2:]) for x in (U, V))
    errors, weights = trajectories(law, rows)

    def block(index: Array) -> tuple[Array, Array]:
        pair, run = divmod(index, samples)
        return amplitudes(probe.split, dense, U[pair], errors[run], V[pair])

    terms, logs = map_blocks(block, jnp.arange(len(U) * samples), size)
    squares, logs = (x.reshape(*batch, samples) for x in (squared_sum(terms, probe), 2 * logs))
    logs = jnp.where(squares > 0, logs, -jnp.inf)
    top = jnp.nan_to_num(jax.lax.stop_gradient(logs.max(-1)), neginf=0)
    values = weights * squares * jnp.exp(logs - top[..., None])
    error = jax.lax.stop_gradient(values).std(-1) / max(samples - 1, 1) ** 0.5
    return values.mean(-1), jnp.where(rests_on_few(values), jnp.inf, error), top
