"""What every figure shares: colours that survive grey print and colour blindness, and saving."""

from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxqse._core._atomic import atomic_write
from jaxqse.plots._styles import Settings, chosen, styled

PANEL_INCHES = 5.4, 4.2

# Okabe and Ito's palette, then three of Tol's. The lengths are coprime, so looks do not repeat.
_COLOURS = (
    "#0072B2", "#D55E00", "#000000", "#009E73", "#CC79A7", "#E69F00", "#56B4E9",
    "#882255", "#999933", "#332288",
)  # fmt: skip
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)), (0, (1, 3)))
_MARKERS = "os^DvPX*<"


def style(series: int) -> dict[str, Any]:
    """The `color`, `linestyle` and `marker` of the series with this index."""
    cycle = chosen("axes.prop_cycle")
    colours = (cycle and cycle.by_key().get("color")) or _COLOURS
    choices = {"color": colours, "linestyle": _DASHES, "marker": _MARKERS}
    return {name: values[series % len(values)] for name, values in choices.items()}


def new_figure(panels: int = 1) -> tuple[Figure, list[Any]]:
    """A figure with a row of axes. It bypasses pyplot, so it needs no display."""
    width, height = PANEL_INCHES
    figure = Figure(figsize=(width * panels, height), layout="constrained")
    return figure, list(figure.subplots(1, panels, squeeze=False)[0])


def log_axes(ax: Axes, grid: bool = True) -> Axes:
    """These axes, with log scales and a grid."""
    ax.set(xscale="log", yscale="log")
    if grid:
        ax.grid(color=chosen("grid.color") or "0.92", linewidth=chosen("grid.linewidth") or 0.6)
    ax.set_axisbelow(True)
    return ax


def save_figure(figure: Figure, path: Path, settings: Settings | None = None) -> None:
    """Write a figure atomically, in the style that it was made in and the format of its name."""
    with styled(settings), atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())
