"""The error that a ladder leaves, by following its mean square from round to round.

A round moves the estimate by a share of the error that it sees, plus shot noise. At the top it sees
the column's error times φ(x) = (1 − exp(−ix))/(ix), where x is a gap between eigenvalues of G. So
the error is followed at each x of a random matrix's spectrum.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import roots_jacobi

from jaxqse._core._cache import cached
from jaxqse.sequential.schedule._ladder import Ladder
from jaxqse.sequential.schedule._rounds import UNEVEN, weigh
from jaxqse.sequential.schedule._visibility import Grid

# These four are fitted to simulated runs at d = 2, 4 and 16.
_EXCESS = 1.45  # shot noise grows by this times the blur, less so where the counts are many
_TILT = 1.25  # on the variance of x, as the rest of G is not quite Gaussian
_SWING = 1.5  # on the variance that a whole spectrum's fluctuation adds
_TAIL = 0.5  # over d, times the blur: the share of the mean that nearly lost runs add

_LOST = 1.5  # the blur at which a fit no longer follows G
_START_BIAS = 0.3  # in trace distance, for each unit of visibility that the start misjudged


class Forecast(NamedTuple):
    """The error after a round, at each point of a grid of visibilities.

    Attributes:
        mean: of the infidelity.
        shape: of the gamma law of the usual runs' infidelity.
        risk: the share of the mean that nearly lost runs add to that law's own.
    """

    mean: Any
    shape: Any
    risk: Any


def forecasts(
    ladder: Ladder, truth: Grid, assumed: Sequence[float] | None = None
) -> Iterator[Forecast]:
    """After the start, and after each round, given the visibility that each one's fit assumed.

    By default `truth` is one point, which the fits knew.
    """
    design, d = ladder.design, ladder.design.d
    powers = [1, *(round.power for round in ladder.rounds)]
    real = [np.reshape(truth.visibility(power), (-1, 1)) for power in powers]
    assumed = [v.item() for v in real] if assumed is None else assumed
    gaps, weights = _gaps(d)

    def summary(frame: Any, column: Any, power: int) -> Forecast:
        mean, squares, blur = column @ weights, column**2 @ weights, frame[:, 0] * (d - 1 / d)
        shape = ((d - 1) * mean) ** 2 / ((d - 1) * squares + _SWING * (squares - mean**2))
        # Where a rare x carries the variance, a gamma law would put the usual runs at 0.
        shape = np.maximum(shape, 0.5)
        risk = _TAIL * np.minimum(blur * power**2, 1) / d
        return Forecast(np.minimum((d - 1) * mean * (1 + risk), 1 - 1 / d), shape, risk)

    believed = ladder.first_spread(assumed[0])
    misjudged = (_START_BIAS * (real[0] - assumed[0])) ** 2 / (d - 1)
    frame, column = ladder.first_spread(real[0])
    frame, column = frame + misjudged * (not design.copies), column + misjudged + 0 * gaps
    yield summary(frame, column, 1)
    for round, used, visibility in zip(ladder.rounds, assumed[1:], real[1:], strict=True):
        shares, reach, believed = weigh(design, believed, round, used)
        T = round.power
        if round.frame:
            blur = frame * T**2 * (d - 1 / d)
            along = size = np.exp(-((blur / _LOST) ** 3))
        else:
            blur = (d - 1) * (column @ weights)[:, None] * T**2
            x = gaps * np.sqrt(_TILT * d * frame) * T / np.pi
            along, size = np.sinc(x) * np.exp(-((blur / _LOST) ** 3)), np.sinc(x / 2) ** 2
        spreads, uneven = [], (UNEVEN * (1 - visibility)) ** 2
        for spread, kept, step, told in zip(
            (frame, column), shares, reach, round.information(design), strict=True
        ):
            gain = step * told * used * visibility
            noise = (step * used / T) ** 2 * told * np.minimum(1 + _EXCESS * blur * kept**0.4, 4)
            spread = spread * (1 - 2 * gain * along + gain**2 * (size + uneven)) + noise
            spreads.append(np.minimum(spread, 1 / d))
        frame, column = spreads
        yield summary(frame, column, T)


@cached
def _gaps(d: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for x, of variance 1: a normal law at d = 2, and a semicircle at large d.

    It is a diagonal entry minus an eigenvalue of the other d − 1 rows, and has their kurtosis.
    """
    kurtosis = (2 * (d - 1) ** 2 + 1 + 6 * (d - 1) + 3) / d**2
    power = 3 / max(3 - kurtosis, 0.05) - 2.5
    nodes, weights = roots_jacobi(12, power, power)
    return nodes * np.sqrt(2 * power + 3), weights / weights.sum()
