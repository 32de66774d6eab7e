"""The error that a run's rounds leave, found by following its mean square from round to round.

With V†U = exp(−iH), the *variance* is the mean square of an entry of H. It has one value in the
wanted column, where the entries sum to the infidelity, and another in the *rest*. The *phase
variance* is the mean square of the eigenvalues of G = power · H. A round can be fitted only while
that is small.

A round moves the estimate by a share of the error that it sees, plus shot noise. At the top it sees
the column's error times φ(x) = (1 − exp(−ix))/(ix), where x is a gap between eigenvalues of G. So
the error is followed at each x of a random matrix's spectrum.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammainc, gammaincinv, ndtri, roots_jacobi

from jaxqse._core._cache import cached
from jaxqse.sequential._noise import MOST_DECAY, Grid, NoiseSummary, Survival
from jaxqse.sequential._rounds import PHASES, Allocation, Design, Round

# A round's information assumes that G is small. Simulation shows that it tells less by the factor
# 1 + INFORMATION_LOSS · phase variance.
INFORMATION_LOSS = 0.7
_UNEVEN = 0.5  # of the lost visibility: real noise hides some directions more than others
_GUESS_ERROR = 0.3  # the trace distance within which a user's guess is taken to be
_START_INFORMATION = 1.7  # of a start's shot, times d + 1; a tomography shot has 2
_COPY_INFORMATION = 0.8  # of a copy in the start's fixed bases; one unbiased to the state has 1

# These four are fitted to simulated runs at d = 2, 4 and 16.
_EXCESS = 1.45  # shot noise grows by this times the phase variance, less so for many counts
_TILT = 1.25  # on the variance of x, as the rest of G is not quite Gaussian
_SWING = 1.5  # on the variance that a whole spectrum's fluctuation adds
_TAIL = 0.5  # over d, times the phase variance: the share of the mean that nearly lost runs add

_LOST = 1.5  # the phase variance at which a fit no longer follows G
_START_BIAS = 0.3  # in trace distance, for each unit of visibility that the start misjudged

MOST_WEIGHT = 400  # of a round's checks, as no device decays exactly as the model does
START_SHOTS_PER_CHECK = 32  # the start only bounds the visibility, so it counts as few checks

NEGLIGIBLE = 1e-7  # probability; far below what the highest confidence leaves out
_ALIKE = 0.02  # laws whose means agree to this share count as one
# Now and then the rest of G is so large that one direction of the column is hardly learned. These
# are how many times its usual error it keeps, and how often, at the risk of a usual schedule on a
# qubit. They lie above the tail of 10⁵ simulated runs there, and larger d have lighter tails.
_STUCK, _CHANCES, _TUNED_RISK = np.array([0, 4, 40, 600]), np.array([4e-3, 1e-3, 1.5e-4]), 0.1


class PerEntry(NamedTuple):
    """A number for each entry of H, such as its variance: one in the column, one in the rest."""

    rest: Any
    column: Any


def in_column(d: int) -> np.ndarray:
    """(d, d): which entries of H have the column's variance. H is Hermitian, so its row's too."""
    return (np.arange(d) == 0) != (np.arange(d) == 0)[:, None]


def phase_variance(d: int, variance: PerEntry, power: Any) -> Any:
    """The mean square of the eigenvalues of G = power · H."""
    return variance.rest * power**2 * (d - 1 / d)


def start_variance(design: Design, shots: Any, visibility: Any) -> PerEntry:
    """What the start leaves. Random bases tell less than the best would, most so for few shots."""
    d, useful = design.d, shots * visibility**2
    if design.copies:
        told = _COPY_INFORMATION * useful * (useful + 0.8 * d) / (useful + 3 * d)
        return PerEntry(0.0, 1 / (d + told))
    variance = 1 / (d + _START_INFORMATION * useful / (d + 1))
    return PerEntry(variance, variance)


def first_variance(allocation: Allocation, visibility: Any) -> PerEntry:
    """What the first round begins with, after the start or a guess."""
    design, start, _ = allocation
    if start:
        return start_variance(design, start, visibility)
    variance = _GUESS_ERROR**2 / (design.d - 1) + 0 * visibility
    return PerEntry(variance * (not design.copies), variance)


def information(design: Design, round: Round) -> PerEntry:
    """The Fisher information of a round's counts about an entry of G, at full visibility."""
    rest = 2 * len(PHASES) * design.bases * design.d / (design.d + 1) * round.tomography
    return PerEntry(rest, rest + len(PHASES) * round.target)


