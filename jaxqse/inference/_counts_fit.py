"""The state and the faults that are likeliest to have given a circuit's counts (NumPy, float64).

There are three *faults*: depolarizing noise after every query; misread bits, each flipped with one
chance; and *stray* shots, which give any outcome whatever the state is. Outcomes end with one more
cell, for the inconclusive shots.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from jaxqse._core._content import cached_by_content
from jaxqse.estimates._alarm import deviance
from jaxqse.inference._decoded import DecodedCounts
from jaxqse.law._chooser import depolarized_likelihood
from jaxqse.probe._probe import Probe

_MOST_FAULTS = 6.0  # depolarized queries in a run, on average; hardly a run is then conclusive
_DEGREE = 12  # in the strength. It is exact up to so many queries, and good to 1e-7 beyond.
_LEAST_CHANCE = 1e-30  # as the fit divides by each
_ROUNDING = 1e-12  # a smaller chance of an inconclusive shot is only the rounding of a sum

# The likelihood has zeros, near which one shot would pull without limit. So each fit assumes this
# many faulty shots for each of the d − 1 complex directions, beside those that it finds.
_ASSUMED_FAULTS = 2.0
_FIRST_FAULTS = 0.1  # the share of each kind at the start, which smooths away local maxima
_MOST_FLIPS, _MOST_STRAYS = 0.25, 0.9  # short of 1/2 and 1, where the counts would show no state
_MOST_STEPS = 40  # a limit on the time; a fit ends as soon as it has settled
_SETTLED = 1e-3  # a gain in deviance; 1 is a standard error
_NUDGE = 1e-7  # of a finite difference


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


class CountFit(NamedTuple):
    """A fit to counts.

    Attributes:
        faults: as `CountModel.chances` takes them, without the `assumed` ones.
        chances: of each outcome, with the assumed faults.
        slopes: their derivatives along `directions(state)`, and then in each fault.
        free: which of those parameters the fit was free to move, and did not leave at a limit.
    """

    state: np.ndarray
    faults: np.ndarray
    assumed: np.ndarray
    chances: np.ndarray
    slopes: np.ndarray
    free: np.ndarray


def fit_counts(model: CountModel) -> CountFit:
    """Climb the likelihood from the top eigenvector, by Fisher's scoring within the limits."""
    counts, (low, high) = model.counts, model.strengths
    tallies, shots, turns = counts._tallies, counts.shots, 2 * counts.probe.d - 2
    most = np.array([high - low, _MOST_FLIPS * (counts._readout is not None), _MOST_STRAYS])
    sites = np.array([counts.probe.queries, counts._readout.bits if counts._readout else 1, 1])
    share = _ASSUMED_FAULTS * (counts.probe.d - 1) / shots
    least = np.minimum(share * np.array([0.5, 0, 0.5]) / sites, most / 4)
    state = main_axis(counts.nodes, counts.counts)
    faults = np.clip(_FIRST_FAULTS / sites, least, most)
    lengths = 0.5 ** np.arange(8)[:, None]
    for _ in range(_MOST_STEPS):
        chances, slopes = _linearised(model, state, faults)
        score, information = slopes @ (tallies / chances - shots), (slopes / chances) @ slopes.T
        steps = lengths * _step(score / shots, information, least - faults, most - faults)
        tried = _turned(state, steps[:, :turns]), np.clip(faults + steps[:, turns:], least, most)
        now = deviance(tallies, shots * chances)
        gains = now - deviance(tallies, shots * model.chances(*tried))
        if gains.max() > 0:
            state, faults = (x[gains.argmax()] for x in tried)
        if gains.max() < _SETTLED:
            break
    free = np.append(np.ones(turns, bool), (faults > least * (1 + 1e-9) + 1e-15) & (faults < most))
    return CountFit(state, faults - least, least, *_linearised(model, state, faults), free)


def main_axis(nodes: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """That of Σ counts · v v† over the outcomes v."""
    return np.linalg.eigh((nodes.T * counts) @ nodes.conj())[1][:, -1]


def directions(state: np.ndarray) -> np.ndarray:
    """(2d − 2, d): the unit vectors along which a state can turn, taken as real directions."""
    others = np.linalg.svd(state[None])[2][1:]
    return np.concatenate([others, 1j * others])


def _linearised(
    model: CountModel, state: np.ndarray, faults: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The chances, and their derivatives in every parameter."""
    turns = 2 * len(state) - 2
    nudges = _NUDGE * np.eye(turns + 4, turns + 3, -1)
    chances = model.chances(_turned(state, nudges[:, :turns]), faults + nudges[:, turns:])
    return chances[0], (chances[1:] - chances[0]) / _NUDGE


def _turned(state: np.ndarray, steps: np.ndarray) -> np.ndarray:
    states = state + steps @ directions(state)
    return states / np.linalg.norm(states, axis=-1, keepdims=True)


def _step(
    score: np.ndarray, information: np.ndarray, down: np.ndarray, up: np.ndarray
) -> np.ndarray:
    """The best step of the quadratic model, with each fault's between `down` and `up`.

    Each of the three faults is free or at a limit, so all 27 choices are tried.
    """
    turns, size = len(score) - 3, len(score)
    choices = np.array(list(np.ndindex(3, 3, 3)))
    held = np.pad((choices > 0) | (up <= down), [(0, 0), (turns, 0)])
    limits = np.pad(np.where(choices == 1, down, up), [(0, 0), (turns, 0)])
    information = information + np.diag(1e-9 * information.diagonal() + 1e-12)
    matrices = np.where(held[:, :, None], np.eye(size), information)
    steps = np.linalg.solve(matrices, np.where(held, limits, score)[:, :, None])[:, :, 0]
    steps[:, turns:] = np.clip(steps[:, turns:], down, up)
    return steps[(steps @ score - ((steps @ information) * steps).sum(1) / 2).argmax()]
