"""How much of the signal survives: the visibility, contrast · (1 − decay)^power.

The contrast is what preparation and readout leave, and the decay is the error of one step. Both are
learned on a grid, from the share of check shots that come back to their input.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxqse._core import _anp as anp

# Most of the prior is on the noise that the schedule declares, so that a few unlucky shots do not
# spoil a sound run. Any real departure soon outweighs it.
_TRUST_IN_DECAY, _TRUST_IN_CONTRAST = 0.9, 0.7
_TRUST_IN_STRENGTH = 0.65  # in place of the first, where noise is declared: it is only an estimate
_LEAST_ASSUMED = 0.6  # of the declared visibility; below a half, a step could overshoot twofold
_SLIGHTEST = 0.03  # loss of visibility that the grid tells from none
_STRAY = 0.003  # share of shots that may be wrong for no reason


class Sighting(NamedTuple):
    """What a round's checks saw.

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

    The first is the declared one.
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

    def likeliest(self) -> "Grid":
        """The one point of greatest probability."""
        return Grid(*(x[self.logits.argmax()] for x in self))

    def assumed(self, power: Any) -> Any:
        """The visibility that a fit goes by: the likeliest, but never far below the declared.

        A fit that believed a few unlucky checks would stop learning, and then could not recover.
        """
        visibility = self.visibility(power)
        return visibility[self.logits.argmax()].clip(_LEAST_ASSUMED * visibility[0])

    def ranked(self, power: int, level: float) -> "Grid":
        """The one point at this quantile of the visibility."""
        order = np.argsort(self.visibility(power))
        point = order[(self.probabilities()[order].cumsum() < level).sum()]
        return Grid(*(x[point] for x in self))

    def returning(self, d: int, sighting: Sighting) -> Any:
        """The share of checks that should come back, at each point."""
        visibility = (1 - _STRAY) * self.visibility(sighting.power)
        return visibility * sighting.ideal + (1 - visibility) / d

    def after(self, d: int, sighting: Sighting) -> "Grid":
        """Bayes's rule."""
        p = self.returning(d, sighting)
        score = sighting.seen * anp.log(p) + (1 - sighting.seen) * anp.log1p(-p)
        return self._replace(logits=self.logits + sighting.weight * score)


def prior_grid(decay: float, top: int, fineness: int = 1) -> Grid:
    """The grid for a schedule that declares `decay` and whose highest power is `top`."""
    others = np.geomspace(_SLIGHTEST / top, 0.99, 23 * fineness)
    losses = np.geomspace(_SLIGHTEST / fineness, 1, 5 * fineness)

    def prior(trust: float, weights: np.ndarray) -> np.ndarray:
        return np.log(np.append(trust, (1 - trust) * weights / weights.sum()))

    contrasts, decays = np.meshgrid(np.append(1, 1 - losses), np.append(min(decay, 0.999), others))
    near = 1.0 + 8 * ((decay < others) & (others < 4 * decay))
    logits = prior(_TRUST_IN_STRENGTH if decay else _TRUST_IN_DECAY, near)[:, None]
    logits = logits + prior(_TRUST_IN_CONTRAST, np.ones_like(losses))
    return Grid(contrasts.ravel(), decays.ravel(), logits.ravel())
