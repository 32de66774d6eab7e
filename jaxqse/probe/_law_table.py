"""The law of s as a table: ψ as one short polynomial on each cell of θ, and the cells' masses.

Every function takes `xp`, NumPy or jax.numpy. Concrete calls use the first, in float64 and with
nothing to compile; traced calls use the second.
"""

from functools import cache
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jax import lax
from numpy.polynomial import chebyshev, legendre

from jaxqse.probe._angle_grid import NODES, Panels

CELLS = 64  # to a panel, so that a cell spans less than one lobe
TERMS = 14
_GAUSS = [(float(x + 1) / 2, float(w) / 2) for x, w in zip(*legendre.leggauss(9), strict=True)]


class Table(NamedTuple):
    """Cell c is θ = start + width · (c + (1 + y)/2), −1 ≤ y ≤ 1."""

    start: Any
    width: Any
    polynomials: Any  # (TERMS, cells): ψ's coefficients in y, lowest first
    below: Any  # (cells + 1,): the mass below each edge
    above: Any  # the mass above; 1 − below would lose a small tail


def build(xp: ModuleType, grid: Panels, values: Any) -> tuple[Table, Any]:
    """The normalised table for ψ at the panels' nodes, and the mass that it had."""
    options = {} if xp is np else {"precision": "highest"}
    to_cells, to_powers = (matrix.astype(values.dtype) for matrix in _resampling())
    # Two products, not one: the second is ill-conditioned, and is harmless only on smooth data.
    on_cells = xp.matmul(values, to_cells, **options).reshape(-1, TERMS)
    polynomials = xp.matmul(to_powers, on_cells.T, **options)
    start, width = (xp.asarray(x, values.dtype) for x in (grid.start, grid.width / CELLS))
    table = Table(start, width, polynomials, None, None)
    masses = _mass(xp, table, xp.arange(polynomials.shape[1]), polynomials, -1.0, 1.0)
    total = masses.sum()
    below = xp.pad(xp.cumsum(masses), (1, 0))
    above = xp.pad(xp.cumsum(masses[::-1]), (1, 0))[::-1]
    return Table(start, width, polynomials / xp.sqrt(total), below / total, above / total), total


def tail(xp: ModuleType, table: Table, s: Any, upper: bool) -> Any:
    """Pr[infidelity > s] if `upper`, else Pr[infidelity ≤ s]."""
    inside = (s > 0) & (s < 1)
    cell, y, polynomial = _locate(xp, table, xp.where(inside, s, 0.5))
    if upper:
        mass = table.above[cell + 1] + _mass(xp, table, cell, polynomial, y, 1.0)
    else:
        mass = table.below[cell] + _mass(xp, table, cell, polynomial, -1.0, y)
    mass = xp.where(mass > 1, 1, mass)
    return xp.where(inside, mass, xp.where(xp.isnan(s), s, (s <= 0) == upper))


def interpolate(xp: ModuleType, table: Table, s: Any) -> Any:
    """ψ at 0 < s < 1, to a rounding error of its peak."""
    _, y, polynomial = _locate(xp, table, s)
    return _horner(polynomial, y)


