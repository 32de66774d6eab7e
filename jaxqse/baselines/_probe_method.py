"""Protocols that estimate the whole state with a probe, and read any amplitude off it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqse._core._errors import InputError
from jaxqse.amplitude._law import draw_amplitudes
from jaxqse.amplitude._mean import MEAN_EXPONENTIALS, mean_amplitude_error
from jaxqse.baselines._method import ErrorSampler, Method, Prediction
from jaxqse.channels._channel import Channel, depolarizing_strength
from jaxqse.law._sampling import exponential_of, knot_exponentials, look_up, random_words
from jaxqse.law.asymptotic._lobes import Lobes, law_equation, lobe_quantiles, trace_lobes
from jaxqse.law.depolarized._noisy_law import error_distribution
from jaxqse.network._performance import noisy_performance
from jaxqse.probe._coefficients import (
    analytic_coefficients,
    closed_form_infidelity,
    least_infidelity,
    lowest_mode,
)
from jaxqse.probe._probe import Probe
from jaxqse.probe._split import Split, check_split
from jaxqse.protocol._bias import gain_and_leak

_LEAST_GAIN = 1e-6  # removing the bias divides by the gain, whose rounding would then dominate
_AMPLITUDE_SECONDS = 3e-6  # nearly all for a shot's two gamma variates


def probe_method(
    label: str,
    access: str,
    split_for: Callable[[int, int], Split],
    optimal: bool,
    noisy: bool = True,
) -> Method:
    """The protocol whose probe for d and n has this split, and the optimal or the paper's f.

    It is not `noisy` unless every query goes to U, as the model of noise assumes.
    """
    mean_of = least_infidelity if optimal else closed_form_infidelity

    def equation_of(split: Split) -> np.ndarray:
        return law_equation(check_split(*split), optimal)

    def probe_of(split: Split) -> Probe:
        check_split(*split)
        return Probe(*split, lowest_mode(split)[1] if optimal else analytic_coefficients(split))

    def state(d: int, n: int, noise: Channel | None = None) -> Prediction:
        split = split_for(d, n)
        if noise is not None:
            return _noisy_state(probe_of(split), noise)

        def sampler() -> ErrorSampler:
            parameters = (equation_of(split),)
            return ErrorSampler(draw_state_errors, parameters, prepare=trace_lobes, tabulate=_knots)

        return Prediction(mean_of(split), n, sampler)

    def amplitude(d: int, n: int, rank: int, a: float, noise: Channel | None = None) -> Prediction:
        split = split_for(d, n)
        if noise is not None:
            return _noisy_amplitude(probe_of(split), noise, rank, a)
        lobes, quantiles = jax.device_get(_lobes_and_quantiles(equation_of(split)))
        mean, sampler = _amplitude(lobes, quantiles, d, rank, a, mean_of(split))
        return Prediction(mean, n, lambda: sampler._replace(tabulate=_knots))

    return Method(label, access, state, amplitude, noisy=noisy)


def _noisy_means(probe: Probe, noise: Channel) -> tuple[float, float]:
    """The probability of a conclusive run and its mean infidelity, which need no law."""
    depolarizing_strength(noise, "a sweep")
    means = noisy_performance(probe, noise)
    return min(float(means.conclusive), 1.0), float(means.infidelity)


def _noisy_state(probe: Probe, noise: Channel) -> Prediction:
    def sampler() -> ErrorSampler:
        return ErrorSampler(
            draw_state_errors, (np.asarray(error_distribution(probe, noise).knots),)
        )

    conclusive, mean = _noisy_means(probe, noise)
    return Prediction(mean, probe.queries, sampler, conclusive=conclusive)


def _noisy_amplitude(probe: Probe, noise: Channel, rank: int, a: float) -> Prediction:
    conclusive, infidelity = _noisy_means(probe, noise)
    if abs(gain_and_leak(probe.d, infidelity)[0]) < _LEAST_GAIN:
        raise InputError("this noise leaves only a blind guess, and so no amplitude; weaken it")
    law = error_distribution(probe, noise)
    quantiles = law.quantile(-np.expm1(-MEAN_EXPONENTIALS))
    mean, sampler = _amplitude(np.asarray(law.knots), quantiles, probe.d, rank, a, infidelity)
    return Prediction(mean, probe.queries, lambda: sampler, conclusive=conclusive)


def _amplitude(
    law: Lobes | np.ndarray, quantiles: Any, d: int, rank: int, a: float, infidelity: float
) -> tuple[float, ErrorSampler]:
    """An amplitude's mean error and sampler, for a law with these quantiles and this mean."""
    parameters = (law, np.array([d, rank, a, infidelity], np.float64))
    sampler = ErrorSampler(draw_amplitude_errors, parameters, seconds_per_shot=_AMPLITUDE_SECONDS)
    return mean_amplitude_error(quantiles, d, rank, a, infidelity), sampler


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


@jax.jit
def _lobes_and_quantiles(equation: Array) -> tuple[Lobes, Array]:
    lobes = trace_lobes(equation)
    return lobes, lobe_quantiles(lobes, jnp.asarray(MEAN_EXPONENTIALS, equation.dtype))


def _knots(lobes: Lobes) -> Array:
    return lobe_quantiles(lobes, jnp.asarray(knot_exponentials(), lobes.start.dtype))
