"""The estimate from a circuit's counts, and its error bars. Nothing here is simulated."""

import equinox as eqx
import jax
import numpy as np
from jax import Array
from scipy.special import gammaincinv

from jaxqse._core._arithmetic import infidelity_of, rephased
from jaxqse.estimates._error_bars import ErrorBars
from jaxqse.inference.counts._checks import departure, reversed_state
from jaxqse.inference.counts._decoded import DecodedCounts
from jaxqse.inference.counts._fit import CountFit, directions, fit_counts, main_axis
from jaxqse.inference.counts._model import count_model
from jaxqse.inference.runs._calibration import GAMMA_MARGIN, gamma_quantiles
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
    found = departure(model, fit)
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

    # By Cauchy and Schwarz, a departure of size δ moves the state by at most δ errors of one shot.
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
