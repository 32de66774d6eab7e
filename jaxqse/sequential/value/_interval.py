"""The error bars of a value that the last stage measured, and that stage's tests of fit.

They rest on the counts, and never on a declared noise. In the plane they come from the joint
posterior of θ, the decay and the contrast. The few shots at a noiseless schedule's top cannot show
that the signal was still there, so the interval allows for its having faded.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import betaincinv, logsumexp, ndtri, xlogy

from jaxqse.estimates._alarm import FALSE_ALARMS
from jaxqse.sequential._bars import Calibration, MixedBars
from jaxqse.sequential._forecast import PerEntry
from jaxqse.sequential._noise import MOST_DECAY, NoiseSummary
from jaxqse.sequential.value._endings import PLANE, heavy_tailed, noisy_turn, prior_variance
from jaxqse.sequential.value._phase import fringe_logits, log_prior, shift
from jaxqse.sequential.value._quantity import Plane, plane_of
from jaxqse.sequential.value._readings import LastStage

_POINTS = 301  # of θ's grid, which is finest at the estimate
_REACH = 30.0  # of that grid, in the first stage's standard errors
_DECAY_STEP = 1.6  # from one decay of the grid to the next
_SLIGHTEST, _DEAD = 0.03, 4.0  # decays, times a power, that leave nearly all the signal and none
_CONTRASTS, _CONTRAST_ODDS = np.array([1, 0.85, 0.6]), np.array([0.6, 0.3, 0.1])
# The prior on the logarithm of the decay grows as this power of it, until it kills the top round.
# With less, the interval would cover on average, but only 92 % of runs at the worst decay.
_GROWING_ODDS = 0.2
# Noise may hit one plane harder than most. These are on the declared decay, and on the contrast
# that the first stage saw.
_DECAY_SLACK, _CONTRAST_SLACK = 2.0, 0.9
_MARGIN = 1.15  # on θ's interval; without it, 92 % of runs were covered under undeclared relaxation
_FEW_COPIES = 0.7  # on a forecast infidelity, which for few copies can be that much too high
_FAR = 9.0  # of the first stage's standard errors; θ's prior passes it once in 10,000 runs


class Fringes(NamedTuple):
    """What rounds in the plane measured. `counts` are as a `LastStage` sorts them."""

    powers: np.ndarray
    aims: np.ndarray
    counts: np.ndarray
    angle: float


class PlaneBars(MixedBars):
    """The law of the error that θ leaves in a value, and the standard error of all the rest."""

    errors: Any
    weights: Any
    floor: Any
    slack: Any

    def spread(self, operator: Any, state: Array, tail: float) -> tuple[Array, Array]:
        return _like(state, (math.hypot(self._quantile(0.683), self.floor), self.reach(tail)))

    def reach(self, tail: float) -> float:
        """The error that is passed with twice this probability, apart from the bias."""
        floor = square_scale(tail) * self.floor
        return math.hypot(_MARGIN * self._quantile(1 - 2 * tail), floor) + self.slack

    def _quantile(self, level: float) -> float:
        """One point further than it need be, as the grid is coarse far out."""
        index = np.searchsorted(np.cumsum(self.weights), level) + 1
        return float(self.errors[min(index, len(self.errors) - 1)])


def square_scale(tail: float) -> float:
    """The standard errors that a sum of squares passes so rarely. Its tail may be exponential."""
    return max(float(ndtri(1 - tail)), -math.log(2 * tail))


class CountedBars(MixedBars):
    """The counts of O's eigenvalues, and the checks that bound the share of them that is noise."""

    outcomes: Any
    counts: Any
    value: Any
    failed: int = eqx.field(static=True)
    checks: int = eqx.field(static=True)

    def spread(self, operator: Any, state: Array, tail: float) -> tuple[Array, Array]:
        outcomes, counts = np.asarray(self.outcomes), np.asarray(self.counts)
        shots, z, d = counts.sum(), ndtri(1 - tail), len(counts)
        mean = counts @ outcomes / shots
        error = math.sqrt(counts @ (outcomes - mean) ** 2) / shots
        farthest = np.abs(outcomes - mean).max()
        # The second term is Wilson's: an outcome that has not been seen may yet be likely.
        sampling = math.hypot(z * error, farthest * z**2 / shots) + farthest * z**2 / (2 * shots)
        sure, possible = farthest * noisy_share(d, self.failed, self.checks, self, tail)
        reach = math.hypot(sampling, possible - sure) + sure + abs(self.value - mean)
        return _like(state, (max(error, farthest / shots), reach))


