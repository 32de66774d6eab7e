"""The chance of each outcome of a circuit, given the state and three kinds of fault (NumPy).

The faults are depolarizing noise after every query; misread bits, each flipped with one chance;
and stray shots, which give any outcome whatever the state is. Outcomes end with one more cell,
for the inconclusive shots.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from jaxqse._core._content import cached_by_content
from jaxqse.inference.counts._decoded import DecodedCounts
from jaxqse.law._chooser import depolarized_likelihood
from jaxqse.probe._probe import Probe

_MOST_FAULTS = 6.0  # depolarized queries in a run, on average; hardly a run is then conclusive
_DEGREE = 12  # in the strength. It is exact up to so many queries, and good to 1e-7 beyond.
_LEAST_CHANCE = 1e-30
_ROUNDING = 1e-12  # a smaller chance of an inconclusive shot is only the rounding of a sum


class CountModel(NamedTuple):
    """The model of some counts.

    Attributes:
        series: the likelihood times the chance of a conclusive run, as a Chebyshev series in the
            strength and in s.
        strengths: the range of depolarizing strengths that `series` spans.
    """

    counts: DecodedCounts
    series: np.ndarray
    strengths: tuple[float, float]

    def chances(self, states: np.ndarray, faults: np.ndarray) -> np.ndarray:
        """(cases, outcomes + 1), for states (cases, d) and faults (cases, 3).

        The faults are the depolarizing strength above the least, a bit's chance of being misread,
        and the share of stray shots.
        """
        counts, (low, high) = self.counts, self.strengths
        excess, flip, stray = faults.T[:, :, None]
        position = 2 * excess[:, 0] / ((high - low) or 1) - 1
        in_s = chebyshev.chebval(position, self.series)[:, :, None]
        cosine = 1 - 2 * np.abs(states.conj() @ counts.nodes.T) ** 2
        chances = counts.weights * np.maximum(chebyshev.chebval(cosine, in_s, tensor=False), 0)
        if counts._readout is not None:
            chances = _misread(chances, flip, *counts._readout[:2])
        chances = (1 - stray) * chances + stray * counts.weights
        lost = np.maximum(1 - chances.sum(-1, keepdims=True), _ROUNDING)
        return np.maximum(np.append(chances, lost, -1), _LEAST_CHANCE)

    def uneven_slopes(self, chances: np.ndarray) -> np.ndarray:
        """How the chances change if one of an outcome's bits takes over the others' misreading."""
        if (readout := self.counts._readout) is None:
            return np.zeros((1, len(chances)))
        flips = np.eye((readout.outcomes - 1).bit_length(), readout.bits)
        flipped = _misread(np.tile(chances[:-1], (len(flips), 1)), flips, *readout[:2])
        flipped = np.append(flipped, 1 - flipped.sum(-1, keepdims=True), -1)
        return flipped - flipped.mean(0)


def count_model(counts: DecodedCounts, strength: float | None) -> CountModel:
    """The model with this depolarizing strength, or with any if it is None."""
    strongest = min(_MOST_FAULTS / counts.probe.queries, 0.75)
    strengths = (0.0, strongest) if strength is None else (strength, strength)
    return CountModel(counts, _series(counts.probe, *strengths), strengths)


@cached_by_content
def _series(probe: Probe, low: float, high: float) -> np.ndarray:
    """The likelihood is a polynomial in both variables, so a few of its values give all."""
    degree = min(probe.queries, _DEGREE) if high > low else 0
    across = -np.cos(np.linspace(0, np.pi, degree + 1))  # with the ends, so that `low` is exact
    along = chebyshev.chebpts1(probe.L + probe.N + 1)
    strengths = low + (high - low) * (across + 1) / 2
    values = np.array([depolarized_likelihood(probe, p, (along + 1) / 2) for p in strengths])
    in_s = chebyshev.chebfit(along, values.T, len(along) - 1)
    return chebyshev.chebfit(across, in_s.T, degree)


def _misread(chances: np.ndarray, flip: np.ndarray, bits: int, outcomes: int) -> np.ndarray:
    """Flip each bit of the register. The bits above an outcome's are flags, and only lose shots."""
    cases, own = len(chances), (outcomes - 1).bit_length()
    flip = np.broadcast_to(flip, (cases, bits))
    values = np.zeros((cases, chances.shape[1] // outcomes, 2**own))
    values[..., :outcomes] = chances.reshape(cases, -1, outcomes)
    for bit in range(own):
        pairs = values.reshape(cases, -1, 2, 2**bit)
        pairs += flip[:, bit, None, None, None] * (pairs[:, :, ::-1] - pairs)
    return values[..., :outcomes].reshape(cases, -1) * (1 - flip[:, own:]).prod(-1, keepdims=True)
