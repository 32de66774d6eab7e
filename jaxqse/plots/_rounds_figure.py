"""The figure of one run of the sequential protocol. Importing this needs no Matplotlib."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import betaincinv

from jaxqse._core._errors import InputTypeError
from jaxqse.estimates._error_bars import check_confidence
from jaxqse.sequential._estimate import SequentialEstimate, error_bars
from jaxqse.sequential._noise import Survival

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Progress(NamedTuple):
    """Where a run stood after one round. A visibility that the round did not measure is None."""

    power: int
    queries: int
    radius: float
    visibility: float | None
    visibility_low: float
    visibility_high: float


def progress_of(estimate: SequentialEstimate, confidence: float) -> list[Progress]:
    """Each round's radius is that which the learner gave then, without the later rounds."""
    history, d, rounds = estimate._history, len(estimate.state), []
    for k in range(not history.allocation.start, len(history.records)):
        so_far = replace(history, records=history.records[: k + 1], readings=())
        seen, queries = history.records[k].survival, so_far.queries()
        radius = float(error_bars(so_far).radius(estimate.state, confidence))
        rounds.append(
            Progress(round(seen.power), queries, radius, *_visibility(d, seen, confidence))
        )
    return rounds


def _visibility(d: int, survival: Survival, confidence: float) -> tuple[float | None, float, float]:
    """With Clopper and Pearson's interval. A share v of the checks are as without noise."""
    _, ideal, seen, shots = survival
    if shots <= 0 or ideal <= 1 / d:
        return None, 0.0, 1.0
    back, lost, tail = seen * shots, (1 - seen) * shots, (1 - confidence) / 2
    low = betaincinv(back, lost + 1, tail) if back > 0 else 0
    high = betaincinv(back + 1, lost, 1 - tail) if lost > 0 else 1
    value, low, high = np.clip((np.array([seen, low, high]) - 1 / d) / (ideal - 1 / d), 0, 1)
    return float(value), float(low), float(high)


def two_panels(figure: "Figure") -> Sequence["Axes"]:
    """The axes that `plot_rounds` draws on."""
    figure.set_size_inches(5.4, 5.2)
    return list(figure.subplots(2, sharex=True, height_ratios=[5, 2]))


def plot_rounds(
    estimate: SequentialEstimate,
    axes: "Sequence[Axes] | None" = None,
    *,
    confidence: float = 0.95,
) -> tuple["Axes", "Axes"]:
    """Draw one sequential run: its error bar against the queries spent, after each round.

    Beside it is the error bar of as many noiseless copies, under their best measurement. Below is
    each round's visibility, the share of the signal that noise left, as its few check shots saw it.
    A round far below the fitted line lost the phase, or the device changed.

    Args:
        estimate: What `sequential.run` or `Learner.estimate` returns.
        axes: Two Matplotlib axes, for the radius and the visibility. By default, a new figure's.
        confidence: That of the radii, and of the visibilities' intervals.

    Returns:
        The two axes.
    """
    from jaxqse.plots._figures import log_axes, style

    if not isinstance(estimate, SequentialEstimate):
        raise InputTypeError(
            "estimate must be what sequential.run or Learner.estimate returns, got "
            f"{type(estimate).__name__}"
        )
    d, confidence = len(estimate.state), check_confidence(confidence)
    if axes is None:
        from matplotlib import pyplot

        axes = two_panels(pyplot.figure(layout="constrained"))
    if np.shape(np.array(axes, object)) != (2,):
        raise InputTypeError("axes must be two Matplotlib axes, as pyplot.subplots(2) gives")
    top, bottom = map(log_axes, axes)
    powers, queries, radii, seen, low, high = np.array(progress_of(estimate, confidence), float).T

    top.plot(queries, radii, label="this run", markersize=4, **style(0))
    n = np.geomspace(queries[0], queries[-1] * 1.3, 50)
    copies = np.sqrt(betaincinv(d - 1, n + 1, confidence))  # their infidelity is Beta(d − 1, n + 1)
    top.plot(n, copies, label="noiseless copies", color="black", linestyle=":")
    verdict = "" if estimate.fits else "; the model does not fit"
    top.set_title(f"$d$ = {d}, powers up to {powers.max():,.0f}{verdict}")
    top.set_ylabel(f"{100 * confidence:g} % radius in trace distance")
    top.legend(loc="lower left")

    look: dict[str, Any] = style(1) | {"linestyle": "none", "markersize": 4, "elinewidth": 0.7}
    bottom.errorbar(queries, seen, [seen - low, high - seen], label="measured", **look)
    fitted = estimate._history.evidence().grid.ranked(round(powers.max()), 0.5).visibility(powers)
    bottom.plot(queries, fitted, label="fitted", color="0.3", linewidth=1)
    bottom.set(xlabel="queries spent", ylabel="visibility", yscale="linear", ylim=(-0.05, 1.07))
    bottom.legend(loc="lower left", ncols=2, fontsize="small")
    return top, bottom
