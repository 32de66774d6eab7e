"""One step of the optimiser: Optax's L-BFGS direction in fitted variables, then a line search."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqse.design._bands import Bands, weigh
from jaxqse.design._line_search import LossFunction, Trial, line_search
from jaxqse.design._losses import Loss
from jaxqse.probe._split import Split

MEMORY = 30  # past steps that L-BFGS remembers
Search = Callable[[Trial, Array], Trial]

_shared_search = jax.jit(line_search, static_argnums=1)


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


def compile_search(loss: LossFunction, split: Split) -> Search:
    """The jitted line search of one loss."""
    if isinstance(loss, Loss) and loss._traceable(split):
        return partial(_shared_search, loss, split)
    # A user's function is traced afresh: it may read a variable that has changed since last time.
    return jax.jit(partial(line_search, loss, split))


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