class Weights(NamedTuple):
    """How a round's fit weighs the past against its counts, as a Kalman filter does.

    Attributes:
        kept: the share of the error that the round leaves.
        step: the step in an entry of G for a unit slope of the log-likelihood.
        after: the variance that the next round begins with.
    """

    kept: PerEntry
    step: PerEntry
    after: PerEntry


def weigh(design: Design, before: PerEntry, round: Round, visibility: Any) -> Weights:
    """Combine a Gaussian prior with a round's information, in floats or in traced arrays."""
    phases = phase_variance(design.d, before, round.power)
    # However many the shots, a step misses by a share of itself: the visibility is uneven, and
    # without tomography shots the rest of G turns what is seen.
    missed = (_UNEVEN * (1 - visibility)) ** 2 + phases / 4 * (round.tomography == 0)

    def entry(variance: Any, told: Any) -> tuple[Any, Any, Any]:
        surplus = variance * told * (round.power * visibility) ** 2
        kept = 1 / (1 + surplus)
        left = 1 / (1 + surplus / (1 + INFORMATION_LOSS * phases)) + missed * (1 - kept) ** 4
        # Entries that are not measured stay put: their curvature is not the one that is assumed.
        return kept, kept * variance * round.power**2 * (told > 0), left * variance

    return Weights(*map(PerEntry, *map(entry, before, information(design, round))))


def foreseen_return(design: Design, round: Round, before: PerEntry) -> float:
    """The share of a round's checks that would come back without noise, over all its runs."""
    d, variance = design.d, before.rest if round.checks_vary(design) else before.column
    return 1 / d + (1 - 1 / d) * np.exp(-d * variance * round.power**2)


def check_weight(checks: Any, error: Any) -> Any:
    """The shots that checks are worth, if the fit leaves their input with this infidelity."""
    return checks / (1 + checks * (4 * error**2 + 1 / MOST_WEIGHT))


def expected_survivals(
    allocation: Allocation, noise: NoiseSummary
) -> tuple[list[Survival], list[float]]:
    """The mean of each round's checks under this noise, and each round's visibility."""
    design, start, rounds = allocation
    d, truth = design.d, Grid(1.0, min(noise.decay, MOST_DECAY), np.zeros(()))
    visibilities = [float(truth.visibility(T)) for T in (1, *(round.power for round in rounds))]
    variance = first_variance(allocation, visibilities[0])
    survivals = [Survival(1, 1.0, 1.0, min(start / START_SHOTS_PER_CHECK, MOST_WEIGHT))]
    for round, visibility in zip(rounds, visibilities[1:], strict=True):
        ideal = foreseen_return(design, round, variance)
        variance = weigh(design, variance, round, visibility).after
        unknown = variance.rest if round.checks_vary(design) else variance.column
        weight = check_weight(round.checks, min((d - 1) * unknown * round.power**2, 1))
        survivals.append(Survival(round.power, ideal, 1.0, weight))
    seen = (v * s.ideal + (1 - v) / d for s, v in zip(survivals, visibilities, strict=True))
    return [s._replace(seen=x) for s, x in zip(survivals, seen, strict=True)], visibilities


class Forecast(NamedTuple):
    """The error after a round, at each point of a grid of visibilities.

    Attributes:
        mean: of the infidelity.
        shape: of the gamma law of the usual runs' infidelity.
        risk: the share of the mean that nearly lost runs add to that law's own.
        rest: the variance of an entry of H outside the column.
    """

    mean: Any
    shape: Any
    risk: Any
    rest: Any


