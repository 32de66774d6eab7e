"""The two kinds of panel in a sweep's figure, and drawing them."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxqse._core._checks import fraction
from jaxqse._core._errors import InputError
from jaxqse.baselines._registry import METHODS
from jaxqse.plots._curves import ALL_DIMENSIONS, Curve, Series, curves, fit_exponent
from jaxqse.plots._figures import log_axes
from jaxqse.plots._floors import LABEL, has_floor, shade_infidelities, shade_queries
from jaxqse.plots._labels import naming, short_name
from jaxqse.plots._styles import styled
from jaxqse.sweeps._rows import QUANTILES, Row

_REGIMES = r"slope for $2d \leq n \leq d^2$ → slope for $n \geq 10d^2$"
_QUANTITY = {"state": "infidelity", "amplitude": "amplitude error"}

Look = dict[str, Any]


class Panel(NamedTuple):
    """One plot's curves. `draw(ax, looks, title)` returns each one's sample for a legend."""

    series: list[Series]
    slopes: list[str]  # to follow each curve's label
    key: str | None  # how to read the slopes
    draw: Callable[[Axes, list[Look], str], list[Any]]


def error_panel(rows: list[Row], statistic: str, floor: bool = True) -> Panel:
    """Error against queries, for the rows of one task."""
    found = _one_task(rows, statistic)
    d, task = found[0].series.d, found[0].series.task
    one_d = all(curve.series.d == d for curve in found)
    quantity = f"{_statistic_name(statistic)} {_QUANTITY[task]}"
    if any(curve.series.noise for curve in found):
        quantity += ", given a conclusive run"

    def draw(ax: Axes, looks: list[Look], title: str) -> list[Any]:
        samples = [_draw_curve(ax, curve, look) for curve, look in zip(found, looks, strict=True)]
        _widen(ax)
        if floor and one_d and (task, statistic) == ("state", "mean"):
            shade_infidelities(ax, d)
        low, high = ax.get_xlim()
        if one_d and low < d**2 < high:
            _mark_knee(ax, d**2)
        ax.set(xlabel="queries $n$", ylabel=quantity, title=title)
        return samples

    slopes = list(map(_slope_note, found))
    key = _REGIMES if any("→" in slope for slope in slopes) else None
    return Panel([curve.series for curve in found], slopes, key, draw)


def queries_panel(rows: list[Row], epsilon: float, statistic: str, floor: bool = True) -> Panel:
    """Queries against d, for the rows of one task."""
    epsilon = fraction("epsilon", epsilon)
    found = _one_task(rows, statistic)
    task = found[0].series.task
    target = epsilon**2 if task == "state" else epsilon
    crossings = _crossings(_noiseless(found), target)
    lines = [np.transpose(sorted(points)) for points in crossings.values()]
    goal = f"{_statistic_name(statistic)} {_QUANTITY[task]} ≤ {target:.3g}"

    def draw(ax: Axes, looks: list[Look], title: str) -> list[Any]:
        samples = [
            ax.plot(*line, markerfacecolor="none", **look)[0]
            for line, look in zip(lines, looks, strict=True)
        ]
        ax.set_xscale("log", base=2)
        _widen(ax)
        if floor and task == "state":
            shade_queries(ax, epsilon, QUANTILES.get(statistic))
        ax.set(xlabel="dimension $d$", ylabel="queries $n$", title=f"{goal}, {title}".strip(", "))
        return samples

    fits = [fit_exponent(*line) for line in lines]
    slopes = ["" if slope is None else f": slope {_number(slope)}" for slope in fits]
    return Panel(list(crossings), slopes, None, draw)


def draw_panels(
    panels: list[Panel], axes: list[Axes], method_name: Callable[[Series], str]
) -> list[tuple[str, str, Line2D]]:
    """Draw each panel on its axes, within `styled`. Gives every curve's label, slope and sample."""
    titles, labels, looks = naming([panel.series for panel in panels], method_name)
    entries: list[tuple[str, str, Line2D]] = []
    for panel, ax, title in zip(panels, axes, titles, strict=True):
        own = [labels[one] for one in panel.series]
        samples = panel.draw(log_axes(ax, rcParams["axes.grid"]), [looks[x] for x in own], title)
        entries += zip(own, panel.slopes, samples, strict=True)
    return entries


def draw_alone(panel: Panel, ax: Axes | None, floor_side: str) -> Axes:
    """Draw a panel with a legend of its own, on these axes or those of a new pyplot figure."""
    with styled():
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.subplots(layout="constrained")[1]
        samples = []
        for label, slope, sample in draw_panels([panel], [ax], short_name):
            sample.set_label(label + slope)
            samples.append(sample)
        if has_floor(ax):
            x = 0.03 if floor_side == "left" else 0.97
            text = ax.text(x, 0.03, LABEL, transform=ax.transAxes, ha=floor_side, size="small")
            text.set(color="0.3", bbox={"color": "0.91", "pad": 1})  # hides the line at n = d²
        ax.legend(handles=samples, title=panel.key, title_fontsize="small")
    return ax


