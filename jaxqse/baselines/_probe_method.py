"""Protocols that estimate the whole state with a probe, and read any amplitude off it."""

from collections.abc import Callable
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqse.baselines._method import Method, Prediction, Sampler
from jaxqse.baselines._targets import Target
from jaxqse.probe._law import ErrorDistribution, error_distribution
from jaxqse.probe._probe import Probe
from jaxqse.probe._sampling import draw_infidelities
from jaxqse.protocol._amplitude_law import AmplitudeLaw, draw_amplitudes

_NODES = 128


def probe_method(
    label: str,
    access: str,
    build: Callable[[int, int], Probe],
    closed_form: Callable[[int, int], float] | None = None,
    **fewest: Callable[[Target, int], int | None],
) -> Method:
    """Estimate the state with a probe, and read any amplitude off the estimate.

    A closed form for the mean infidelity serves sizes at which the probe cannot be built.
    """

    def state(d: int, n: int) -> Prediction:
        probe = cache(lambda: build(d, n))
        mean = closed_form(d, n) if closed_form else float(probe().infidelity())
        return Prediction(
            mean, n, lambda: Sampler(draw_infidelities, (error_distribution(probe()).knots,))
        )

    def amplitude(d: int, n: int, rank: int, a: float) -> Prediction:
        law = error_distribution(build(d, n))
        parameters = (law.knots, *np.array([d, rank, a, law.probe.infidelity()], law.knots.dtype))
        mean = mean_amplitude_error(law, d, rank, a)
        return Prediction(mean, n, lambda: Sampler(draw_amplitude_errors, parameters))

    return Method(label, access, state, amplitude, fewest=fewest)


def mean_amplitude_error(law: ErrorDistribution, d: int, rank: int, amplitude: float) -> float:
    """E|estimate − amplitude| = ∫ Pr[error > ε] dε, by quadrature, to about 0.3 % at worst."""
    # With ε = scale · sinh x, the nodes are even across the bulk and logarithmic in the tail.
    # Near amplitude 1 the first-order error vanishes, and the bulk is far narrower.
    typical = float(law.quantile(0.5)) / d
    scale = ((typical * (1 - amplitude**2)) ** 0.5 + typical) / 4
    # The estimate is clipped to [0, 1], so the integrand steps down where ε reaches each end.
    ends = np.arcsinh(np.array([0, *sorted([amplitude, 1 - amplitude])]) / scale)
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    widths = np.diff(ends)[:, None] / 2
    x = ends[:2, None] + widths * (nodes + 1)
    beyond = AmplitudeLaw(law, d, rank).failure(amplitude, scale * np.sinh(x))
    return float((beyond * scale * np.cosh(x) * widths * weights).sum())


def draw_amplitude_errors(
    key: Array,
    knots: Array,
    d: Array,
    rank: Array,
    amplitude: Array,
    infidelity: Array,
    shape: tuple[int, ...],
) -> Array:
    """Draw |estimate − amplitude|, for a probe with this law and mean infidelity."""
    estimates, _ = draw_amplitudes(key, knots, d, rank, amplitude, infidelity, shape)
    return jnp.abs(estimates - amplitude)
