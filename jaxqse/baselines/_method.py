"""What a protocol says of itself, so that sweeps and plots can use it."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from jax import Array

BLOCK = 1024
# The dearest shot is an amplitude's in float64. XLA's versions plan 400 to 480 bytes for one. We
# allow a third more, as no version promises a figure.
BYTES_PER_SHOT = 640


class ErrorSampler(NamedTuple):
    """`draw(*static, key, *parameters, shape)` gives errors from 0 to 1, with `shape = (block,)`.

    It runs under `jit` and `vmap`. Grid points share one compiled kernel, and so can share a call,
    if they agree in `draw`, `static`, `block` and the shapes of `parameters`.

    Attributes:
        parameters: numbers or NumPy arrays, which are traced. Floats take the sweep's precision.
        static: Python values, such as the size of a matrix, which are not traced.
        block: the shots that one key draws. It fixes the draws of a seed, so it must not depend on
            the machine. A block is never divided, so it should take well under a second.
        bytes_per_shot: the working memory of a shot in flight.
        seconds_per_shot: a shot's rough time on a CPU core, which keeps calls short for Ctrl-C.
        prepare: takes the first parameters of all the points in a call, and returns what `draw`
            takes in their place. It runs on the host, where a batch costs far less a point.
        tabulate: for a point with many shots, replaces that in turn by a table that takes longer
            to make and is quicker to draw from. It too runs on the host.
    """

    draw: Callable[..., Array]
    parameters: tuple[Any, ...]
    static: tuple[Hashable, ...] = ()
    block: int = BLOCK
    bytes_per_shot: float = BYTES_PER_SHOT
    seconds_per_shot: float = 1e-6
    prepare: Callable[[list[Any]], list[Any]] | None = None
    tabulate: Callable[[Any], Any] | None = None

    def kind(self) -> "ErrorSampler":
        """What a compiled kernel depends on, as a hashable sampler with no parameters."""
        return ErrorSampler(self.draw, (), self.static, self.block, prepare=self.prepare)


class Prediction(NamedTuple):
    """A method at one grid point: its exact mean error, or None, and the queries that it spends.

    Under noise, errors are those of conclusive runs, which have the probability `conclusive`.
    Weighted samples need no sampler: their mean and its standard error are `weighed`.
    """

    mean: float | None
    queries: int
    sampler: Callable[[], ErrorSampler] | None = None  # lazy, as it can cost far more than the mean
    variant: str | None = None
    conclusive: float | None = None
    weighed: tuple[float, float] | None = None


class Method(NamedTuple):
    """A protocol: its name in reports, the access that it needs, and what it can predict.

    `state` and `amplitude` raise an `InputError` at a grid point that they cannot serve, such as a
    budget that is too small. A sweep reports that point and goes on. If `noisy`, they also take a
    `Channel` as the keyword `noise`. A slow method, or one that refuses ordinary grid points,
    should not be `in_all`: a sweep then runs it only by name. One that has a `probe` takes any
    other noise too, through the network.
    """

    label: str
    access: str
    state: Callable[..., Prediction] | None = None  # of d and n
    amplitude: Callable[..., Prediction] | None = None  # of d, n, the rank and the amplitude
    sampled: bool = True
    noisy: bool = False
    in_all: bool = True
    probe: Callable[[int, int], Any] | None = None  # of d and n
