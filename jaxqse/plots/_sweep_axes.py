"""The two plots of a sweep, each on one Matplotlib axes."""

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxqse._core._checks import fraction
from jaxqse._core._errors import InputError
from jaxqse.baselines._registry import METHODS
from jaxqse.plots._curves import ALL_DIMENSIONS, Curve, Series, as_rows, curves, fit_exponent
from jaxqse.plots._figures import log_axes
from jaxqse.plots._floors import LABEL, has_floor, shade_infidelities, shade_queries
from jaxqse.plots._labels import naming, short_name
from jaxqse.plots._styles import styled, wants_grid
from jaxqse.sweeps._rows import QUANTILES

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REGIMES = r"slope for $2d \leq n \leq d^2$ → slope for $n \geq 10d^2$"
_QUANTITY = {"state": "infidelity", "amplitude": "amplitude error"}

Look = dict[str, Any]


class Panel(NamedTuple):
    """One plot's curves. `draw(ax, looks, title)` returns each one's sample for a legend."""

    series: list[Series]
    slopes: list[str]  # to follow each curve's label
    key: str | None  # how to read the slopes
    draw: Callable[["Axes", list[Look], str], list[Any]]


def plot_errors(
    results: Any, ax: "Axes | None" = None, *, statistic: str = "mean", floor: bool = True
) -> "Axes":
    """Draw error against the budget of queries, on log axes.

    Lines join exact means; markers are observed, with one standard error. The legend gives the
    slope of each line, fitted for 2d ≤ n ≤ d² and for n ≥ 10d² where the grid reaches them.

    Args:
        results: What `sweep` or `read_sweep` returns, a sweep file or a pandas table, of one task.
        ax: The Matplotlib axes to draw on. By default, those of a new figure.
        statistic: "mean", "median", "quantile_90", "quantile_95" or "quantile_99".
        floor: Whether to shade the errors that no forward protocol can reach. That applies only
            to the mean infidelity of states at one d.

    Returns:
        The axes.

    >>> result = qse.sweep(2, [100, 1000, 10000], ["analytic", "copies"], shots=0)
    >>> ax = qse.plot_errors(result)
    >>> [text.get_text().split(": ")[1] for text in ax.get_legend().get_texts()]
    ['slope −1.98', 'slope −1.00']
    """
    return _alone(error_panel(results, statistic, floor), ax, floor_side="left")


def plot_queries(
    results: Any,
    epsilon: float,
    ax: "Axes | None" = None,
    *,
    statistic: str = "mean",
    floor: bool = True,
) -> "Axes":
    """Draw the queries needed for an error of `epsilon` against d.

    The queries are interpolated between grid points, and the legend gives each fitted slope. A
    warning names each curve that is left out: one that does not cross the target, or a noisy one.

    Args:
        results: As for `plot_errors`.
        epsilon: The target. For states it is a trace distance, so the infidelity is `epsilon`².
        ax: The Matplotlib axes to draw on. By default, those of a new figure.
        statistic: The statistic of the error that must meet the target, as for `plot_errors`.
        floor: Whether to shade the queries with which no forward protocol can meet the target.
            That applies only to states.

    Returns:
        The axes.

    >>> result = qse.sweep([64, 256], [10**k for k in range(3, 10)], shots=0)
    >>> qse.plot_queries(result, 0.001).get_legend().get_texts()[0].get_text()
    'analytic ($U$): slope 1.50'
    """
    return _alone(queries_panel(results, epsilon, statistic, floor), ax, floor_side="right")


def error_panel(results: Any, statistic: str, floor: bool = True) -> Panel:
    """Error against queries, for the rows of one task."""
    found = _one_task(results, statistic)
    d, task = found[0].series.d, found[0].series.task
    one_d = all(curve.series.d == d for curve in found)
    quantity = f"{_statistic_name(statistic)} {_QUANTITY[task]}"
    if any(curve.series.noise for curve in found):
        quantity += ", given a conclusive run"

    def draw(ax: "Axes", looks: list[Look], title: str) -> list[Any]:
        log_axes(ax, wants_grid())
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


def queries_panel(results: Any, epsilon: float, statistic: str, floor: bool = True) -> Panel:
    """Queries against d, for the rows of one task."""
    epsilon = fraction("epsilon", epsilon)
    found = _one_task(results, statistic)
    task = found[0].series.task
    target = epsilon**2 if task == "state" else epsilon
    crossings = _crossings(_noiseless(found), target)
    lines = [np.transpose(sorted(points)) for points in crossings.values()]
    goal = f"{_statistic_name(statistic)} {_QUANTITY[task]} ≤ {target:.3g}"

    def draw(ax: "Axes", looks: list[Look], title: str) -> list[Any]:
        log_axes(ax, wants_grid())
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


def _alone(panel: Panel, ax: "Axes | None", floor_side: str) -> "Axes":
    """Draw a panel with a legend of its own."""
    with styled():
        ax = log_axes(ax, wants_grid())
        (title,), labels, looks = naming([panel.series], short_name)
        own = [labels[one] for one in panel.series]
        samples = panel.draw(ax, [looks[label] for label in own], title)
        if has_floor(ax):
            x = 0.03 if floor_side == "left" else 0.97
            label = ax.text(x, 0.03, LABEL, transform=ax.transAxes, ha=floor_side, size="small")
            label.set(color="0.3", bbox={"color": "0.91", "pad": 1})  # hides the line at n = d²
        texts = [label + slope for label, slope in zip(own, panel.slopes, strict=True)]
        for sample, text in zip(samples, texts, strict=True):
            sample.set_label(text)
        ax.legend(samples, texts, title=panel.key, title_fontsize="small")
    return ax


def _mark_knee(ax: "Axes", n: int) -> None:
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


def _one_task(results: Any, statistic: str) -> list[Curve]:
    found = curves(as_rows(results), statistic)
    if len({curve.series.task for curve in found}) > 1:
        raise InputError("results mix the state and amplitude tasks; plot the rows of one")
    return found


def _widen(ax: "Axes") -> None:
    """Make room around a single value, which Matplotlib can give a log axis of no width."""
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    if abs(right / left - 1) < 1e-6:
        ax.set_xlim(left / 2, right * 2, auto=None)
    if abs(top / bottom - 1) < 1e-6:
        ax.set_ylim(bottom / 2, top * 2, auto=None)


def _draw_curve(ax: "Axes", curve: Curve, look: Look) -> Any:
    """Draw one curve, and return its sample for the legend."""
    from matplotlib.lines import Line2D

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
