"""Matplotlib's settings for a sweep's figure: ours, under any that the user chose."""

import logging
from contextlib import AbstractContextManager
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

from matplotlib import rc_context, rc_params_from_file, rcParams, rcParamsDefault

from jaxqse._core._errors import InputError

Settings = dict[Any, Any]

_OURS: Settings = {
    "axes.grid": True,
    "legend.fontsize": "small",
    "legend.handlelength": 3.5,
    "lines.linewidth": 1.3,
    "lines.markersize": 4.5,
    "savefig.dpi": 150,
}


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
