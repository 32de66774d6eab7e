"""The error bars of a run on real counts. They rest on its checks, and never on a declared noise.

Each visibility that the checks allow gives the error a law, by the forecast. Its decay could also
bias the estimate, as the checks cannot tell what kind of noise it is. So the error bars are those
of a mixture over the visibilities, with an allowance for the bias of the typical one.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from scipy.special import chdtri

from jaxqse.estimates._error_bars import ErrorBars
from jaxqse.sequential._forecast import (
    NEGLIGIBLE,
    Forecast,
    Mixture,
    expected_survivals,
    forecasts,
    mixture,
)
from jaxqse.sequential._noise import Grid, NoiseSummary, Survival, bias_of, open_grid
from jaxqse.sequential._rounds import Allocation

FINENESS = 4  # of the grid of visibilities, over that which the fits use
_TYPICAL_PUSH = 0.6  # the root mean square of a bias over gates, as a share of its worst
_TIE = 0.1  # in log-likelihood: where the powers cannot tell them apart, a loss counts as decay


class Calibration(NamedTuple):
    """What circuits of known gates alone showed, and what they cost. They use no query.

    Attributes:
        circuits: How many they were.
        shots: Their shots, in all.
        pulses: The one-qubit pulses in those shots, in all.
        over_rotations: For each qubit, the angle by which its quarter turn goes too far.
        phase_errors: For each qubit, the angle by which that pulse also turns about Z.
        spread: The standard error that their uncertainty adds to the state, a trace distance.
        ends: The trace distance by which they can move a circuit's input and measurement.
        residue: The trace distance by which a known gate was still seen to move a state, or 0.
    """

    circuits: int
    shots: int
    pulses: int
    over_rotations: tuple[float, ...]
    phase_errors: tuple[float, ...]
    spread: float
    ends: float
    residue: float = 0.0

    def _bias(self, power: Any) -> Any:
        """The ends of a circuit are not repeated, so a higher power divides their error."""
        return self.residue + self.ends / power


EXACT_GATES = Calibration(0, 0, 0, (), (), 0.0, 0.0)


class MixedBars(ErrorBars):
    """The infidelity has a gamma law at each visibility, and the visibility is uncertain."""

    law: Mixture
    allowance: Any
    reasons: tuple[str, ...] = eqx.field(static=True)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        return self.law.quantiles(levels)

    def mean(self) -> Any:
        # The median law's: a remote chance of a dead device must not tilt every expectation.
        return self.law.means[(self.law.weights.cumsum() < 0.5).sum()]

    def bias(self) -> Any:
        return self.allowance

    def misfits(self) -> tuple[str, ...]:
        return self.reasons


class Evidence(NamedTuple):
    """The visibilities that the checks allow, and the error at each.

    Attributes:
        forecast: the statistical error, at each point of `grid`.
        bias: the allowance, a trace distance.
        extra: at each point, the mean square of any further shift of the state.
    """

    grid: Grid
    forecast: Forecast
    bias: float
    extra: np.ndarray

    def law(self, d: int) -> Mixture:
        """Of the infidelity, apart from the allowance."""
        forecast = self.forecast._replace(mean=self.forecast.mean + self.extra)
        return mixture(d, forecast, self.grid.probabilities())


def weigh_evidence(
    spent: Allocation,
    survivals: Sequence[Survival],
    assumed: Sequence[float],
    leakage: float = 0.0,
    known: Calibration = EXACT_GATES,
    fineness: int = FINENESS,
) -> Evidence:
    """From each round's checks, and the visibility that its fit assumed.

    `leakage` is the chance that a step loses the shot, which can push the state as a jump does.
    """
    design, top = spent.design, spent.top
    grid = open_grid(top, fineness).after_all(design.d, survivals)
    grid = Grid(*(x[grid.probabilities() > NEGLIGIBLE] for x in grid))
    *_, forecast = forecasts(spent, grid, assumed)
    # What preparation and readout lose counts too, shared among the steps of a circuit.
    biases = bias_of(design, 1 - grid.visibility(top) ** (1 / top) + leakage)
    typical = biases[grid.rank(top, 0.5)]
    extra = (_TYPICAL_PUSH * np.maximum(biases - typical, 0)) ** 2 + known.spread**2
    return Evidence(grid, forecast, float(typical + known._bias(top)), extra)


def expected_radius(allocation: Allocation, noise: NoiseSummary, confidence: float) -> float:
    """The radius that a learner will report, if its checks come back as this noise has them."""
    survivals, assumed = expected_survivals(allocation, noise)
    evidence = weigh_evidence(allocation, survivals, assumed, fineness=FINENESS // 2)
    quantile = evidence.law(allocation.design.d).quantiles(np.array(confidence))
    bias = max(evidence.bias + noise.turn, noise.bias(allocation.design))
    return min(float(quantile) ** 0.5 + bias, 1.0)


def decay_range(d: int, survivals: Sequence[Survival], confidence: float) -> tuple[float, ...]:
    """The likeliest decay, and the least and the greatest that the checks allow at any contrast."""
    top = max(survival.power for survival in survivals)
    grid = open_grid(top, 2 * FINENESS)
    # The start gives only an upper bound on the contrast, which would pass for a faster decay.
    grid = grid._replace(logits=0 * grid.logits).after_all(d, survivals[1:] or survivals)
    allowed = grid.decay[2 * (grid.logits.max() - grid.logits) <= chdtri(1, 1 - confidence)]
    # The grid's next points are the first that are ruled out.
    low = grid.decay[grid.decay < allowed.min()].max(initial=0)
    high = grid.decay[grid.decay > allowed.max()].min(initial=1)
    likeliest = grid.decay[(grid.logits + _TIE * (grid.contrast == 1)).argmax()]
    return float(likeliest), float(low), float(high)
