"""Noise: what a schedule is told of it, and what the checks then show.

The *visibility* is the share of the signal that survives a circuit: contrast · (1 − decay)^power.
The *contrast* is what preparation and readout leave, and the *decay* is the error of one step. Both
are learned on a grid, from the share of check shots that come back to their input.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxqse._core import _anp as anp
from jaxqse.channels._channel import Channel, is_depolarizing
from jaxqse.sequential._rounds import Design

# A dissipator with operators L pushes a state by at most 0.65 ‖Σ L†L‖ in a step. The signal fades
# meanwhile, so the push seems larger: 0.96 for relaxation, the worst case found, if a circuit has
# no more than MOST_JUMPS jumps on average. Past that it grows quickly.
_PUSH, MOST_JUMPS = 1.05, 0.75
# Of the process infidelity. The first order cancels, and this is the rest. On a qubit the noise of
# many steps has no unitary part unless that of one has, so far less remains.
_BALANCED_BIAS, _BALANCED_QUBIT_BIAS = 0.06, 0.01

# Most of a fit's prior is on the noise that the schedule declares, so that a few unlucky shots do
# not spoil a sound run. Any real departure soon outweighs it.
_TRUST_IN_DECAY, _TRUST_IN_CONTRAST = 0.9, 0.7
_TRUST_IN_STRENGTH = 0.65  # in place of the first, where noise is declared: it is only an estimate
_LEAST_ASSUMED = 0.6  # of the declared visibility; below a half, a step could overshoot twofold
_SLIGHTEST = 0.03  # loss of visibility that the grid tells from none
_STRAY = 0.003  # share of shots that may be wrong for no reason, so that one rules nothing out
# The grid's points beside the declared one. A simulation carries them all, so they are few.
_DECAYS, _CONTRASTS = 23, 5
_NEAR, _NEAR_ODDS = 4, 9.0  # a decay up to so many times the declared one is so much likelier
# The error bars' prior is even in the logarithm of each loss. No loss at all counts as so many
# factors of e. With less, the radius of a flawless device would grow by more than 30 %.
_NO_DECAY, _NO_CONTRAST_LOSS = 6.0, 30.0
MOST_DECAY = 0.999  # at 1 the visibility has no logarithm


class NoiseSummary(NamedTuple):
    """A channel, in three numbers.

    Attributes:
        decay: the strength of depolarizing noise with the same process infidelity.
        worst: the most probability that any state has of a jump; 0 for depolarizing noise.
        turn: the most that the channel's unitary part moves a state. The protocol learns it with U.
    """

    decay: float = 0.0
    worst: float = 0.0
    turn: float = 0.0

    def bias(self, design: Design) -> float:
        """An allowance in trace distance, for noise that is known to be this channel."""
        if design.balanced:
            return self.turn + bool(self.worst) * bias_of(design, self.decay)
        return self.turn + _PUSH * self.worst

    def of_any_kind(self, d: int) -> "NoiseSummary":
        """Noise of this decay that pushes the state at least as hard as relaxation does."""
        return self._replace(worst=min(max(self.worst, 2 * self.decay * (1 - 1 / d**2)), 1))


def bias_of(design: Design, decay: Any) -> Any:
    """An allowance in trace distance, for noise of which only the decay is known."""
    balanced = _BALANCED_QUBIT_BIAS if design.d == 2 else _BALANCED_BIAS
    return (balanced if design.balanced else 2 * _PUSH) * decay * (1 - 1 / design.d**2)


def summarise(channel: Channel | None) -> NoiseSummary:
    """Of a channel that is not traced."""
    if channel is None or is_depolarizing(channel):
        return NoiseSummary(0.0 if channel is None else float(channel.strength))
    d, turn = channel.d, 0.0
    if channel.name is not None:
        worst = float(channel.strength)
        damped = ((1 + (d - 1) * np.sqrt(1 - worst)) / d) ** 2
        fidelity = 1 - worst + worst / d if channel.name == "dephasing" else damped
    else:
        # The operator of most weight, in the form that makes the operators orthogonal, has no jump.
        K = np.asarray(channel._operators, complex).reshape(-1, d * d)
        _, sizes, operators = np.linalg.svd(K, full_matrices=False)
        left, stretches, right = np.linalg.svd(sizes[0] * operators[0].reshape(d, d))
        fidelity, worst = stretches.mean() ** 2, max(1 - stretches[-1] ** 2, 0)
        phases = np.linalg.eigvals(left @ right)
        turn = min(np.abs(phases[:, None] - phases).max() / 2, 1)
    return NoiseSummary(
        float(np.clip((1 - fidelity) / (1 - 1 / d**2), 0, 1)), float(worst), float(turn)
    )


class Survival(NamedTuple):
    """How many of a round's checks came back to their input, as in randomized benchmarking.

    Attributes:
        ideal: the share of them that would come back without noise.
        seen: the share that did.
        weight: the number of shots that this is worth, as `ideal` is itself uncertain.
    """

    power: Any
    ideal: Any
    seen: Any
    weight: Any


class Grid(NamedTuple):
    """Values that the contrast and the decay may have, and their log-probabilities.

    In a fit's grid, the first is the declared one.
    """

    contrast: Any
    decay: Any
    logits: Any

    def visibility(self, power: Any) -> Any:
        """At each point of the grid."""
        return self.contrast * anp.exp(power * anp.log1p(-self.decay))

    def probabilities(self) -> Any:
        """Of each point."""
        weights = np.exp(self.logits - self.logits.max())
        return weights / weights.sum()

    def assumed(self, power: Any) -> Any:
        """The visibility that a fit goes by: the likeliest, but never far below the declared.

        A fit that believed a few unlucky checks would stop learning, and then could not recover.
        """
        visibility = self.visibility(power)
        return visibility[self.logits.argmax()].clip(_LEAST_ASSUMED * visibility[0])

    def rank(self, power: int, level: float) -> int:
        """The index of the point at this quantile of the visibility."""
        order = np.argsort(self.visibility(power))
        return order[(self.probabilities()[order].cumsum() < level).sum()]

    def ranked(self, power: int, level: float) -> "Grid":
        """That one point."""
        point = self.rank(power, level)
        return Grid(*(x[point] for x in self))

    def returning(self, d: int, survival: Survival) -> Any:
        """The share of checks that should come back, at each point."""
        visibility = (1 - _STRAY) * self.visibility(survival.power)
        return visibility * survival.ideal + (1 - visibility) / d

    def after(self, d: int, survival: Survival) -> "Grid":
        """Bayes's rule."""
        p = self.returning(d, survival)
        score = survival.seen * anp.log(p) + (1 - survival.seen) * anp.log1p(-p)
        return self._replace(logits=self.logits + survival.weight * score)

    def after_all(self, d: int, survivals: Iterable[Survival]) -> "Grid":
        """The same, for several rounds."""
        grid = self
        for survival in survivals:
            grid = grid.after(d, survival)
        return grid


