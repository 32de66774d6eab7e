"""What a protocol says of itself, so that sweeps, plots and plans can use it."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from jax import Array

from jaxqse.baselines._targets import Target


class Sampler(NamedTuple):
    """`draw(key, *parameters, shape)` gives errors from 0 to 1.

    Grid points share one compiled kernel if they share `draw` and the shapes of `parameters`.
    """

    draw: Callable[..., Array]
    parameters: tuple[Any, ...]


class Prediction(NamedTuple):
    """A method at one grid point: its exact mean error, and the queries that it spends."""

    mean: float
    queries: int
    sampler: Callable[[], Sampler] | None = None  # lazy, as it can cost far more than the mean
    variant: str | None = None


class Method(NamedTuple):
    """A protocol: its name in reports, the access that it needs, and what it can predict.

    `fewest` has, for each task that the protocol can plan, a function from a `Target` and a guess
    to the queries needed. That returns None past its search's limit.
    """

    label: str
    access: str
    state: Callable[[int, int], Prediction] | None = None  # of d and n
    amplitude: Callable[[int, int, int, float], Prediction] | None = None  # ... rank and amplitude
    sampled: bool = True
    fewest: Mapping[str, Callable[[Target, int], int | None]] = {}
