"""One step of the optimiser: Optax's L-BFGS direction in fitted variables, then a line search."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqse.design._bands import Bands, weigh
from jaxqse.design._line_search import Search, Trial

MEMORY = 30  # past steps that L-BFGS remembers


class Chart(NamedTuple):
    """Variables x that move the coefficients by weigh(x), and in which loss / unit is minimised."""

    bands: Bands
    weights: Array
    unit: Array


class State(NamedTuple):
    """The last line search's result, the direction in x that it followed, and L-BFGS's memory."""

    trial: Trial
    heading: Array
    memory: Any


@jax.jit
def begin(trial: Trial) -> State:
    """The state at a point where the loss has been evaluated."""
    x = jnp.zeros_like(trial.f)
    memory = _lbfgs().init(x)
    return State(trial, x, memory._replace(weights_memory=jnp.zeros(MEMORY, x.dtype)))


def step(search: Search, chart: Chart, state: State) -> State:
    """Take one step. It can be jitted whole; if it is not, every loss shares the first half."""
    direction, heading, memory = _propose(chart, state)
    return State(search(state.trial, direction), heading, memory)


@jax.jit
def _propose(chart: Chart, state: State) -> tuple[Array, Array, Any]:
    x = state.memory.params + state.trial.length * state.heading
    gradient = weigh(chart.bands, chart.weights, state.trial.gradient / chart.unit)
    uphill, memory = _lbfgs().update(gradient, state.memory, x)
    return weigh(chart.bands, chart.weights, -uphill), -uphill, memory


def _lbfgs() -> Any:
    import optax

    return optax.scale_by_lbfgs(memory_size=MEMORY)
