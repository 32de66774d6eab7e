"""How likely a number of noisy runs is to miss a target, once `combine` has made them one."""

import math
from collections import defaultdict
from collections.abc import Callable

import numpy as np
from scipy.special import bdtr, gammaincc

from jaxqse._core._search import least
from jaxqse.inference._calibration import GAMMA_MARGIN, is_gamma, limiting_mean, simulated
from jaxqse.inference._model import Model
from jaxqse.planning._targets import Target, excess

MAX_RUNS = 2**31 - 1  # SciPy's binomial law stops here
_EVERY_COUNT = 8  # up to here each number of conclusive runs is simulated, and then only rungs
_RUNGS_PER_DOUBLING = 2
_NEGLIGIBLE = 1e-3  # of the allowed failure: a rarer number of conclusive runs counts as a miss
# Simulated trials in the tail that the target allows. The larger d is, the narrower is the error's
# law, and the fewer queries a given doubt about that tail costs.
_BEYOND, _LEAST_BEYOND = 400, 50


def fewest_runs(failure: Callable[[int], float], confidence: float, guess: float) -> int | None:
    """The least number of runs whose `failure` is allowed; None past the limit."""
    return least(lambda runs: excess(failure(runs), confidence), 1, MAX_RUNS, guess)


def conclusive_counts(runs: int, conclusive: float) -> tuple[np.ndarray, np.ndarray]:
    """Numbers k of conclusive runs, from 0, and the chance of at least k but less than the next."""
    spread = math.sqrt(runs * conclusive * (1 - conclusive)) + 1
    near = np.floor(runs * conclusive + spread * np.linspace(-7, 5, 193))
    counts = np.unique(np.clip(np.append(0, near), 0, runs)).astype(np.int64)
    return counts, np.diff(bdtr(counts[1:] - 1, runs, conclusive), prepend=0, append=1)


def rough_failure(target: Target, conclusive: float, variance: float, runs: int) -> float:
    """The failure probability if k conclusive runs gave a Gaussian error of mean variance / k."""
    counts, chances = conclusive_counts(runs, conclusive)
    return float(chances @ _gaussian_miss(target, counts / variance))


def failure_bound(
    target: Target, model: Model, conclusive: float, runs: int, give_up: float = 1.0
) -> float:
    """The failure probability, raised by two standard errors of the simulations behind it.

    Once that is sure to pass `give_up`, no more is simulated, and the bound is 1.
    """
    allowed, total = 1 - target.confidence, 0.0
    # For each simulation: the chance of the counts that it serves, and their failures per trial.
    served: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(2))
    counts, chances = conclusive_counts(runs, conclusive)
    for k, chance in zip(counts.tolist(), chances, strict=True):
        if k == 0 or chance < _NEGLIGIBLE * allowed:
            total += chance
        elif k == 1:
            total += chance * float(model.law.sf(target.epsilon**2))
        elif is_gamma(model, rung := _rungs(k)[0]):
            variance = GAMMA_MARGIN * rung * limiting_mean(model, rung)
            total += chance * _gaussian_miss(target, k / variance)
        else:
            miss, trials = max(_simulated_miss(target, model, k, other) for other in _rungs(k))
            total += chance * miss
            served[rung] += chance, chance * (miss + 1 / trials) / trials
        if (bound := total + 2 * math.sqrt(sum(x * y for x, y in served.values()))) > give_up:
            return 1.0
    return bound


def _gaussian_miss(target: Target, precision: np.ndarray | float) -> np.ndarray:
    """Pr[s > ε²] for a Gaussian error whose mean infidelity is 1 / precision."""
    return gammaincc(target.d - 1, (target.d - 1) * target.epsilon**2 * precision)


def _simulated_miss(target: Target, model: Model, k: int, rung: int) -> tuple[float, int]:
    """The share of misses with k runs, scaled from a simulation of `rung`; and its trials."""
    errors = simulated(model, rung, 1 - target.confidence, max(_BEYOND // target.d, _LEAST_BEYOND))
    return float(np.mean(errors * (rung / k) > target.epsilon**2)), len(errors)


def _rungs(k: int) -> tuple[int, ...]:
    """The numbers of runs next below and above k that are simulated; or k, if it is one."""
    step = math.floor(_RUNGS_PER_DOUBLING * math.log2(k))
    below, above = (math.ceil(2 ** (j / _RUNGS_PER_DOUBLING)) for j in (step, step + 1))
    return (k,) if k <= _EVERY_COUNT or k == below else (below, above)