def forecasts(
    allocation: Allocation, truth: Grid, assumed: Sequence[float] | None = None
) -> Iterator[Forecast]:
    """After the start, and after each round, given the visibility that each one's fit assumed.

    By default `truth` is one point, which the fits knew. The variances here have one axis for the
    points of `truth`, and the column's has another for the gaps x.
    """
    design, d = allocation.design, allocation.design.d
    powers = [1, *(round.power for round in allocation.rounds)]
    real = [np.reshape(truth.visibility(power), (-1, 1)) for power in powers]
    assumed = [v.item() for v in real] if assumed is None else assumed
    gaps, weights = _gaps(d)

    def summary(variance: PerEntry, power: int) -> Forecast:
        mean, squares = variance.column @ weights, variance.column**2 @ weights
        shape = ((d - 1) * mean) ** 2 / ((d - 1) * squares + _SWING * (squares - mean**2))
        # Where a rare x carries the variance, a gamma law would put the usual runs at 0.
        shape = np.maximum(shape, 0.5)
        risk = _TAIL * np.minimum(phase_variance(d, variance, power)[:, 0], 1) / d
        mean = np.minimum((d - 1) * mean * (1 + risk), 1 - 1 / d)
        return Forecast(mean, shape, risk, variance.rest[:, 0] * (1 + risk))

    believed = first_variance(allocation, assumed[0])  # by the fits; `variance` is the true one
    misjudged = (_START_BIAS * (real[0] - assumed[0])) ** 2 / (d - 1)
    rest, column = first_variance(allocation, real[0])
    variance = PerEntry(rest + misjudged * (not design.copies), column + misjudged + 0 * gaps)
    yield summary(variance, 1)
    for round, used, visibility in zip(allocation.rounds, assumed[1:], real[1:], strict=True):
        shares, steps, believed = weigh(design, believed, round, used)
        T = round.power
        # The mean of the factor by which the round sees the error, and its mean square.
        if round.tomography:
            phases = phase_variance(d, variance, T)
            seen = square = np.exp(-((phases / _LOST) ** 3))
        else:
            phases = (d - 1) * (variance.column @ weights)[:, None] * T**2
            x = gaps * np.sqrt(_TILT * d * variance.rest) * T / np.pi
            seen, square = np.sinc(x) * np.exp(-((phases / _LOST) ** 3)), np.sinc(x / 2) ** 2
        after, uneven = [], (_UNEVEN * (1 - visibility)) ** 2
        entries = zip(variance, shares, steps, information(design, round), strict=True)
        for before, kept, step, told in entries:
            gain = step * told * used * visibility
            excess = np.minimum(1 + _EXCESS * phases * kept**0.4, 4)
            shot_noise = (step * used / T) ** 2 * told * excess
            left = before * (1 - 2 * gain * seen + gain**2 * (square + uneven))
            after.append(np.minimum(left + shot_noise, 1 / d))
        variance = PerEntry(*after)
        yield summary(variance, T)


def predicted(allocation: Allocation, noise: NoiseSummary) -> Forecast:
    """The statistical error, if the noise is as declared."""
    truth = Grid(1.0, min(noise.decay, MOST_DECAY), np.zeros(()))
    *_, last = forecasts(allocation, truth)
    return Forecast(*(x.item() for x in last))


@cached
def _gaps(d: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for x, of variance 1: a normal law at d = 2, and a semicircle at large d.

    It is a diagonal entry minus an eigenvalue of the other d − 1 rows, and has their kurtosis.
    """
    kurtosis = (2 * (d - 1) ** 2 + 1 + 6 * (d - 1) + 3) / d**2
    power = 3 / max(3 - kurtosis, 0.05) - 2.5
    nodes, weights = roots_jacobi(12, power, power)
    return nodes * np.sqrt(2 * power + 3), weights / weights.sum()


class Mixture(NamedTuple):
    """The law of the infidelity: gamma laws, in order of their means, for each visibility and for
    the rare bad runs.
    """

    weights: np.ndarray
    means: np.ndarray
    shapes: np.ndarray

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """By interpolation, in scales on which each law is nearly straight."""
        weights, means, shapes = (np.asarray(x, float) for x in self)
        scales = means / shapes
        low, high = (scales * gammaincinv(shapes, x) for x in (NEGLIGIBLE, 1 - NEGLIGIBLE))
        points = np.geomspace(low.min(), high.max(), 600)
        below = gammainc(shapes, points[:, None] / scales) @ weights
        scores = ndtri(np.clip(below, 1e-300, 1 - 1e-15))
        return np.minimum(np.exp(np.interp(ndtri(levels), scores, np.log(points))), 1)


def mixture(d: int, forecast: Forecast, weights: np.ndarray) -> Mixture:
    """For a forecast at each point of a grid that has these probabilities."""
    mean, shape, risk = (np.reshape(x, (-1, 1)) for x in forecast[:3])
    chances = _CHANCES * np.minimum(risk * d / _TUNED_RISK, 1)
    weights = weights[:, None] * np.hstack([1 - chances.sum(1, keepdims=True), chances])
    means = mean / (1 + risk) * (1 + _STUCK / (d - 1))
    kept = weights > NEGLIGIBLE / 10
    weights, means, shapes = weights[kept], means[kept], np.broadcast_to(shape, kept.shape)[kept]
    _, group = np.unique(np.round(np.log(means) / _ALIKE), return_inverse=True)
    masses, means, shapes = (np.bincount(group, weights * x) for x in (1, means, shapes))
    return Mixture(masses / masses.sum(), means / masses, shapes / masses)
