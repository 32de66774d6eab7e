"""The two kinds of panel in a sweep's figure: their curves, their floor, and their labels.

The *floor* is the region that no protocol with forward queries alone can enter.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.lines import Line2D

from jaxqse._core._checks import MAX_DIMENSION, fraction
from jaxqse._core._errors import InputError
from jaxqse.baselines._registry import METHODS
from jaxqse.bounds._confidence import query_floor, query_floor_for_mean
from jaxqse.bounds._floor import proven_floor
from jaxqse.plots._curves import ALL_DIMENSIONS, Curve, Series, curves, fit_exponent
from jaxqse.plots._figures import log_axes, style, styled
from jaxqse.sweeps._file import QUANTILES, Row

_REGIMES = r"slope for $2d \leq n \leq d^2$ → slope for $n \geq 10d^2$"
_QUANTITY = {"state": "infidelity", "amplitude": "amplitude error"}

Look = dict[str, Any]

LABEL = "no protocol with $U$ alone"
_MOST_QUERIES = 10**17  # the closed form counts in int64
LOOK: dict[str, Any] = {"facecolor": ("0.5", 0.18), "edgecolor": "0.45", "linewidth": 0.8}

_ACCESS = {
    "copies": r"$U|d\rangle$ only",
    "forward": "$U$",
    "forward+conjugate": "$U, U^*$",
    "forward+inverse": r"$U, U^\dagger$",
}
_SETTINGS = ("d", "rank", "amplitude", "noise")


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
            _shade_infidelities(ax, d)
        low, high = ax.get_xlim()
        if one_d and low < d**2 < high:
            _mark_crossover(ax, d**2)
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
            _shade_queries(ax, epsilon, QUANTILES.get(statistic))
        ax.set(xlabel="dimension $d$", ylabel="queries $n$", title=f"{goal}, {title}".strip(", "))
        return samples

    fits = [fit_exponent(*line) for line in lines]
    slopes = ["" if slope is None else f": slope {_number(slope)}" for slope in fits]
    return Panel(list(crossings), slopes, None, draw)


def draw_panels(
    panels: list[Panel], axes: list[Axes], method_name: Callable[[Series], str]
) -> list[tuple[str, str, Line2D]]:
    """Draw each panel on its axes, within `styled`. Gives every curve's label, slope and sample."""
    titles, labels, looks = _naming([panel.series for panel in panels], method_name)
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
        for label, slope, sample in draw_panels([panel], [ax], _short_name):
            sample.set_label(label + slope)
            samples.append(sample)
        if has_floor(ax):
            x = 0.03 if floor_side == "left" else 0.97
            text = ax.text(x, 0.03, LABEL, transform=ax.transAxes, ha=floor_side, size="small")
            text.set(color="0.3", bbox={"color": "0.91", "pad": 1})  # hides the line at n = d²
        ax.legend(handles=samples, title=panel.key, title_fontsize="small")
    return ax


def _mark_crossover(ax: Axes, n: int) -> None:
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


def _shade_infidelities(ax: Axes, d: int) -> None:
    """Shade the mean infidelities below the floor, across the queries that the axes show."""
    queries = _across(ax, 1, _MOST_QUERIES, points=60)
    _shade(ax, queries, [proven_floor(d, n) for n in queries])


def _shade_queries(ax: Axes, epsilon: float, confidence: float | None) -> None:
    """Shade the queries too few for a trace distance ε, with a confidence or in mean square."""
    dims = _across(ax, 2, MAX_DIMENSION, points=16)
    if confidence is None:
        floors = [query_floor_for_mean(d, epsilon**2) for d in dims]
    else:
        floors = [query_floor(d, epsilon, confidence) for d in dims]
    _shade(ax, dims, [max(floor, 0.5) for floor in floors])


def has_floor(ax: Axes) -> bool:
    """Whether a region of these axes is shaded."""
    return any(region.get_gid() == "floor" for region in ax.collections)


def _across(ax: Axes, least: int, most: int, points: int) -> list[int]:
    """Whole numbers from one end of the x axis to the other."""
    low, high = np.clip(sorted(ax.get_xlim()), least, most)
    return sorted({round(x) for x in np.geomspace(np.floor(low), np.ceil(high), points).tolist()})


def _shade(ax: Axes, x: list[int], y: list[float]) -> None:
    edge = np.column_stack([x, y])
    # The region's other three sides lie outside the axes, so only the floor itself is outlined.
    far_below = min(y) * 1e-30
    outline = np.vstack([edge, [[x[-1], far_below], [x[0], far_below]]])
    region = PolyCollection([outline], zorder=0.9, gid="floor", **LOOK)
    ax.add_collection(region, autolim=False)
    ax.update_datalim(edge, updatex=False)
    ax.autoscale_view(scalex=False)


class Naming(NamedTuple):
    """A title for each panel, a label for each series, and a look for each label."""

    titles: list[str]
    labels: dict[Series, str]
    looks: dict[str, dict[str, Any]]


def _naming(panels: Sequence[Sequence[Series]], method_name: Callable[[Series], str]) -> Naming:
    """Labels hold the settings that differ within some panel, and titles hold the rest."""

    def words(one: Series, names: Sequence[str]) -> list[str]:
        texts = (method_name(one) if name == "method" else _setting(one, name) for name in names)
        return [text for text in texts if text]

    def varies(name: str) -> bool:
        return any(len({tuple(words(one, [name])) for one in panel}) > 1 for panel in panels)

    series = [one for panel in panels for one in panel]
    varying = [name for name in _SETTINGS if varies(name)]
    a_panel_each = varying and not varies("method") and len({one.method for one in series}) > 1
    varying = varying if a_panel_each else ["method", *varying]
    fixed = [name for name in ("method", *_SETTINGS) if name not in varying]
    labels = {one: ", ".join(words(one, varying)) or "no noise" for one in series}
    # A method keeps its look from figure to figure, unless it appears twice in one.
    methods = {label: one.method for one, label in labels.items()}
    own = len(set(methods.values())) == len(methods) and set(methods.values()) <= set(METHODS)
    looks = {
        label: style(list(METHODS).index(method) if own else k)
        for k, (label, method) in enumerate(methods.items())
    }
    return Naming([", ".join(words(panel[0], fixed)) for panel in panels], labels, looks)


def _short_name(one: Series) -> str:
    """A method's name in code, and the queries that it makes."""
    return f"{_escaped(one.method)} ({_ACCESS.get(one.access, _escaped(one.access))})"


def plain_name(one: Series) -> str:
    """What a method is, in words that need no manual. Its name follows if they lack it."""
    if one.method not in METHODS:
        return _short_name(one)
    label = METHODS[one.method].label
    label = label.replace("U†", r"$U^\dagger$").replace("U*", "$U^*$").replace(" U", " $U$")
    return label if one.method in label else f"{label} ({one.method})"


def _setting(one: Series, name: str) -> str | None:
    if (value := getattr(one, name)) is None or (name == "d" and value == ALL_DIMENSIONS):
        return None
    if name == "noise":
        channel = _escaped(value)
        return channel if one.noise_strength is None else f"{channel} {one.noise_strength:g}"
    return f"{'$d$' if name == 'd' else name} = {value:{'.4g' if name == 'amplitude' else ''}}"


def _escaped(text: str) -> str:
    return text.replace("$", r"\$")
