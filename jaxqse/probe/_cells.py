"""Integrating and inverting a density that is given cell by cell, each cell being 0 ≤ y ≤ 1.

`xp` is NumPy or jax.numpy. The work is elementwise and has no branch, so XLA fuses it.
"""

from collections.abc import Callable, Sequence
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np
from scipy.special import roots_legendre

Density = Callable[[Any], Any]


@cache
def gauss_rule(order: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights of Gauss and Legendre's rule on [0, 1]."""
    nodes, weights = roots_legendre(order)
    return (nodes + 1) / 2, weights / 2


def horner(coefficients: Any, y: Any) -> Any:
    """The polynomial with these coefficients, lowest first."""
    value = coefficients[-1]
    for k in range(len(coefficients) - 2, -1, -1):
        value = value * y + coefficients[k]
    return value


def integral(density: Density, low: Any, length: Any, order: int) -> Any:
    """The integral from low to low + length. A sum of positive terms keeps a small one true."""
    rule = zip(*(x.tolist() for x in gauss_rule(order)), strict=True)
    return length * sum(weight * density(low + node * length) for node, weight in rule)


def locate_mass(
    xp: ModuleType, edges_below: Any, edges_above: Any, below: Any, above: Any
) -> tuple[Any, Any, Any]:
    """The cell of the point with these masses below and above it, found from the smaller one.

    Also whether that is the mass above, and how much of it lies within the cell.
    """
    edges, upper = len(edges_below), above < below
    # Two rising runs in one array: the masses below, and then minus the masses above.
    runs, goal = xp.concatenate([edges_below, -edges_above]), xp.where(upper, -above, below)
    index, size = xp.where(upper, edges, 0).astype(np.int32), edges - 1
    while size > 1:
        half = size // 2
        index = xp.where(pick(runs, index + half) <= goal, index + half, index)
        size -= half
    mass = abs(goal - pick(runs, index + upper))
    return xp.where(upper, index - edges, index), upper, mass


def solve_in_cell(
    xp: ModuleType, density: Density, upper: Any, mass: Any, orders: Sequence[int]
) -> Any:
    """The y that has `mass` between it and the cell's upper edge if `upper`, else its lower.

    We halve the cell once for each of `orders`, weighing the nearer half by the Gauss rule of that
    order. Newton's method finishes, and is kept in the last part as the density may vanish there.
    """
    edge = upper.astype(mass.dtype)
    sign = 1 - 2 * edge

    def inward(distance: Any) -> Any:
        return density(edge + sign * distance)

    low, length = xp.zeros_like(mass), 1.0
    for order in orders:
        length /= 2
        half = integral(inward, low, length, order)
        beyond = half < mass
        low, mass = xp.where(beyond, low + length, low), xp.where(beyond, mass - half, mass)
    part, tiny = length / 2, np.finfo(mass.dtype).tiny
    for _ in range(2):
        excess = integral(inward, low, part, 2) - mass
        part = xp.clip(part - excess / (inward(low + part) + tiny), part / 64, length)
    return edge + sign * (low + part)


def pick(values: Any, index: Any) -> Any:
    """values[index], for indices that are known to be in range."""
    if isinstance(values, np.ndarray):
        return values.take(index)
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
