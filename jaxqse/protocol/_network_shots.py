"""Shots through the network, for a state or for noise whose effect depends on all of U."""

from typing import Any

import jax
from jax import Array
from jax.tree_util import Partial

from jaxqse._core._arithmetic import infidelity_of
from jaxqse._core._placement import beside, together
from jaxqse.channels._noise import Noise
from jaxqse.network.shots._trajectories import draw_trajectories, one_by_one
from jaxqse.probe._probe import Probe

_infidelities = jax.jit(infidelity_of)


def draw_through_network(
    key: Array, U: Any, truth: Array, probe: Probe, noise: Noise, shots: int, state: Any
) -> tuple[Array, Array, Array]:
    """The estimates (..., shots, d), their infidelities, and which of them are conclusive."""
    key, U, truth, probe, noise, state = together(key, U, truth, probe, noise, state)
    matrices = U.astype(truth.dtype).reshape(-1, *U.shape[-2:])
    keys, matrices = jax.random.split(key, len(matrices)), beside(matrices, truth)

    def draw_one(probe: Probe, noise: Noise, state: Any, key: Array, U: Any) -> tuple[Array, Array]:
        return draw_trajectories(key, probe, noise, U, shots, state)

    # One U at a time, since the network fills the memory that it is allowed with a U's shots.
    draw = Partial(draw_one, probe, noise, state)
    states, conclusive = one_by_one("unitaries", draw, keys, matrices, shown=len(keys) > 1)
    states = states.reshape(*U.shape[:-2], shots, probe.d)
    states, conclusive = beside((states, conclusive.reshape(states.shape[:-1])), truth, U.ndim - 2)
    return states, _infidelities(states, truth[..., None, :]), conclusive
