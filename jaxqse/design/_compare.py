"""The analytic, the gradient-found and the exact probe for one loss, all on one split."""

from typing import NamedTuple

import jax
import numpy as np

from jaxqse.design._line_search import Trial
from jaxqse.design._losses import FailureProbability, Loss, MeanInfidelity, MonteCarloInfidelity
from jaxqse.design._optimizer import Optimization, optimize_probe
from jaxqse.design._step import compile_search
from jaxqse.probe._coefficients import analytic_coefficients
from jaxqse.probe._confident_coefficients import confident_coefficients
from jaxqse.probe._probe import Probe

MAX_DENSE_L = 300  # the dense form takes L + 1 gradients


class Comparison(NamedTuple):
    """Probes by name, "analytic", "gradient" and (if known) "exact", with their exact scores."""

    probes: dict[str, Probe]
    scores: dict[str, float]
    optimization: Optimization


def compare(start: Probe, loss: Loss, max_steps: int) -> Comparison:
    """Optimise from `start`. `loss` must be the mean of something over one run's outcome.

    A Monte Carlo loss flatters the probe that was fitted to it, so there the scores are the exact
    mean infidelities.
    """
    split = (start.d, start.L, start.N)
    result = optimize_probe(start, loss, max_steps=max_steps)
    score = MeanInfidelity() if isinstance(loss, MonteCarloInfidelity) else loss
    probes = {"analytic": Probe(*split, analytic_coefficients(*split)), "gradient": result.probe}
    if isinstance(score, MeanInfidelity):
        probes["exact"] = Probe.optimal(start.d, start.queries, start.L)
    elif isinstance(score, FailureProbability):
        probes["exact"] = Probe(*split, confident_coefficients(*split, score.epsilon))
    elif start.L <= MAX_DENSE_L:
        probes["exact"] = Probe(*split, np.linalg.eigh(_dense_form(start, score))[1][:, 0])
        if probes["exact"].coefficients.sum() < 0:
            probes["exact"] = Probe(*split, -probes["exact"].coefficients)
    return Comparison(probes, {name: float(score(p)) for name, p in probes.items()}, result)


def _dense_form(like: Probe, loss: Loss) -> np.ndarray:
    """The A of a loss fᵀAf / fᵀf. At a unit f, A f = loss · f + gradient / 2."""
    search = compile_search(loss, (like.d, like.L, like.N))
    identity = np.eye(like.L + 1, dtype=like.coefficients.dtype)
    zero, rows = np.zeros_like(identity[0]), []
    for f in identity:
        start, direction = jax.device_put((Trial(zero[0], f, zero[0], zero), zero))
        trial = search(start, direction)
        rows.append(float(trial.value) * f + np.asarray(trial.gradient, np.float64) / 2)
    return np.array(rows)
