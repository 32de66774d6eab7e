"""The region of a plot that no protocol with forward queries alone can enter."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from jaxqse._core._checks import MAX_DIMENSION
from jaxqse.bounds._confidence import query_floor, query_floor_for_mean
from jaxqse.bounds._floor import proven_floor

LABEL = "no protocol with $U$ alone"
_MOST_QUERIES = 10**17  # the closed form counts in int64
LOOK: dict[str, Any] = {"facecolor": ("0.5", 0.18), "edgecolor": "0.45", "linewidth": 0.8}


def shade_infidelities(ax: Axes, d: int) -> None:
    """Shade the mean infidelities below the floor, across the queries that the axes show."""
    queries = _across(ax, 1, _MOST_QUERIES, points=60)
    _shade(ax, queries, [proven_floor(d, n) for n in queries])


def shade_queries(ax: Axes, epsilon: float, confidence: float | None) -> None:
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