def open_grid(top: int, fineness: int) -> Grid:
    """The grid of the error bars, which knows of no declared noise."""

    def losses(least: float, most: float, count: int, none: float) -> tuple[np.ndarray, ...]:
        weights = np.append(none, np.full(count, np.log(most / least) / count))
        return np.append(0, np.geomspace(least, most, count)), np.log(weights)

    least = _SLIGHTEST / 4
    # At the lowest powers a decay is hardly another hypothesis than a loss of contrast.
    none = _NO_DECAY + _NO_CONTRAST_LOSS / top
    decays, first = losses(least / top, 0.99, _DECAYS * fineness, none)
    lost, second = losses(least, 1, _CONTRASTS * fineness, _NO_CONTRAST_LOSS)
    contrasts, decays = np.meshgrid(1 - lost, decays)
    return Grid(contrasts.ravel(), decays.ravel(), (first[:, None] + second).ravel())


def prior_grid(decay: float, top: int, fineness: int = 1) -> Grid:
    """The fits' grid, for a schedule that declares `decay` and whose highest power is `top`."""
    others = np.geomspace(_SLIGHTEST / top, 0.99, _DECAYS * fineness)
    losses = np.geomspace(_SLIGHTEST / fineness, 1, _CONTRASTS * fineness)

    def prior(trust: float, weights: np.ndarray) -> np.ndarray:
        return np.log(np.append(trust, (1 - trust) * weights / weights.sum()))

    contrasts, decays = np.meshgrid(
        np.append(1, 1 - losses), np.append(min(decay, MOST_DECAY), others)
    )
    near = np.where((decay < others) & (others < _NEAR * decay), _NEAR_ODDS, 1.0)
    logits = prior(_TRUST_IN_STRENGTH if decay else _TRUST_IN_DECAY, near)[:, None]
    logits = logits + prior(_TRUST_IN_CONTRAST, np.ones_like(losses))
    return Grid(contrasts.ravel(), decays.ravel(), logits.ravel())
