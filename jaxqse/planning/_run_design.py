"""One candidate for a noisy plan's run: its probe, and how often runs of it miss the target."""

import math
from typing import NamedTuple

import numpy as np

from jaxqse.inference._calibration import limiting_mean
from jaxqse.inference._model import Model, model_of
from jaxqse.network._performance import depolarized_performance
from jaxqse.planning._many_runs import failure_bound
from jaxqse.planning._targets import Target
from jaxqse.probe._coefficients import best_split, lowest_mode
from jaxqse.probe._confident_coefficients import confident_coefficients
from jaxqse.probe._probe import Probe
from jaxqse.probe._split import Split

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

    def failure(self, runs: int) -> float:
        """A bound on the probability that this many runs miss the target."""
        return float(failure_bound(self.target, self.model, self.conclusive, runs))

    def passing_failure(self, runs: int) -> float | None:
        """`failure` if the target allows it. If not, None, which takes fewer simulations."""
        allowed = 1 - self.target.confidence
        bound = failure_bound(self.target, self.model, self.conclusive, runs, give_up=allowed)
        return float(bound) if bound <= allowed else None

    def rough_runs(self) -> int:
        """The runs that bring the mean error to about the target's."""
        return math.ceil(limiting_mean(self.model, 1) / self.conclusive / self.target.epsilon**2)


def candidate_run(target: Target, p: float, split: Split, radius: float | None) -> Candidate:
    """A run under noise of strength p. `radius` is in units of the split's least rms error."""
    probe, (conclusive, mean) = _probe(split, radius), _means(split, p)
    longest = max(_MODEL_L, _MODEL_L_OVER_D * split.d)
    if longest >= split.L:
        return Candidate(probe, conclusive, model_of(probe, p), target)
    short = best_split(split.d, round(split.queries * longest / split.L))
    stronger = -math.expm1(math.log1p(-p) * split.queries / short.queries)
    epsilon = target.epsilon * math.sqrt(_means(short, stronger)[1] / mean) / _MODEL_MARGIN
    model = model_of(_probe(short, radius), stronger)
    return Candidate(probe, conclusive, model, target._replace(epsilon=min(epsilon, 1.0)))


def _probe(split: Split, radius: float | None) -> Probe:
    infidelity, f = lowest_mode(split)
    if radius is not None:
        f = confident_coefficients(split, min(radius * math.sqrt(infidelity), 1.0))
    return Probe(*split, f)


def _means(split: Split, p: float) -> tuple[float, float]:
    """The chance of a conclusive run, and the mean infidelity of the split's optimal probe."""
    means = depolarized_performance(_probe(split, None), p, np.float64)
    return float(means.conclusive), float(means.infidelity)
