"""Integrating and inverting a density that is given cell by cell, each cell being 0 ≤ y ≤ 1.

The work is elementwise and has no branch, so XLA fuses it.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import groupby
from typing import Any

import numpy as np
import scipy  # its parts load on first use
from numpy.polynomial.legendre import leggauss

from jaxqse._core import _anp as anp
from jaxqse._core._arithmetic import horner

Density = Callable[[Any], Any]

_SHORT_RULE = 16  # NumPy's rules need no further import, but take cubic time
_UNROLLED = 3  # halvings of one order; more than these compile faster as a loop


@cache
def gauss_rule(order: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights of Gauss and Legendre's rule on [0, 1]."""
    rule = leggauss if order <= _SHORT_RULE else scipy.special.roots_legendre
    nodes, weights = rule(order)
    return (nodes + 1) / 2, weights / 2


def integral(density: Density, low: Any, length: Any, order: int) -> Any:
    """The integral from low to low + length. A sum of positive terms keeps a small one true."""
    rule = zip(*(x.tolist() for x in gauss_rule(order)), strict=True)
    return length * sum(weight * density(low + node * length) for node, weight in rule)


def locate_mass(edges_below: Any, edges_above: Any, below: Any, above: Any) -> tuple[Any, Any, Any]:
    """The cell of the point with these masses below and above it, found from the smaller one.

    Also whether that is the mass above, and how much of it lies within the cell.
    """
    edges, upper = len(edges_below), above < below
    # Two rising runs in one array: the masses below, and then minus the masses above.
    runs, goal = anp.concatenate([edges_below, -edges_above]), anp.where(upper, -above, below)
    index = _search(runs, goal, anp.where(upper, edges, 0).astype(np.int32), edges - 1)
    mass = anp.where(upper, -1, 1).astype(goal.dtype) * (goal - anp.take(runs, index + upper))
    return anp.where(upper, index - edges, index), upper, mass


def solve_in_cell(density: Density, upper: Any, mass: Any, orders: Sequence[int]) -> Any:
    """The y that has `mass` between it and the cell's upper edge if `upper`, else its lower.

    We halve the cell once for each of `orders`, weighing the nearer half by the Gauss rule of that
    order. Newton's method finishes, and is kept in the last part as the density may vanish there.
    """
    edge = upper.astype(mass.dtype)
    sign = 1 - 2 * edge

    def inward(distance: Any) -> Any:
        return density(edge + sign * distance)

    def halve(order: int, state: Any, _: Any) -> Any:
        low, length, mass = state
        half = integral(inward, low, length / 2, order)
        beyond = half < mass
        return low + beyond * (length / 2), length / 2, mass - beyond * half

    state = (anp.zeros_like(mass), mass.dtype.type(1), mass)
    for order, group in groupby(orders):
        state = anp.fold(partial(halve, order), state, np.array(list(group)), _UNROLLED)
    low, length, mass = state
    part, tiny = length / 2, np.finfo(mass.dtype).tiny
    for _ in range(2):
        excess = integral(inward, low, part, 2) - mass
        slope = anp.maximum(inward(low + part), abs(excess) / length + tiny)
        part = anp.clip(part - excess / slope, part / 64, length)
    return edge + sign * (low + part)


@cache
def to_cumulative(order: int) -> np.ndarray:
    """From a density at a cell's Gauss nodes to the mass below y, in powers of 2y − 1."""
    powers = np.linalg.inv(np.vander(2 * gauss_rule(order)[0] - 1, increasing=True))
    return np.polynomial.polynomial.polyint(powers, lbnd=-1, scl=0.5)


def draw_in_cells(edges_above: Any, cumulative: Any, above: Any, halvings: int) -> tuple[Any, Any]:
    """The cell and the y that have the mass `above` above them, which must be in (0, 1].

    Column c of `cumulative` is the mass in cell c below y, as `to_cumulative` gives it. This is
    several times quicker than `solve_in_cell`. Its error is a few millionths of the cell's mass,
    which is nothing to a draw, but would be all of a quantile far into the lower tail.
    """
    cell = _search(-edges_above, -above, anp.zeros_like(above, np.int32), len(edges_above) - 1)
    excess = [anp.take(row, cell) for row in cumulative]
    excess[0] = excess[0] - (anp.take(edges_above, cell) - above)
    x, reach = anp.zeros_like(above), 1.0
    for _ in range(halvings):
        reach /= 2
        x = anp.where(horner(excess, x) < 0, x + reach, x - reach)
    # Newton's method finishes, and is kept in the last part as the density may vanish there.
    density = [k * excess[k] for k in range(1, len(excess))]
    low, high, tiny = x - reach, x + reach, np.finfo(above.dtype).tiny
    for _ in range(2):
        value = horner(excess, x)
        x = anp.clip(
            x - value / anp.maximum(horner(density, x), abs(value) / reach + tiny), low, high
        )
    return cell, (x + 1) / 2


def _search(rising: Any, goal: Any, first: Any, cells: int) -> Any:
    """The last of `cells` indices, from `first` on, whose entry is at most the goal."""
    if isinstance(first, np.ndarray) and not first.any():
        return np.searchsorted(rising[1:cells], goal, side="right")
    sizes = -(-cells // 2 ** np.arange((cells - 1).bit_length()))  # cells still in question

    def narrow(index: Any, stride: Any) -> Any:
        return anp.where(anp.take(rising, index + stride) <= goal, index + stride, index)

    return anp.fold(narrow, first, (sizes // 2).astype(np.int32))
