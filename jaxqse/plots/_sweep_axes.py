"""The two plots of a sweep, each on one Matplotlib axes."""

import warnings
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxqse._core._checks import fraction
from jaxqse._core._errors import InputError
from jaxqse.baselines._registry import METHODS
from jaxqse.plots._curves import Curve, Series, as_rows, curves, fit_exponent
from jaxqse.plots._figures import log_axes, style
from jaxqse.plots._floors import shade_infidelities, shade_queries
from jaxqse.sweeps._rows import QUANTILES

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ACCESS = {
    "copies": r"$U|d\rangle$ only",
    "forward": "$U$",
    "forward+conjugate": "$U, U^*$",
    "forward+inverse": r"$U, U^\dagger$",
}
_REGIMES = r"slope for $2d \leq n \leq d^2$ → slope for $n \geq 10d^2$"
_QUANTITY = {"state": "infidelity", "amplitude": "amplitude error"}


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
    found = _one_task(results, statistic)
    ax = log_axes(ax)
    labels, title = _labels([curve.series for curve in found], ("d", "rank", "amplitude", "noise"))
    looks = _styles([curve.series for curve in found])
    handles = [_draw_curve(ax, curve, look) for curve, look in zip(found, looks, strict=True)]
    labels = [
        label + _variant_note(curve.variants) + _slope_note(curve)
        for label, curve in zip(labels, found, strict=True)
    ]
    _widen(ax)
    dims = {curve.series.d for curve in found}
    d, task = found[0].series.d, found[0].series.task
    if floor and len(dims) == 1 and (task, statistic) == ("state", "mean"):
        shade_infidelities(ax, d)
    low, high = ax.get_xlim()
    if len(dims) == 1 and low < (knee := d**2) < high:
        ax.axvline(knee, color="0.6", linewidth=0.8, zorder=1)
        ax.text(knee, 0.02, " $n = d^2$", transform=ax.get_xaxis_transform(), color="0.3")
    quantity = f"{_statistic_name(statistic)} {_QUANTITY[task]}"
    if any(curve.series.noise for curve in found):
        quantity += ", given a conclusive run"
    ax.set(xlabel="queries $n$", ylabel=quantity, title=title)
    key = _REGIMES if any("→" in label for label in labels) else None
    ax.legend(handles, labels, title=key, title_fontsize=8, fontsize=8, handlelength=3.5)
    return ax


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
    epsilon = fraction("epsilon", epsilon)
    found = _one_task(results, statistic)
    task = found[0].series.task
    target = epsilon**2 if task == "state" else epsilon
    lines = _crossings(_noiseless(found), target)
    ax = log_axes(ax)
    labels, title = _labels(list(lines), ("rank", "amplitude"))
    for points, label, look in zip(lines.values(), labels, _styles(list(lines)), strict=True):
        dims, queries, variants = zip(*sorted(points), strict=True)
        slope = fit_exponent(dims, queries)
        label += _variant_note(variants)
        label += "" if slope is None else f": slope {_number(slope)}"
        ax.plot(dims, queries, label=label, markerfacecolor="none", **look)
    ax.set_xscale("log", base=2)
    _widen(ax)
    if floor and task == "state":
        shade_queries(ax, epsilon, QUANTILES.get(statistic))
    goal = f"{_statistic_name(statistic)} {_QUANTITY[task]} ≤ {target:.3g}"
    ax.set(xlabel="dimension $d$", ylabel="queries $n$", title=f"{goal}, {title}".strip(", "))
    ax.legend(fontsize=8, handlelength=3.5)
    return ax


def _noiseless(found: list[Curve]) -> list[Curve]:
    """A noisy curve leaves out the inconclusive runs, so its queries are not the target's cost."""
    clean = [curve for curve in found if not curve.series.noise]
    reason = "their errors are given a conclusive run; `plan` counts the queries under noise"
    if not clean:
        raise InputError(f"all the rows are noisy: {reason}")
    if len(clean) < len(found):
        warnings.warn(f"left out the noisy rows: {reason}", stacklevel=3)
    return clean


