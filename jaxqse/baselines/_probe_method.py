"""Protocols that estimate the whole state with a probe, and read any amplitude off it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqse.baselines._method import Method, Prediction, Sampler
from jaxqse.baselines._targets import Target
from jaxqse.probe._coefficients import (
    analytic_coefficients,
    closed_form_infidelity,
    least_infidelity,
    lowest_mode,
)
from jaxqse.probe._law import error_distribution
from jaxqse.probe._lobes import Lobes, law_equation, lobe_quantiles, trace_lobes
from jaxqse.probe._probe import Probe
from jaxqse.probe._sampling import exponential_of, knot_exponentials, look_up, random_words
from jaxqse.probe._split import Split, check_split
from jaxqse.protocol._amplitude_law import AmplitudeLaw, draw_amplitudes

_AMPLITUDE_SECONDS = 3e-6  # nearly all for a shot's two gamma variates


def probe_method(
    label: str,
    access: str,
    split_for: Callable[[int, int], Split],
    optimal: bool,
    **fewest: Callable[[Target, int], int | None],
) -> Method:
    """The protocol whose probe for d and n has this split, and the optimal or the paper's f."""
    mean_of = least_infidelity if optimal else closed_form_infidelity

    def probe_for(d: int, n: int) -> Probe:
        split = check_split(*split_for(d, n))
        return Probe(*split, lowest_mode(split)[1] if optimal else analytic_coefficients(split))

    def sampler(split: Split, draw: Callable[..., Array], *rest: Any) -> Sampler:
        equation = law_equation(check_split(*split), optimal)
        return Sampler(draw, (equation, *rest), prepare=trace_lobes, tabulate=_knots)

    def state(d: int, n: int) -> Prediction:
        split = split_for(d, n)
        return Prediction(mean_of(split), n, lambda: sampler(split, draw_state_errors))

    def amplitude(d: int, n: int, rank: int, a: float) -> Prediction:
        probe = probe_for(d, n)
        infidelity = mean_of(probe.split)
        mean = AmplitudeLaw(error_distribution(probe), d, rank, False, infidelity).mean_error(a)
        drawn = sampler(probe.split, draw_amplitude_errors, np.array([d, rank, a, infidelity]))
        return Prediction(mean, n, lambda: drawn._replace(seconds_per_shot=_AMPLITUDE_SECONDS))

    return Method(label, access, state, amplitude, fewest=fewest)


def draw_state_errors(key: Array, law: Lobes | Array, shape: tuple[int, ...]) -> Array:
    """Draw infidelities, from a law's lobes or from its knots."""
    dtype = jax.tree.leaves(law)[0].dtype
    exponentials = exponential_of(random_words(key, shape, dtype), dtype)
    if isinstance(law, Lobes):
        return lobe_quantiles(law, exponentials)
    return look_up(law, exponentials)


def draw_amplitude_errors(
    key: Array, law: Lobes | Array, settings: Array, shape: tuple[int, ...]
) -> Array:
    """Draw |estimate − amplitude|. `settings` holds d, the rank, the amplitude and E[s]."""
    d, rank, amplitude, infidelity = settings
    estimates, _ = draw_amplitudes(
        key, lambda key: draw_state_errors(key, law, shape), d, rank, amplitude, infidelity
    )
    return jnp.abs(estimates - amplitude)


def _knots(lobes: Lobes) -> Array:
    return lobe_quantiles(lobes, jnp.asarray(knot_exponentials(), lobes.start.dtype))
