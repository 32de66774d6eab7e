"""The estimate from a circuit's counts, its error bars and its tests of fit. None is simulated."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array
from scipy.special import gammaincinv

from jaxqse._core._arithmetic import infidelity_of, rephased
from jaxqse.estimates._alarm import alarm_level, deviance
from jaxqse.estimates._error_bars import ErrorBars
from jaxqse.inference._counts_fit import (
    CountFit,
    CountModel,
    count_model,
    directions,
    fit_counts,
    main_axis,
)
from jaxqse.inference._decoded import DecodedCounts
from jaxqse.inference._runs_bars import GAMMA_MARGIN, gamma_quantiles
from jaxqse.probe._probe import Probe

# Stray shots stand in for faults whose true form the model lacks, and which mislead a fit more than
# the eigenvector. At this share of them the estimate lies halfway between the two.
_HALFWAY_STRAYS = 0.06
# Faults that move the counts as a change of state would cannot be seen, so they are taken to be in
# proportion to those that can. These factors fit the fake backends of docs/guides/combining.md.
_BESIDE_EXPLAINED, _BESIDE_UNEXPLAINED = 0.05, 0.5
# One bit may be misread more than the rest, by these multiples of the fitted strength and flip
# chance. In a short run that can pass for depolarizing noise and another state.
_UNEVENNESS = np.array([1, 0.3, 0])
_REVERSED = (
    "the bit order is the likely cause, as the counts fit far better with every bit string "
    "reversed (bit 0 must be the rightmost)"
)

_LEAST_EXPECTED = 5.0  # shots in a group, so that its deviance follows a chi-square law
_SHOWN = 6.0  # faults must lower the deviance by this much to count as seen; chance does so in 2 %
_TESTS = 3  # of the frequencies, the inconclusive share and the order of the bits


class CountBars(ErrorBars):
    """A Gaussian error, and an allowance for bias.

    Attributes:
        runs: the number of conclusive shots.
        strength: that of the depolarizing noise, declared or fitted.
        variances: the error's, along its 2d − 2 principal directions.
        infidelity: its mean, without the margin that `variances` have when the shots are few.
    """

    probe: Probe
    runs: int
    strength: float
    variances: np.ndarray
    infidelity: float
    allowance: float
    reasons: tuple[str, ...] = eqx.field(static=True)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Those of an error that is in every direction as large as in its worst."""
        worst = len(self.variances) * np.max(self.variances)
        return np.minimum(worst * gamma_quantiles(self.probe.d, levels), 1)

    def mean(self) -> float:
        return self.infidelity

    def bias(self) -> float:
        return self.allowance

    def misfits(self) -> tuple[str, ...]:
        return self.reasons

    def _bound(self, confidence: float) -> float:
        """The quantile of a shifted Gamma law, with the first three moments of the infidelity."""
        first, second, third = (np.sum(np.asarray(self.variances, float) ** k) for k in (1, 2, 3))
        shape, scale = second**3 / (2 * third**2), 2 * third / second
        return float(GAMMA_MARGIN * (first + scale * (gammaincinv(shape, confidence) - shape)))


def estimate_from_counts(counts: DecodedCounts, strength: float | None) -> tuple[Array, CountBars]:
    """The state and its error bars, under this depolarizing strength or else a fitted one."""
    model = count_model(counts, strength)
    fit = fit_counts(model)
    found = _departure(model, fit)
    lean = fit.faults[2] ** 2 / (fit.faults[2] ** 2 + _HALFWAY_STRAYS**2)
    state = _between(fit.state, main_axis(counts.nodes, counts.counts), lean)

    response = _response(fit)
    of_fit = (response * fit.chances) @ response.T
    # This is at least the covariance of the mixture, however the two are correlated.
    covariance = (1 - lean) * of_fit + lean * _eigenvector_covariance(
        counts, fit.state, fit.chances
    )
    variances = np.clip(np.linalg.eigvalsh(covariance) / counts.shots, 1e-30, 1)
    # With few shots the assumed faults inflate that, and the eigenvector's without them is nearer.
    plain = model.chances(fit.state[None], fit.faults[None])[0]
    total = min(covariance.trace(), _eigenvector_covariance(counts, fit.state, plain).trace())
    mean = total / (counts.shots + total / (1 - 1 / counts.probe.d))  # never past a blind guess's

    # By Cauchy and Schwarz, a _departure of size δ moves the state by at most δ errors of one shot.
    hidden = _BESIDE_EXPLAINED * found.explained + _BESIDE_UNEXPLAINED * found.unexplained
    allowance = hidden * np.sqrt(covariance.trace())
    if found.explained:
        shifts = np.linalg.norm(model.uneven_slopes(fit.chances) @ response.T, axis=1)
        # The fitted faults themselves pull the eigenvector, by a known amount.
        pulled = main_axis(counts.nodes, fit.chances[:-1])
        allowance += shifts.max() * (_UNEVENNESS @ fit.faults)
        allowance += lean * infidelity_of(pulled, fit.state) ** 0.5

    reasons = found.misfits
    if (other := reversed_state(model, found)) is not None:
        reasons, allowance = (*reasons, _REVERSED), allowance + infidelity_of(other, state) ** 0.5
    strength = model.strengths[0] + float(fit.faults[0]) * (found.explained > 0)
    runs = int(counts.counts.sum())
    numbers = variances, float(mean), min(float(allowance), 1.0)
    return jax.device_put(state), CountBars(counts.probe, runs, strength, *numbers, reasons)


