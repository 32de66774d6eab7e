"""How likely a number of noisy runs is to miss a target, once `combine` has made them one."""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import bdtr, gammaincc

from jaxqse._core._search import least
from jaxqse.inference._runs_bars import (
    GAMMA_MARGIN,
    Model,
    is_gamma,
    limiting_mean,
    model_from,
    simulated,
)
from jaxqse.law._chooser import SEARCH_NEGLIGIBLE, law_for_search
from jaxqse.network._performance import checked_effect, depolarized_means
from jaxqse.planning._targets import Target, excess
from jaxqse.probe._coefficients import best_split, lowest_mode
from jaxqse.probe._confident_coefficients import confident_coefficients
from jaxqse.probe._probe import Probe
from jaxqse.probe._split import Split

MAX_RUNS = 2**31 - 1  # SciPy's binomial law stops here
_EVERY_COUNT = 8  # up to here each number of conclusive runs is simulated, and then only rungs
_RUNGS_PER_DOUBLING = 2
_NEGLIGIBLE = 1e-3  # of the allowed failure: a rarer number of conclusive runs counts as a miss
# Simulated trials in the tail that the target allows. The larger d is, the narrower is the error's
# law, and the fewer queries a given doubt about that tail costs.
_BEYOND, _LEAST_BEYOND = 400, 50
# Past this L, and this multiple of d, the error's law depends on n and p only through np and a
# scale. A shorter run then stands in, since the noisy law takes O(L²) time.
_MODEL_L, _MODEL_L_OVER_D = 48, 4
_MODEL_MARGIN = 1.01  # on the error; the tests compare a stand-in with the run itself


class Candidate(NamedTuple):
    """A probe, the chance that its run is conclusive, and the model and target for its misses."""

    probe: Probe
    conclusive: float
    model: Model
    target: Target

    def failure(self, runs: int, give_up: float = 1.0) -> float:
        """The failure probability, raised by two standard errors of the simulations behind it.

        Once that is sure to pass `give_up`, no more is simulated, and the bound is 1.
        """
        _, conclusive, model, target = self
        allowed, total = 1 - target.confidence, 0.0
        # By simulation: the chance of the counts that it serves, and their failures per trial.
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
                miss, trials = max(self._simulated_miss(k, other) for other in _rungs(k))
                total += chance * miss
                served[rung] += chance, chance * (miss + 1 / trials) / trials
            if (bound := total + 2 * math.sqrt(sum(x * y for x, y in served.values()))) > give_up:
                return 1.0
        return float(bound)

    def rough_runs(self) -> int:
        """The runs that bring the mean error to about the target's."""
        return math.ceil(limiting_mean(self.model, 1) / self.conclusive / self.target.epsilon**2)

    def _simulated_miss(self, k: int, rung: int) -> tuple[float, int]:
        """The share of misses with k runs, scaled from a simulation of `rung`; and its trials."""
        d, epsilon, confidence, *_ = self.target
        errors = simulated(self.model, rung, 1 - confidence, max(_BEYOND // d, _LEAST_BEYOND))
        return float(np.mean(errors * (rung / k) > epsilon**2)), len(errors)


def candidate_run(target: Target, split: Split, radius: float | None) -> Candidate:
    """A run under the target's noise. `radius` is in units of the split's least rms error."""
    p = target.strength
    probe, (conclusive, mean) = _probe(split, radius), optimal_means(split, p)
    longest = max(_MODEL_L, _MODEL_L_OVER_D * split.d)
    if longest >= split.L:
        return Candidate(probe, conclusive, model_from(law_for_search(probe, p)), target)
    short = best_split(split.d, round(split.queries * longest / split.L))
    stronger = -math.expm1(math.log1p(-p) * split.queries / short.queries)
    epsilon = target.epsilon * math.sqrt(optimal_means(short, stronger)[1] / mean) / _MODEL_MARGIN
    model = model_from(law_for_search(_probe(short, radius), stronger))
    return Candidate(probe, conclusive, model, target._replace(epsilon=min(epsilon, 1.0)))


def optimal_means(split: Split, p: float) -> tuple[float, float]:
    """The chance of a conclusive run, and the mean infidelity of the split's optimal probe."""
    clean, f = lowest_mode(split)
    conclusive, added = depolarized_means(checked_effect(split, p, SEARCH_NEGLIGIBLE), f)
    return float(conclusive), clean + float(added)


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


def _probe(split: Split, radius: float | None) -> Probe:
    infidelity, f = lowest_mode(split)
    if radius is not None:
        f = confident_coefficients(split, min(radius * math.sqrt(infidelity), 1.0))
    return Probe(*split, f)


def _gaussian_miss(target: Target, precision: np.ndarray | float) -> np.ndarray:
    """Pr[s > ε²] for a Gaussian error whose mean infidelity is 1 / precision."""
    return gammaincc(target.d - 1, (target.d - 1) * target.epsilon**2 * precision)


def _rungs(k: int) -> tuple[int, ...]:
    """The numbers of runs next below and above k that are simulated; or k, if it is one."""
    step = math.floor(_RUNGS_PER_DOUBLING * math.log2(k))
    below, above = (math.ceil(2 ** (j / _RUNGS_PER_DOUBLING)) for j in (step, step + 1))
    return (k,) if k <= _EVERY_COUNT or k == below else (below, above)
