"""Whole figures of a sweep's rows: as many panels as they need, over one legend."""

from typing import Any

from matplotlib import rcParams
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.legend import Legend
from matplotlib.patches import Patch
from matplotlib.text import Text

from jaxqse._core._errors import InputError
from jaxqse.plots._curves import as_rows
from jaxqse.plots._figures import PANEL_INCHES, Settings, chosen, styled
from jaxqse.plots._panels import (
    LABEL,
    LOOK,
    Panel,
    draw_panels,
    error_panel,
    has_floor,
    plain_name,
    queries_panel,
)
from jaxqse.sweeps._file import Row

Size = tuple[float, float]  # inches

_MAX_CURVES = 7  # more would crowd a panel
_MAX_PANELS = 24  # past this, a panel for each method is easier to read
_COLUMNS = 3  # of panels, which then fill a wide screen
_LEAST_POINTS = 5  # of the legend's type, which shrinks until it fits the width
_LEAST_PANEL = 10, 9  # its width and height, with labels, in units of the font's size
_FOR_TEX = str.maketrans({"−": "$-$", "≤": r"$\leq$", "→": r"$\to$", "%": r"\%"})


def sweep_figure(
    results: Any,
    epsilon: float | None = None,
    statistic: str = "mean",
    size: Size | None = None,
    style: Settings | None = None,
) -> Figure:
    """For each task, error against queries, or with `epsilon` the queries for it against d."""
    tasks = _group(as_rows(results), "task")
    if epsilon is None:
        panels = [error_panel(rows, statistic) for task in tasks for rows in _uncrowded(task)]
    else:
        panels = [queries_panel(task, epsilon, statistic) for task in tasks]
    with styled(style):
        return _figure(panels, size)


def _uncrowded(task: list[Row]) -> list[list[Row]]:
    """The rows of one task, split further where one panel would be crowded."""
    targets, methods = _group(task, "d", "rank", "amplitude"), _group(task, "method")
    noisy = _group(task, "d", "rank", "amplitude", "noise", "noise_strength")
    if len(methods) == 1 and len(noisy) <= _MAX_CURVES:
        return [task]
    return targets if len(targets) <= _MAX_PANELS else methods


def _group(rows: list[Row], *names: str) -> list[list[Row]]:
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[name] for name in names), []).append(row)
    return list(groups.values())


def _figure(panels: list[Panel], size: Size | None) -> Figure:
    size = size or chosen("figure.figsize")
    lines, columns = _layout(len(panels), size)
    width, height = size or (columns * PANEL_INCHES[0], lines * PANEL_INCHES[1])
    figure = Figure(figsize=(width, height), layout="constrained")
    axes = [figure.add_subplot(lines, columns, k + 1) for k in range(len(panels))]
    entries: dict[str, Any] = {}
    for label, slope, sample in draw_panels(panels, axes, plain_name):
        label += slope if len(panels) == 1 else ""  # a slope belongs to one panel
        if label not in entries or sample.get_marker():
            entries[label] = sample
    if any(map(has_floor, axes)):
        entries[LABEL] = Patch(**LOOK)
    for text in figure.findobj(Text):
        text.set_text(_printable(text.get_text()))

    legend = _legend(figure, entries, panels[0].key if len(panels) == 1 else None)
    below = legend.get_window_extent().height / figure.dpi
    across, down = (ems * rcParams["font.size"] / 72 for ems in _LEAST_PANEL)
    if size is None:
        figure.set_figheight(height + below)
    elif width < columns * across or height - below < lines * down:
        raise _too_small(figure)
    return figure


def _layout(count: int, size: Size | None) -> tuple[int, int]:
    """The lines and columns of panels. In a given size, those that leave a panel the most room."""
    if size is None:
        columns = 2 if count == 4 else min(count, _COLUMNS)
        return -(-count // columns), columns
    return max(
        ((-(-count // columns), columns) for columns in range(1, count + 1)),
        key=lambda grid: min(
            size[0] / grid[1] / PANEL_INCHES[0], size[1] / grid[0] / PANEL_INCHES[1]
        ),
    )


def _legend(figure: Figure, entries: dict[str, Any], key: str | None) -> Legend:
    """One legend below the panels, where it hides nothing, in as many columns as fit."""
    columns = min(len(entries), 6)
    points = FontProperties(size=rcParams["legend.fontsize"]).get_size_in_points()
    while True:
        legend = figure.legend(
            list(entries.values()), list(map(_printable, entries)), loc="outside lower center",
            ncols=columns, frameon=False, fontsize=points, title_fontsize=points,
            title=key and _printable(key),
        )  # fmt: skip
        if legend.get_window_extent().width <= 0.98 * figure.bbox.width:
            return legend
        legend.remove()
        if columns > 1:
            columns -= 1
        elif (points := points - 0.5) < _LEAST_POINTS:
            raise _too_small(figure)


def _printable(text: str) -> str:
    return text.translate(_FOR_TEX) if rcParams["text.usetex"] else text


def _too_small(figure: Figure) -> InputError:
    width, height = figure.get_size_inches()
    return InputError(
        f"{width:g} × {height:g} inches is too small for the panels and their legend; give a "
        "larger size, fewer methods, or a style with a smaller font.size"
    )
