"""The state and the faults that are likeliest to have given some counts (NumPy, float64)."""

from typing import NamedTuple

import numpy as np

from jaxqse.estimates._alarm import deviance
from jaxqse.inference.counts._model import CountModel

# The likelihood has zeros, near which one shot would pull without limit. So each fit assumes this
# many faulty shots for each of the d − 1 complex directions, beside those that it finds.
_ASSUMED_FAULTS = 2.0
_FIRST_FAULTS = 0.1  # the share of each kind at the start, which smooths away local maxima
_MOST_FLIPS, _MOST_STRAYS = 0.25, 0.9
_STEPS = 40
_SETTLED = 1e-3  # a gain in deviance; 1 is a standard error
_NUDGE = 1e-7  # of a finite difference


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
    for _ in range(_STEPS):
        chances, slopes = linearised(model, state, faults)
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
    return CountFit(state, faults - least, least, *linearised(model, state, faults), free)


def main_axis(nodes: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """That of Σ counts · v v† over the outcomes v."""
    return np.linalg.eigh((nodes.T * counts) @ nodes.conj())[1][:, -1]


def directions(state: np.ndarray) -> np.ndarray:
    """(2d − 2, d): the unit vectors along which a state can turn, taken as real directions."""
    others = np.linalg.svd(state[None])[2][1:]
    return np.concatenate([others, 1j * others])


def linearised(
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
