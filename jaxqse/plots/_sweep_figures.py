"""Whole figures of a sweep's rows, with as many panels as they need."""

from collections.abc import Callable
from typing import Any

from matplotlib.figure import Figure

from jaxqse.plots._curves import as_rows
from jaxqse.plots._figures import new_figure
from jaxqse.plots._sweep_axes import plot_errors, plot_queries
from jaxqse.sweeps._rows import Row

_MAX_CURVES = 7  # more would crowd a panel
_MAX_PANELS = 24
_COLUMNS = 3
_LEGEND_INCHES = 1.2  # below its panel, where it hides no curve
_ENTRY_INCHES = 0.19


def error_figure(rows: list[Row], statistic: str = "mean") -> Figure:
    """Error against queries: a panel for each task, split further where it would be crowded."""
    groups = []
    for task in _group(as_rows(rows), "task"):
        targets, methods = _group(task, "d", "rank", "amplitude"), _group(task, "method")
        noisy = _group(task, "d", "rank", "amplitude", "noise", "noise_strength")
        if len(methods) == 1 and len(noisy) <= _MAX_CURVES:
            groups.append(task)
        else:
            groups += targets if len(targets) <= _MAX_PANELS else methods
    return _figure(groups, lambda group, ax: plot_errors(group, ax, statistic=statistic))


def queries_figure(rows: list[Row], epsilon: float, statistic: str = "mean") -> Figure:
    """Queries against d: a panel for each task."""
    groups = _group(as_rows(rows), "task")
    return _figure(groups, lambda group, ax: plot_queries(group, epsilon, ax, statistic=statistic))


def _group(rows: list[Row], *names: str) -> list[list[Row]]:
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[name] for name in names), []).append(row)
    return list(groups.values())


def _figure(groups: list[list[Row]], draw: Callable[[list[Row], Any], Any]) -> Figure:
    columns = 2 if len(groups) == 4 else min(len(groups), _COLUMNS)
    lines = -(-len(groups) // columns)
    figure, _ = new_figure(columns)
    figure.clear()
    entries = max(len(_group(group, "method", "noise", "noise_strength")) for group in groups)
    legend_inches = max(_LEGEND_INCHES, _ENTRY_INCHES * (entries + 1))
    figure.set_figheight(lines * (figure.get_figheight() + legend_inches))
    for k, group in enumerate(groups):
        legend = draw(group, figure.add_subplot(lines, columns, k + 1)).get_legend()
        legend.set(loc="upper center", bbox_to_anchor=(0.5, -0.15), frame_on=False)
    return figure