def invert(xp: ModuleType, table: Table, below: Any, above: Any, halvings: int) -> Any:
    """The s with these masses below and above it, found from whichever is the smaller."""
    cells, upper = table.polynomials.shape[1], above < below
    from_below = xp.searchsorted(table.below, below, side="right") - 1
    from_above = cells - xp.searchsorted(table.above[::-1], above, side="right")
    cell = xp.clip(xp.where(upper, from_above, from_below), 0, cells - 1)
    # Masses count from the cell's nearer edge, and are negative from the upper one.
    edge = xp.where(upper, 1, -1).astype(below.dtype)
    target = xp.where(upper, table.above[cell + 1] - above, below - table.below[cell])
    polynomial = xp.take(table.polynomials, cell, axis=1)

    def excess(y: Any) -> Any:
        return _mass(xp, table, cell, polynomial, edge, y) - target

    def halve(_: Any, bracket: Any) -> Any:
        y, step = bracket
        return y - xp.where(excess(y) > 0, step, -step), step / 2

    bracket = (xp.zeros_like(target), xp.asarray(0.5, target.dtype))
    if xp is np:
        for _ in range(halvings):
            bracket = halve(_, bracket)
        y, step = bracket
    else:
        y, step = lax.stop_gradient(lax.fori_loop(0, halvings, halve, bracket))
    # One Newton step, kept in the bracket. Its derivative is the implicit function's.
    density = _density(xp, table, cell, polynomial, y)
    flat = density < np.sqrt(np.finfo(density.dtype).tiny)
    newton = xp.where(flat, 0, excess(y) / xp.where(flat, 1, density))
    fixed = newton if xp is np else lax.stop_gradient(newton)
    y = y - xp.clip(fixed, -2 * step, 2 * step) - (newton - fixed)
    return xp.sin(_angle(table, cell, y)) ** 2


def quadrature(xp: ModuleType, table: Table) -> tuple[Any, Any]:
    """Nodes s and their probabilities, in rising order: exact for any smooth function of θ."""
    cell = xp.arange(table.polynomials.shape[1])[:, None]
    x, w = np.asarray(_GAUSS, table.polynomials.dtype).T
    weights = 2 * w * _density(xp, table, cell, table.polynomials[..., None], 2 * x - 1)
    return (xp.sin(_angle(table, cell, 2 * x - 1)) ** 2).ravel(), weights.ravel()


@cache
def _resampling() -> tuple[np.ndarray, np.ndarray]:
    """From a panel's nodes to its cells' nodes, and from those to powers of y."""
    y = chebyshev.chebpts1(TERMS)
    x = (2 * np.arange(CELLS)[:, None] + 1 + y).ravel() / CELLS - 1
    basis = [chebyshev.chebvander(points, len(NODES) - 1).T for points in (NODES, x)]
    return np.linalg.solve(*basis), np.linalg.inv(np.vander(y, increasing=True))


def _locate(xp: ModuleType, table: Table, s: Any) -> tuple[Any, Any, Any]:
    """The cell of 0 < s < 1, its y and its polynomial. Past the table, those of the nearer end."""
    cells = table.polynomials.shape[1]
    position = (xp.arctan2(xp.sqrt(s), xp.sqrt(1 - s)) - table.start) / table.width
    position = xp.clip(position, 0, cells)
    cell = xp.minimum(position.astype(np.int32), cells - 1)
    return cell, 2 * (position - cell) - 1, xp.take(table.polynomials, cell, axis=1)


def _horner(polynomial: Any, y: Any) -> Any:
    psi = polynomial[-1]
    for k in range(TERMS - 2, -1, -1):
        psi = psi * y + polynomial[k]
    return psi


def _angle(table: Table, cell: Any, y: Any) -> Any:
    return table.start + table.width * (cell.astype(table.width.dtype) + (1 + y) / 2)


def _density(xp: ModuleType, table: Table, cell: Any, polynomial: Any, y: Any) -> Any:
    """The density in y: ψ² ds/dy."""
    return _horner(polynomial, y) ** 2 * abs(xp.sin(2 * _angle(table, cell, y))) * (table.width / 2)


def _mass(xp: ModuleType, table: Table, cell: Any, polynomial: Any, low: Any, high: Any) -> Any:
    """The integral of the density from y = low to high. A sum of squares keeps small ones true."""
    if xp is np:  # node by node, which stays in cache
        nodes = (
            w * _density(xp, table, cell, polynomial, low + x * (high - low)) for x, w in _GAUSS
        )
        return (high - low) * sum(nodes)
    x, w = np.asarray(_GAUSS, polynomial.dtype).T.reshape(2, -1, *[1] * cell.ndim)
    return (high - low) * (w * _density(xp, table, cell, polynomial, low + x * (high - low))).sum(0)
