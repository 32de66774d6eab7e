"""Protocols that estimate the whole state with a probe, and read any amplitude off it."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqse._core._errors import InputError
from jaxqse.amplitude._law import draw_amplitudes
from jaxqse.amplitude._mean import MEAN_EXPONENTIALS, mean_amplitude_error
from jaxqse.baselines._method import ErrorSampler, Method, Prediction
from jaxqse.channels._channel import Channel, depolarizing_strength
from jaxqse.estimates._expectation import gain_and_leak
from jaxqse.law._chooser import law_for_batches, law_with_quantiles
from jaxqse.law._sampling import InverseCDF, as_knots, draw_infidelities
from jaxqse.network._performance import noisy_performance
from jaxqse.probe._coefficients import best_split, closed_form_infidelity, least_infidelity
from jaxqse.probe._kind import ANALYTIC, OPTIMAL, Kind
from jaxqse.probe._probe import probe_of
from jaxqse.probe._split import Split, check_size, check_split, conjugate_split, paper_split

_LEAST_GAIN = 1e-6  # removing the bias divides by the gain, whose rounding would then dominate
_AMPLITUDE_SECONDS = 3e-6  # nearly all for a shot's two gamma variates


def _method(
    label: str, access: str, split_for: Callable[[int, int], Split], kind: Kind, noisy: bool = True
) -> Method:
    """The protocol whose probe for d and n has this split, and the optimal or the paper's f.

    It is not `noisy` unless every query goes to U, as the model of noise assumes.
    """
    mean_of = least_infidelity if kind == OPTIMAL else closed_form_infidelity

    def means(split: Split, noise: Channel | None) -> tuple[float | None, float]:
        """The probability of a conclusive run and its mean infidelity, which need no law."""
        if noise is None:
            return None, mean_of(split)
        probe = probe_of(split, kind)
        depolarizing_strength(noise, "a sweep")
        found = noisy_performance(probe, noise)
        return min(float(found.conclusive), 1.0), float(found.infidelity)

    def state(d: int, n: int, noise: Channel | None = None) -> Prediction:
        split = split_for(d, n)

        def sampler() -> ErrorSampler:
            law, prepare = law_for_batches(split, kind, noise)
            return ErrorSampler(draw_infidelities, (law,), prepare=prepare, tabulate=as_knots)

        conclusive, mean = means(split, noise)
        return Prediction(mean, n, sampler, conclusive=conclusive)

    def amplitude(d: int, n: int, rank: int, a: float, noise: Channel | None = None) -> Prediction:
        split = split_for(d, n)
        conclusive, infidelity = means(split, noise)
        if noise is not None and abs(gain_and_leak(d, infidelity)[0]) < _LEAST_GAIN:
            raise InputError("this noise leaves only a blind guess, and so no amplitude; weaken it")
        law, quantiles = law_with_quantiles(split, kind, noise, MEAN_EXPONENTIALS)
        sampler = ErrorSampler(
            draw_amplitude_errors,
            (law, np.array([d, rank, a, infidelity], np.float64)),
            seconds_per_shot=_AMPLITUDE_SECONDS,
            tabulate=as_knots,
        )
        mean = mean_amplitude_error(quantiles, d, rank, a, infidelity)
        return Prediction(mean, n, lambda: sampler, conclusive=conclusive)

    return Method(label, access, state, amplitude, noisy=noisy)


def draw_amplitude_errors(
    key: Array, law: InverseCDF, settings: Array, shape: tuple[int, ...]
) -> Array:
    """Draw |estimate − amplitude|. `settings` holds d, the rank, the amplitude and E[s]."""
    d, rank, amplitude, infidelity = settings
    estimates, _ = draw_amplitudes(
        key, lambda key: draw_infidelities(key, law, shape), d, rank, amplitude, infidelity
    )
    return jnp.abs(estimates - amplitude)


def _best_split(d: int, n: int) -> Split:
    return best_split(*check_size(d, n))


def _conjugate_split(d: int, n: int) -> Split:
    return check_split(*conjugate_split(*check_size(d, n)))


METHODS = {
    "analytic": _method("the paper's probe", "forward", paper_split, ANALYTIC),
    "optimal": _method("the least mean infidelity", "forward", _best_split, OPTIMAL),
    # The split L = 0 is plain copies under the best collective measurement.
    "copies": _method("plain copies", "copies", lambda d, n: Split(d, 0, n), ANALYTIC),
    # Each query to U* does the work of d − 1 queries to U.
    "conjugate": _method(
        "with access to U*", "forward+conjugate", _conjugate_split, OPTIMAL, noisy=False
    ),
}
