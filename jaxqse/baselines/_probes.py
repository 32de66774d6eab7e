"""Protocols that estimate the whole state with a probe, and read any amplitude off it."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqse._core._errors import InputError
from jaxqse.amplitude._law import draw_amplitudes
from jaxqse.amplitude._mean import MEAN_EXPONENTIALS, mean_amplitude_error
from jaxqse.baselines._method import ErrorSampler, Method, Prediction
from jaxqse.channels._channel import Channel
from jaxqse.estimates._expectation import gain_and_leak
from jaxqse.law._chooser import law_for_batches, law_with_quantiles
from jaxqse.law._sampling import InverseCDF, as_knots, draw_infidelities
from jaxqse.network._performance import HAAR, noisy_performance
from jaxqse.network._routes import MIN_SAMPLES, choose_route, is_dense, require_route, working_dtype
from jaxqse.probe._coefficients import best_split, closed_form_infidelity, least_infidelity
from jaxqse.probe._focus import SET
from jaxqse.probe._kind import ANALYTIC, OPTIMAL, Kind
from jaxqse.probe._probe import Probe, probe_of
from jaxqse.probe._split import Split, check_size, check_split, conjugate_split, paper_split

_LEAST_GAIN = 1e-6  # removing the bias divides by the gain, whose rounding would then dominate
_AMPLITUDE_SECONDS = 3e-6  # nearly all for a shot's two gamma variates


def _method(
    label: str,
    access: str,
    split_for: Callable[[int, int], Split],
    kind: Kind | Probe,
    noisy: bool = True,
) -> Method:
    """The protocol whose probe for d and n has this split, and is of this kind, or is this one.

    It is not `noisy` unless every query goes to U, as the model of noise assumes.
    """

    def probe_for(d: int, n: int) -> Probe:
        return kind if isinstance(kind, Probe) else probe_of(split_for(d, n), kind)

    def means(d: int, n: int, noise: Channel | None) -> tuple[float | None, float]:
        """The probability of a conclusive run and its mean infidelity, which need no law."""
        if noise is not None:
            found = noisy_performance(probe_for(d, n), noise)
            return min(float(found.conclusive), 1.0), float(found.infidelity)
        if isinstance(kind, Probe):
            return None, float(kind.infidelity())
        return None, (least_infidelity if kind == OPTIMAL else closed_form_infidelity)(
            split_for(d, n)
        )

    def state(d: int, n: int, noise: Channel | None = None) -> Prediction:
        def sampler() -> ErrorSampler:
            law, prepare = law_for_batches(split_for(d, n), kind, noise)
            return ErrorSampler(draw_infidelities, (law,), prepare=prepare, tabulate=as_knots)

        conclusive, mean = means(d, n, noise)
        return Prediction(mean, n, sampler, conclusive=conclusive)

    def amplitude(d: int, n: int, rank: int, a: float, noise: Channel | None = None) -> Prediction:
        conclusive, infidelity = means(d, n, noise)
        if (noise is not None or isinstance(kind, Probe)) and abs(
            gain_and_leak(d, infidelity)[0]
        ) < _LEAST_GAIN:
            raise InputError(
                "this leaves only a blind guess, and so no amplitude; weaken any noise"
            )
        law, quantiles = law_with_quantiles(split_for(d, n), kind, noise, MEAN_EXPONENTIALS)
        sampler = ErrorSampler(
            draw_amplitude_errors,
            (law, np.array([d, rank, a, infidelity], np.float64)),
            seconds_per_shot=_AMPLITUDE_SECONDS,
            tabulate=as_knots,
        )
        mean = mean_amplitude_error(quantiles, d, rank, a, infidelity)
        return Prediction(mean, n, lambda: sampler, conclusive=conclusive)

    return Method(label, access, state, amplitude, noisy=noisy, probe=probe_for if noisy else None)


def method_of(probe: Probe) -> Method:
    """The paper's protocol with a user's own probe."""
    return _method("your own probe", "forward", lambda d, n: probe.split, probe)


def through_network(probe: Probe, noise: Any, key: Array, shots: int) -> Prediction:
    """The means over Haar-random U under any noise, from at least `shots` weighted outcomes."""
    samples = max(-(-shots // SET), MIN_SAMPLES)
    route = choose_route(probe.split, noise, None, working_dtype(noise), True, samples)
    require_route(probe.split, route, is_dense(noise, None), insisted=False)
    found = noisy_performance(probe, noise, HAAR, key, samples=samples)
    weighed = float(found.infidelity), float(found.infidelity_error)
    return Prediction(None, probe.queries, conclusive=float(found.conclusive), weighed=weighed)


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
