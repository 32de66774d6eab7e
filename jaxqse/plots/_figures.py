"""What every figure shares: its settings, its colours and its axes.

The colours survive grey print and colour blindness. Our settings give way to the user's own.
"""

import logging
from contextlib import AbstractContextManager
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

from matplotlib import rc_context, rc_params_from_file, rcParams, rcParamsDefault
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxqse._core._errors import InputError

PANEL_INCHES = 5.4, 4.2

# Okabe and Ito's palette, then three of Tol's. The lengths are coprime, so looks do not repeat.
_COLOURS = (
    "#0072B2", "#D55E00", "#000000", "#009E73", "#CC79A7", "#E69F00", "#56B4E9",
    "#882255", "#999933", "#332288",
)  # fmt: skip
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)), (0, (1, 3)))
_MARKERS = "os^DvPX*<"

Settings = dict[Any, Any]

_OURS: Settings = {
    "axes.grid": True,
    "legend.fontsize": "small",
    "legend.handlelength": 3.5,
    "lines.linewidth": 1.3,
    "lines.markersize": 4.5,
    "savefig.dpi": 150,
}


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


def styled(style: Settings | None = None) -> AbstractContextManager[Any]:
    """Draw with a style's settings, then those of the user's session, then ours."""
    ours = {name: value for name, value in _OURS.items() if chosen(name) is None}
    return rc_context(ours | (style or {}))


def chosen(name: Any) -> Any:
    """A setting's value, or None if it is still Matplotlib's default."""
    return None if rcParams[name] == rcParamsDefault[name] else rcParams[name]


def read_style(name: str) -> Settings:
    """The settings in a .mplstyle file, or those of one of Matplotlib's own styles."""
    from matplotlib.style import library

    if name in library and not Path(name).exists():
        return dict(library[name])
    # Matplotlib only logs a line that it cannot read, and would draw without it.
    complaints, logger = BufferingHandler(capacity=10**6), logging.getLogger("matplotlib")
    complaints.setLevel(logging.WARNING)
    logger.addHandler(complaints)
    try:
        style: Settings = rc_params_from_file(Path(name), use_default_template=False)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read the style {name}: {reason}") from None
    finally:
        logger.removeHandler(complaints)
    if complaints.buffer:
        reason = complaints.buffer[0].getMessage().strip().splitlines()[0]
        raise InputError(f"cannot read the style {name}: {reason}")
    return {key: style[key] for key in style if key != "backend"}
