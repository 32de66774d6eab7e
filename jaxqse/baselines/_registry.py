"""Every method that a sweep can run. To add one, add an entry to `METHODS`."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxqse.baselines._discrete import (
    brassard_outcomes,
    counting_outcomes,
    draw_outcomes,
    outcome_table,
)
from jaxqse.baselines._readout import draw_amplitude_errors, mean_amplitude_error
from jaxqse.baselines._unitary import column_infidelity
from jaxqse.probe._coefficients import lowest_mode
from jaxqse.probe._law import error_distribution
from jaxqse.probe._probe import Probe, analytic_infidelity, check_size, check_split
from jaxqse.probe._sampling import draw_infidelities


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
    """The access that a method needs, and its prediction for each task that it can do."""

    access: str
    state: Callable[[int, int], Prediction] | None = None  # of d and n
    amplitude: Callable[[int, int, int, float], Prediction] | None = None  # ... rank and amplitude
    sampled: bool = True


def _probe_method(
    access: str,
    build: Callable[[int, int], Probe],
    closed_form: Callable[[int, int], float] | None = None,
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

    return Method(access, state, amplitude)


def _conjugate_probe(d: int, n: int) -> Probe:
    """One query to U* does the work of a block of d−1 queries to U, so n = L + N."""
    check_size(d, n)
    split = check_split(d, n // 2, n - n // 2)
    return Probe(*split, lowest_mode(*split)[1])


def _discrete(outcomes: tuple[np.ndarray, np.ndarray], a: float, queries: int) -> Prediction:
    errors, chances = np.abs(outcomes[0] - a), outcomes[1]
    mean = float((errors * chances).sum() / chances.sum())
    return Prediction(mean, queries, lambda: Sampler(draw_outcomes, outcome_table(errors, chances)))


def _counting(d: int, n: int, rank: int, a: float) -> Prediction:
    check_size(d, n)
    return _discrete(counting_outcomes(n, a), a, n)


def _brassard(d: int, n: int, rank: int, a: float) -> Prediction:
    """One call prepares the state, and each of M − 1 Grover steps calls U† and U."""
    M = (n + 1) // 2
    return _discrete(brassard_outcomes(M, a), a, 2 * M - 1)


def _unitary(d: int, n: int) -> Prediction:
    mean, queries, variant = column_infidelity(d, n)
    return Prediction(mean, queries, variant=variant)


METHODS = {
    "analytic": _probe_method("forward", Probe.analytic, analytic_infidelity),
    "optimal": _probe_method("forward", Probe.optimal),
    "copies": _probe_method(
        "copies", lambda d, n: Probe(d, 0, n, [1.0]), lambda d, n: (d - 1) / (n + d)
    ),
    "unitary": Method("forward", state=_unitary, sampled=False),
    "conjugate": _probe_method("forward+conjugate", _conjugate_probe),
    "counting": Method("copies", amplitude=_counting),
    "brassard": Method("forward+inverse", amplitude=_brassard),
}