def _crossings(found: list[Curve], target: float) -> dict[Series, list[tuple[int, float, str]]]:
    """The d, n and variant at which each method reaches the target, keyed by a series with no d."""
    lines: dict[Series, list[tuple[int, float, str]]] = {}
    missed = []
    # The default rank and a Haar-random amplitude change with d along one line.
    halves = all(curve.series.rank == curve.series.d // 2 for curve in found)
    for curve in found:
        series, n = curve.series, curve.queries_for(target)
        line = series._replace(
            d=0,
            rank=None if halves else series.rank,
            amplitude=None if curve.haar else series.amplitude,
        )
        if n is None:
            missed.append(f"{series.method} at d = {series.d}")
        else:
            variant = curve.variants[curve.queries <= n][-1]
            lines.setdefault(line, []).append((series.d, n, variant))
    advice = f"an error of {target:.3g}; sweep more queries, or change epsilon"
    if not lines:
        raise InputError(f"no curve crosses {advice}")
    if missed:
        warnings.warn(f"left out {', '.join(missed)}: not seen to cross {advice}", stacklevel=3)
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


def _draw_curve(ax: "Axes", curve: Curve, look: dict[str, Any]) -> Any:
    """Draw one curve, and return its sample for the legend."""
    from matplotlib.lines import Line2D

    sampled = not np.isnan(curve.observed).all()
    look = look | {"linewidth": 1.3, "markersize": 4.5, "markerfacecolor": "none"}
    marker, dashes = look.pop("marker"), look.pop("linestyle")
    dot = "_" if len(curve.queries) == 1 else ""  # a line of one point would not show
    line: dict[str, Any] = look | {"marker": dot, "markersize": 14, "linestyle": dashes}
    ax.plot(curve.queries, curve.errors, **line)
    if sampled:
        bars = None if np.isnan(curve.spread).all() else curve.spread
        ax.errorbar(curve.queries, curve.observed, bars, marker=marker, linestyle="none", **look)
    return Line2D([], [], marker=marker if sampled else "", linestyle=dashes, **look)


def _styles(series: Sequence[Series]) -> list[dict[str, Any]]:
    """A method keeps its look from plot to plot, unless it appears twice in one."""
    names = [one.method for one in series]
    if len(set(names)) == len(names) and set(names) <= set(METHODS):
        return [style(list(METHODS).index(name)) for name in names]
    return [style(k) for k in range(len(names))]


def _labels(series: Sequence[Series], fields: Sequence[str]) -> tuple[list[str], str]:
    """A label for each series from the fields that differ, and a title from those that do not."""

    def words(one: Series, names: list[str]) -> list[str]:
        return [text for name in names if (text := _setting(one, name))]

    varying = [name for name in fields if len({_setting(one, name) for one in series}) > 1]
    labels = []
    for one in series:
        access = _ACCESS.get(one.access, one.access.replace("$", r"\$"))
        method = one.method.replace("$", r"\$")
        labels.append(", ".join([f"{method} ({access})", *words(one, varying)]))
    return labels, ", ".join(words(series[0], [name for name in fields if name not in varying]))


def _setting(one: Series, name: str) -> str | None:
    if (value := getattr(one, name)) is None:
        return None
    if name == "noise":
        channel = value.replace("$", r"\$")
        return channel if one.noise_strength is None else f"{channel} {one.noise_strength:g}"
    return f"{'$d$' if name == 'd' else name} = {value:{'.4g' if name == 'amplitude' else ''}}"


def _variant_note(variants: Iterable[str]) -> str:
    names = [variant for variant in dict.fromkeys(variants) if variant]
    return ", " + " then ".join(names).replace("$", r"\$") if names else ""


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