def _mark_knee(ax: Axes, n: int) -> None:
    """A line at n = d². It is named above the axes, where nothing else is written."""
    ax.axvline(n, color="0.6", linewidth=0.8, zorder=1)
    top = ax.secondary_xaxis("top")
    top.set_xticks([n], ["$n = d^2$"])
    top.minorticks_off()
    top.tick_params(length=0, pad=1, labelsize="small", labelcolor="0.3")


def _noiseless(found: list[Curve]) -> list[Curve]:
    """A noisy curve leaves out the inconclusive runs, so its queries are not the target's cost."""
    clean = [curve for curve in found if not curve.series.noise]
    reason = "their errors are given a conclusive run; `plan` counts the queries under noise"
    if not clean:
        raise InputError(f"all the rows are noisy: {reason}")
    if len(clean) < len(found):
        warnings.warn(f"left out the noisy rows: {reason}", stacklevel=4)
    return clean


def _crossings(found: list[Curve], target: float) -> dict[Series, list[tuple[int, float]]]:
    """The d and n at which each method reaches the target, keyed by a series with no d."""
    lines: dict[Series, list[tuple[int, float]]] = {}
    missed = []
    # The default rank and a Haar-random amplitude change with d along one line.
    halves = all(curve.series.rank == curve.series.d // 2 for curve in found)
    for curve in found:
        series, n = curve.series, curve.queries_for(target)
        line = series._replace(
            d=ALL_DIMENSIONS,
            rank=None if halves else series.rank,
            amplitude=None if curve.haar else series.amplitude,
        )
        if n is None:
            missed.append(f"{series.method} at d = {series.d}")
        else:
            lines.setdefault(line, []).append((series.d, n))
    advice = f"an error of {target:.3g}; sweep more queries, or change epsilon"
    if not lines:
        raise InputError(f"no curve crosses {advice}")
    if missed:
        warnings.warn(f"left out {', '.join(missed)}: not seen to cross {advice}", stacklevel=4)
    return lines


def _one_task(rows: list[Row], statistic: str) -> list[Curve]:
    found = curves(rows, statistic)
    if len({curve.series.task for curve in found}) > 1:
        raise InputError("results mix the state and amplitude tasks; plot the rows of one")
    return found


def _widen(ax: Axes) -> None:
    """Make room around a single value, which Matplotlib can give a log axis of no width."""
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    if abs(right / left - 1) < 1e-6:
        ax.set_xlim(left / 2, right * 2, auto=None)
    if abs(top / bottom - 1) < 1e-6:
        ax.set_ylim(bottom / 2, top * 2, auto=None)


def _draw_curve(ax: Axes, curve: Curve, look: Look) -> Any:
    """Draw one curve, and return its sample for the legend."""
    sampled = not np.isnan(curve.observed).all()
    look = look | {"markerfacecolor": "none"}
    marker, dashes = look.pop("marker"), look.pop("linestyle")
    dot = "_" if len(curve.queries) == 1 else ""  # a line of one point would not show
    line: dict[str, Any] = look | {"marker": dot, "markersize": 14, "linestyle": dashes}
    ax.plot(curve.queries, curve.errors, **line)
    if sampled:
        bars = None if np.isnan(curve.spread).all() else curve.spread
        ax.errorbar(curve.queries, curve.observed, bars, marker=marker, linestyle="none", **look)
    return Line2D([], [], marker=marker if sampled else "", linestyle=dashes, **look)


def _slope_note(curve: Curve) -> str:
    if curve.series.noise:  # noise levels a curve off, so it follows no power law
        return ""
    d = curve.series.d
    # The amplitude baselines know nothing of d, so they have one regime.
    method = METHODS.get(curve.series.method)
    regimes = [] if method and not method.state else [(2 * d, d * d), (10 * d * d, np.inf)]
    if len(set(curve.variants)) > 1:
        regimes = regimes[1:]
    slopes = [slope for bounds in regimes if (slope := curve.slope(*bounds)) is not None]
    if not slopes and (slope := curve.slope()) is not None:
        slopes = [slope]
    return ": slope " + " → ".join(map(_number, slopes)) if slopes else ""


def _statistic_name(statistic: str) -> str:
    return f"{statistic[-2:]} % quantile of" if statistic.startswith("quantile") else statistic


def _number(value: float) -> str:
    return f"{round(value, 2) + 0.0:.2f}".replace("-", "−")