def noisy_share(d: int, failed: float, checks: int, first: MixedBars, tail: float) -> np.ndarray:
    """The share of shots that noise surely hits, and the most that it may, by checks along V|0>.

    V's own infidelity s fails some of them. Each share q of noise fails q·(1 − 1/d − s) more.
    """
    least, most = first.quantiles(np.array([2 * tail, 1 - 2 * tail]))
    own = np.array([most, _FEW_COPIES * least])
    highest = betaincinv(failed + 1, checks - failed, 1 - 2 * tail) if failed < checks else 1
    excess = np.array([failed / max(checks, 1), highest]) - own
    sure, possible = np.clip(excess / np.maximum(1 - 1 / d - own, 1e-9), 0, 1)
    return np.array([min(sure, possible), possible])


def _like(state: Array, numbers: tuple[Any, Any]) -> tuple[Array, Array]:
    return jnp.asarray(numbers[0], state.real.dtype), jnp.asarray(numbers[1], state.real.dtype)


@dataclass(frozen=True, eq=False)
class Fit:
    """The posterior of θ, with the decay that the rounds show and the ways in which they misfit.

    Attributes:
        lost: whether they contradict each other or the first stage, so that θ means nothing.
    """

    fringes: Fringes
    angles: np.ndarray
    weights: np.ndarray
    variance: PerEntry
    decay: float
    reasons: tuple[str, ...]
    lost: bool


def fit_of(last: LastStage, first: MixedBars, contrast: float, noise: NoiseSummary) -> Fit | None:
    """Of a quantity's rounds in the plane, if it has had any. `first` is for the state."""
    if last.ending.kind != PLANE or not last.readings:
        return None
    *aims, angle = last.aims()
    fringes = Fringes(last.powers(), np.array(aims), last.sorted_counts(), angle)
    return fit_fringes(last.d, fringes, last.record.variance, first, contrast, noise)


def measured(
    last: LastStage,
    fit: Fit | None,
    matrix: np.ndarray,
    first: Any,
    noise: NoiseSummary,
    known: Calibration,
) -> tuple[float, MixedBars]:
    """The expectation of an operator that shares the quantity's plane, and its error bars."""
    value = last.value(matrix, noise.decay)
    if fit is not None:
        plane, span = plane_of(matrix, last.record.V), np.ptp(last.outcomes(matrix))
        return value, plane_bars(last.d, fit, plane, span, first, noise, known)
    counts, bias = last.readings[0].counts[0], np.float64(noise.turn + known._bias(1))
    return value, CountedBars(
        first.law, bias, (), last.outcomes(matrix), counts, value, *last.checks()
    )


