"""Phase estimation in one plane: what its rounds measure, and the posterior of the angle θ.

A step is U and then K·V†, where K turns the plane by a large known angle. That parts the plane's
two eigenvalues from all the others, so the state stays in it, and T steps turn it by Tθ more than
K alone would. A round measures the *phase* 2Tθ along three *axes* of the plane, which are *aimed*
by the rounds before it. Two are tilted to either side of the fringe's steepest point. The third is
at its crest, and so *checks* that the phase is still held.

Saved learners rest on `turn`, `AXES` and `axis_shots`, so a change to any needs a new file version.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxqse._core import _anp as anp
from jaxqse.sequential._forecast import PerEntry

# The axes' distance from the steepest point. It tells a phase from its mirror image, and shows the
# visibility. At 0.2 or 0.8, over twice as many runs lose the phase.
_TILT = 0.4
AXES = (math.pi / 2 - _TILT, math.pi / 2 + _TILT, 0.0)  # less the phase that the round expects
# A round's first shots are all tilted. Then every other one is a check, up to so many; and then one
# in so many. Without noise a check tells as much of the phase as any shot.
_UNCHECKED, _FIRST_CHECKS, _SHOTS_PER_CHECK = 5, 5, 32
_POINTS = 128  # of the posterior's grid
# The grid's half-width, in the standard errors that a round will leave, and at least in those that
# it begins with. The first holds the next two fringes on either side.
_WIDTH, _LEAST_WIDTH = 40.0, 5.0
MOST_GAIN = 900.0  # in precision, from one round; past it the grid is too coarse
_FREEDOM = 5  # of the prior, which is Student's: now and then V is far worse than its forecast
_STRAY = 0.002  # share of shots that may be wrong for no reason, so that one rules nothing out
_NOTHING = -200.0  # a log-probability that no counts can make up for


def turn(d: int) -> float:
    """K's angle κ, with tan²(κ/2) = 2d − 3, at which the mean `shift` vanishes.

    For a qubit that would be a quarter turn, which takes each axis of the plane to itself. Uneven
    noise and mirrored pulses would then add up from step to step, so a qubit turns by a third.
    """
    return 2 * math.atan(math.sqrt(max(2 * d - 3, 3)))


def turning(direction: Any, angle: Any) -> Any:
    """The matrix that turns |0> towards this direction, and leaves all outside their plane."""
    first = (np.arange(len(direction)) == 0).astype(direction.dtype)
    inside = anp.outer(first, first) + anp.outer(direction, direction.conj())
    across = anp.outer(direction, first) - anp.outer(first, direction.conj())
    one = np.eye(len(first), dtype=direction.dtype)
    return one + (math.cos(angle) - 1) * inside + math.sin(angle) * across


def shift(d: int, variance: PerEntry) -> tuple[Any, Any]:
    """The mean and the variance of the measured angle, less that which gives the value.

    With V†U = exp(−iH), an entry of H shifts the two eigenphases that it couples by its square
    times ½ cot(gap/2). And exp(−iH) has a term in H², which the phase does not see.
    """
    inside, outside = 1 / math.tan(turn(d)), 1 / math.tan(turn(d) / 2)
    rest, column = variance
    mean = (rest + column) * (inside + (d - 2) * outside) / 4
    scatter = (rest**2 + column**2) * (2 * inside**2 + (d - 2) * outside**2) / 16
    return mean, scatter + d * rest * column / 8


def axis_shots(shots: Any, k: Any) -> Any:
    """How round k deals its shots to the axes. An odd one goes to each tilted axis in turn."""
    checks = anp.clip((shots - _UNCHECKED) // 2, 0, _FIRST_CHECKS + shots // _SHOTS_PER_CHECK)
    return anp.stack([(shots - checks + k % 2) // 2, (shots - checks + 1 - k % 2) // 2, checks])


def in_plane(d: int, visibility: Any) -> tuple[Any, Any]:
    """The share of shots that depolarizing noise leaves in the plane, and their visibility."""
    share = visibility + (1 - visibility) * 2 / d
    return share, visibility / share


def worth(d: int, visibility: float) -> float:
    """The Fisher information of one tilted shot about its phase. Without noise it is 1."""
    share, clear = in_plane(d, visibility)
    level = (clear * math.sin(_TILT)) ** 2
    return share * (clear**2 - level) / (1 - level)


def fringe_logits(phases: Any, visibility: Any, counts: Any) -> Any:
    """The log-likelihood of a round's counts: on each axis, the shots along it and against it.

    Shots that left the plane say nothing of the phase.
    """
    total = 0
    for axis, angle in enumerate(AXES):
        fringe = (1 - _STRAY) * visibility * anp.cos(phases - angle)
        total += counts[axis, 0] * anp.log1p(fringe) + counts[axis, 1] * anp.log1p(-fringe)
    return total


def log_prior(angles: Any, variance: Any) -> Any:
    """Of θ, as the first stage leaves it."""
    return -(_FREEDOM + 1) / 2 * anp.log1p(angles**2 / ((_FREEDOM - 1) * variance))


class Posterior(NamedTuple):
    """θ's log-probabilities, on an even grid that closes in on it from round to round."""

    centre: Any
    width: Any
    logits: Any

    @staticmethod
    def prior(variance: Any) -> "Posterior":
        """Before the first round."""
        width = _WIDTH * anp.sqrt(variance)
        return Posterior(0 * width, width, log_prior(width * _unit_grid(width), variance))

    def moments(self) -> tuple[Any, Any]:
        """θ's mean, which is the estimate, and its standard error."""
        weights, grid = anp.exp(self.logits - self.logits.max()), _unit_grid(self.width)
        weights /= weights.sum()
        mean = (weights * grid).sum()
        variance = (weights * (grid - mean) ** 2).sum() + 1 / _POINTS**2 / 3
        return self.centre + self.width * mean, self.width * anp.sqrt(variance)

    def after(self, power: Any, aim: Any, visibility: Any, counts: Any) -> "Posterior":
        """Bayes's rule, for a round that expected θ to be `aim`."""
        mean, error = self.moments()
        gain = counts.sum() * (2 * power * visibility * error) ** 2
        width = error * anp.maximum(_WIDTH / anp.sqrt(1 + gain), _LEAST_WIDTH)
        offsets = width * _unit_grid(width)
        place = ((mean - self.centre + offsets) / self.width + 1) * ((_POINTS - 1) / 2)
        index = anp.clip(anp.floor(place), 0, _POINTS - 2)
        low, high = (anp.take(self.logits, index.astype(np.int32) + k) for k in (0, 1))
        logits = low + (place - index) * (high - low) - self.logits.max()
        logits = anp.where((place < 0) | (place > _POINTS - 1), _NOTHING, logits)
        phases = 2 * power * (mean - aim + offsets)
        return Posterior(mean, width, logits + fringe_logits(phases, visibility, counts))


def _unit_grid(like: Any) -> np.ndarray:
    return np.linspace(-1, 1, _POINTS, dtype=like.dtype)