def _between(first: np.ndarray, second: np.ndarray, share: float) -> np.ndarray:
    """The state that share of the way to `second`, with its largest amplitude real and positive."""
    state = (1 - share) * first + share * second * np.exp(1j * np.angle(np.vdot(second, first)))
    return rephased(state / np.linalg.norm(state))


def _response(fit: CountFit) -> np.ndarray:
    """(2d − 2, outcomes + 1): how far the fitted state turns with each outcome's frequency."""
    slopes, turns = fit.slopes[fit.free], 2 * len(fit.state) - 2
    information = (slopes / fit.chances) @ slopes.T
    ridge = np.diag(1e-9 * information.diagonal() + 1e-12)
    return np.linalg.solve(information + ridge, slopes / fit.chances)[:turns]


def _eigenvector_covariance(
    counts: DecodedCounts, state: np.ndarray, chances: np.ndarray
) -> np.ndarray:
    """That of one shot's pull on the top eigenvector, over the squared gap below its eigenvalue."""
    chances, overlaps = chances[:-1], counts.nodes @ state.conj()
    pulls = (directions(state).conj() @ counts.nodes.T * overlaps.conj()).real
    values = np.linalg.eigvalsh((counts.nodes.T * chances) @ counts.nodes.conj())
    return (pulls * chances) @ pulls.T / max(values[-1] - values[-2], 1e-9) ** 2


class Departure(NamedTuple):
    """What the counts show beside the state.

    Attributes:
        explained: the share of shots that the fitted faults move, if the counts show any.
        unexplained: the root of the deviance for each shot that is left, beyond chance.
        misfits: the tests that the fitted model fails.
        is_clear: whether the declared model, with no fitted fault, fails too.
    """

    explained: float
    unexplained: float
    misfits: tuple[str, ...]
    is_clear: bool


def _departure(model: CountModel, fit: CountFit) -> Departure:
    """Compare the counts with their fit, and the fit with the declared model."""
    counts, shots = model.counts, model.counts.shots
    runs, share = shots - counts.inconclusive, fit.chances[-1]
    of_share = deviance([runs, shots - runs], [shots * (1 - share), shots * share])
    of_frequencies, freedom = _grouped_deviance(model, fit)
    declared = model.chances(fit.state[None], fit.assumed[None])[0]
    before, after = deviance(counts._tallies, shots * np.array([declared, fit.chances]))

    misfits = []
    if of_share > alarm_level(1, _TESTS):
        misfits.append(
            f"{1 - runs / shots:.1%} of the shots are inconclusive, where the best fit has "
            f"{share:.1%}"
        )
    if of_frequencies > alarm_level(freedom, _TESTS):
        misfits.append("no state and simple noise explain the outcomes' frequencies")
    if fit.faults[2] > 1 / 2 and before - after > alarm_level(3, _TESTS):
        misfits.append("most shots look random")
    total, freedom = of_share + of_frequencies, freedom + 1
    excess = max(total - freedom - 2 * math.sqrt(2 * freedom), 0)
    explained = np.abs(fit.chances - declared).sum() / 2 * (before - after > _SHOWN)
    is_clear = bool(misfits or before - after > alarm_level(3, _TESTS))
    return Departure(float(explained), math.sqrt(excess / shots), tuple(misfits), is_clear)


def reversed_state(model: CountModel, forwards: Departure) -> np.ndarray | None:
    """The state that the bit strings give when read backwards, if they then fit far better."""
    if not forwards.is_clear or (counts := model.counts._backwards) is None:
        return None
    model = model._replace(counts=counts)
    fit = fit_counts(model)
    sizes = [each.explained + each.unexplained for each in (_departure(model, fit), forwards)]
    return fit.state if sizes[0] < sizes[1] / 2 else None


def _grouped_deviance(model: CountModel, fit: CountFit) -> tuple[float, float]:
    """The deviance of the conclusive shots and its freedom. Rare outcomes are grouped first."""
    counts, chances = model.counts, fit.chances[:-1] / fit.chances[:-1].sum()
    expected = counts.counts.sum() * chances
    order = np.argsort(chances / np.maximum(counts.weights, 1e-300))
    rare = order[expected[order] < _LEAST_EXPECTED]
    merged = max(int(expected[rare].sum() / _LEAST_EXPECTED), 1)
    groups = merged + np.arange(len(expected))
    groups[rare] = np.minimum(expected[rare].cumsum() // _LEAST_EXPECTED, merged - 1)
    groups = np.unique(groups, return_inverse=True)[1]
    # A parameter takes a whole degree of freedom only if it was fitted to these very groups.
    freedom = groups.max() - fit.free.sum() * (1 - chances[rare].sum())
    found = deviance(np.bincount(groups, counts.counts), np.bincount(groups, expected))
    return float(found), max(float(freedom), 1.0)
