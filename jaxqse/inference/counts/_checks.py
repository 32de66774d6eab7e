"""How far counts depart from the declared model, and from the fitted one."""

import math
from typing import NamedTuple

import numpy as np

from jaxqse.estimates._alarm import alarm_level, deviance
from jaxqse.inference.counts._fit import CountFit, fit_counts
from jaxqse.inference.counts._model import CountModel

_LEAST_EXPECTED = 5.0  # shots in a group, so that its deviance follows a chi-square law
_SHOWN = 6.0  # faults must lower the deviance by this much to count as seen; chance does so in 2 %
_TESTS = 3  # of the frequencies, the inconclusive share and the order of the bits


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


def departure(model: CountModel, fit: CountFit) -> Departure:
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
    sizes = [each.explained + each.unexplained for each in (departure(model, fit), forwards)]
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
