"""The figure of one run of the sequential protocol."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import betaincinv

from jaxqse._core._errors import InputTypeError
from jaxqse.inference._calibration import check_confidence
from jaxqse.plots._figures import log_axes, style
from jaxqse.sequential.learner._estimate import SequentialEstimate, error_bars

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_VAGUEST = 0.5  # a visibility with a larger standard error says nothing, and is not shown


class Progress(NamedTuple):
    """Where a run stood after one round. A visibility that its shots cannot tell is None."""

    power: int
    queries: int
    radius: float
    visibility: float | None
    visibility_error: float | None


def progress_of(estimate: SequentialEstimate, confidence: float) -> list[Progress]:
    """Each round's radius is that which the learner gave then, without the later rounds."""
    history, d, rounds = estimate._history, len(estimate.state), []
    for k in range(not history.ladder.start, len(history.records)):
        so_far = replace(history, records=history.records[: k + 1])
        radius = float(error_bars(so_far).radius(estimate.state, confidence))
        power, ideal, seen, weight = history.records[k].sighting
        # A share v of the checks behave as without noise, and the rest land anywhere.
        reach, share = ideal - 1 / d, (seen * weight + 0.5) / (weight + 1)
        error = (share * (1 - share) / weight) ** 0.5 / reach if min(weight, reach) > 0 else np.inf
        told = ((seen - 1 / d) / reach, error) if error < _VAGUEST else (None, None)
        rounds.append(Progress(round(power), so_far.climbed().queries, radius, *told))
    return rounds


def plot_rounds(
    estimate: SequentialEstimate, ax: "Axes | None" = None, *, confidence: float = 0.95
) -> "Axes":
    """Draw one sequential run: its error bar against the queries spent, after each round.

    Beside it is the error bar of as many noiseless copies, under their best measurement. The right
    axis has each round's visibility, the share of the signal that noise left, with one standard
    error. A sudden fall in it shows a round that lost the phase.

    Args:
        estimate: What `sequential.run` or `Learner.estimate` returns.
        ax: The Matplotlib axes to draw on. By default, those of a new figure.
        confidence: That of the error bars.

    Returns:
        The axes of the error bars.
    """
    if not isinstance(estimate, SequentialEstimate):
        raise InputTypeError(
            "estimate must be what sequential.run or Learner.estimate returns, got "
            f"{type(estimate).__name__}"
        )
    d, confidence = len(estimate.state), check_confidence(confidence)
    powers, queries, radii, visible, errors = np.array(progress_of(estimate, confidence), float).T
    ax = log_axes(ax)
    ax.plot(queries, radii, label="this run", markersize=4, **style(0))
    n = np.geomspace(queries[0] / 1.3, queries[-1] * 1.3, 50)
    copies = np.sqrt(betaincinv(d - 1, n + 1, confidence))  # their infidelity is Beta(d − 1, n + 1)
    ax.plot(n, copies, label="noiseless copies", **style(2) | {"marker": ""})
    verdict = "" if estimate.fits else "; the model does not fit"
    ax.set(
        xlabel="queries spent",
        ylabel=f"{100 * confidence:g} % radius in trace distance",
        title=f"$d$ = {d}, powers up to {powers.max():,.0f}{verdict}",
    )

    right: Any = ax.twinx()
    look = style(1) | {"linestyle": "none", "markersize": 4, "fillstyle": "none"}
    dots = right.errorbar(queries, visible, errors, label="visibility", elinewidth=0.8, **look)
    right.set_ylim(np.nanmin([0, *visible]) - 0.03, np.nanmax([1.1, *visible]) + 0.03)
    right.set_ylabel("visibility", color=look["color"])
    right.tick_params(axis="y", colors=look["color"])
    ax.legend(handles=[*ax.get_legend_handles_labels()[0], dots], loc="lower left")
    return ax