def fit_fringes(
    d: int,
    fringes: Fringes,
    believed: PerEntry,
    first: MixedBars,
    contrast: float,
    noise: NoiseSummary,
) -> Fit:
    """The first stage's fits `believed` a variance, its error bars are `first`, and it saw this
    `contrast`.
    """
    powers, aims, counts, angle = fringes
    scale = max(float(first.mean()) / (d - 1) / believed.column, 1)
    variance = PerEntry(*(scale * x for x in believed))
    prior = prior_variance(variance, float(first.bias()))

    finest = 1 / math.sqrt(1 / prior + (counts[..., :2].sum((1, 2)) * (2 * powers) ** 2).sum())
    end = math.asinh(min(_REACH * prior**0.5 + abs(angle), np.pi / 2) / (2 * finest))
    steps = np.linspace(-end, end, _POINTS)
    angles = angle + 2 * finest * np.sinh(steps)
    least, most = _SLIGHTEST / powers.max(), _DEAD / powers.min()
    decays = least * _DECAY_STEP ** np.arange(math.log(most / least, _DECAY_STEP) + 1)
    visibilities = _CONTRASTS[:, None, None] * np.exp(-decays[:, None] * powers)

    # Each round's log-likelihood, by contrast, decay and θ.
    rounds = [
        fringe_logits(2 * power * (angles - aim), visibilities[..., k, None], counts[k])
        for k, (power, aim) in enumerate(zip(powers, aims, strict=True))
    ]
    so_far, before = np.cumsum(rounds, 0), log_prior(angles, prior) + np.log(np.cosh(steps))
    before -= logsumexp(before)
    odds = _CONTRAST_ODDS[:, None] * np.minimum(decays * powers.max(), _DEAD) ** _GROWING_ODDS
    odds = np.log(odds / odds.sum())
    evidence = _log_mean(so_far[-1], before)
    total = logsumexp(evidence + odds)
    weights = np.exp(so_far[-1] + before + odds[..., None] - total)
    decay = decays[np.searchsorted(weights.sum((0, 2)).cumsum(), 0.5)]
    weights = weights.sum((0, 1))

    # A test sets the chance of the counts beside that under another model: of any decay, or of a
    # new θ from some round on. Under the first, their ratio passes x less than once in x runs.
    reasons, threshold = [], -math.log(FALSE_ALARMS)
    declared = -math.log1p(-min(noise.decay, MOST_DECAY))
    planned = evidence[: 1 + np.count_nonzero(_CONTRAST_SLACK * contrast < _CONTRASTS)]
    if total - planned[:, decays <= _DECAY_SLACK * declared + 8 * least].max() > threshold:
        reasons.append(
            f"in the last stage the signal fades by {-math.expm1(-decay):.2g} a step: the phase "
            "was lost, the gate drifts, or there is more noise than the schedule was told"
        )
    jumps = _log_mean(so_far[:-1], before) + _log_mean(so_far[-1] - so_far[:-1], before) + odds
    jumped = len(jumps) and logsumexp(jumps) - math.log(len(jumps)) - total > threshold
    if lost := bool(jumped or weights[np.abs(angles) < _FAR * prior**0.5].sum() < 0.5):
        reasons.append(
            "the rounds of the last stage contradict each other, or those before them: the gate "
            "drifts, or the phase was lost"
        )
    decay = max(decay, _leak_rate(d, counts, visibilities, decays))
    return Fit(fringes, angles, weights, variance, float(decay), tuple(reasons), lost)


def _log_mean(logits: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """The logarithm of a likelihood's mean over θ, whose log-probabilities are `prior`."""
    logits = logits + prior
    most = logits.max(-1, initial=-np.inf)
    return most + np.log(np.exp(logits - most[..., None]).sum(-1))


def _leak_rate(d: int, counts: np.ndarray, visibilities: np.ndarray, decays: np.ndarray) -> float:
    """The likeliest decay, by the shots that left the plane."""
    outside = (1 - 2 / d) * (1 - visibilities)
    left, stayed = counts[..., 2].sum(1), counts[..., :2].sum((1, 2))
    return decays[(xlogy(left, outside) + xlogy(stayed, 1 - outside)).sum(-1).max(0).argmax()]


def plane_bars(
    d: int,
    fit: Fit,
    plane: Plane,
    span: float,
    first: MixedBars,
    noise: NoiseSummary,
    known: Calibration,
) -> PlaneBars:
    """For an operator that sees the estimate as `plane`, and whose eigenvalues have this span."""
    fringes = fit.fringes
    errors = np.abs(plane.value(fit.angles, 0) - plane.value(fringes.angle, 0))
    order, unsure = errors.argsort(), float(first.bias())
    unknown = PerEntry(*(heavy_tailed(d, x) for x in fit.variance))
    angular = math.sqrt(shift(d, unknown)[1] + known.spread**2)
    floor = math.hypot(plane.second_order(unknown.column), 2 * plane.deviation * angular)
    bias = noisy_turn(d, fit.decay) + noise.turn + known._bias(fringes.powers.max())
    if fit.lost:  # only the first stage can be trusted
        bias += abs(fringes.angle) + float(first.quantiles(np.array(0.99))) ** 0.5 + unsure
    # What may bias V acts at second order too.
    slack = span * unsure**2
    allowance = np.float64(min(bias, 1))
    return PlaneBars(first.law, allowance, (), errors[order], fit.weights[order], floor, slack)
