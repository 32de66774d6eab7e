"""The law of s as a table: one short polynomial on each cell of θ, and the cells' masses."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import chebyshev

from jaxqse._core import _anp as anp
from jaxqse._core._arithmetic import cos_and_sinc, horner
from jaxqse.law._cells import (
    Density,
    draw_in_cells,
    gauss_rule,
    integral,
    locate_mass,
    solve_in_cell,
    to_cumulative,
)
from jaxqse.law.table._angle_grid import NODES, Samples

CELLS = 64  # to a panel, so that a cell spans less than one lobe
TERMS = 14
_ORDER = 9  # Gauss nodes that integrate a cell to rounding
_HALVINGS = 6  # of a cell, before Newton's method finds a draw
HOST_BLOCK = 2**13  # cells or points taken at once by NumPy, which keeps them in cache
# The Gauss order for each halving of a cell. A shorter part needs fewer nodes.
FOR_QUANTILES = (9,) * 6 + (4,) * 28
FOR_DRAWS = (6, 4, 3, 2, 2, 2)


class Table(eqx.Module):
    """Cell c is θ = start + width · (c + y), 0 ≤ y ≤ 1, with s = sin²θ.

    The density of s is |polynomial|^power. A clean probe's is a square, and tabulating its root ψ
    keeps twice the digits in a tail.
    """

    start: Any
    width: Any
    polynomials: Any  # (TERMS, cells): coefficients in 2y − 1, lowest first
    below: Any  # (cells + 1,): the mass below each edge
    above: Any  # the mass above; 1 − below would lose a small tail
    power: int = eqx.field(static=True, default=2)


def build(samples: Samples) -> tuple[Table, Any]:
    """The normalised table of these samples, and the mass that they had."""
    grid, values, power, _ = samples
    to_cells, to_powers = (matrix.astype(values.dtype) for matrix in _resampling())
    # Two products, not one: the second is ill-conditioned, and is harmless only on smooth data.
    on_cells = anp.matmul(values, to_cells).reshape(-1, TERMS)
    polynomials = anp.matmul(to_powers, on_cells.T)
    start, width = (
        anp.asarray(x, values.dtype, like=values) for x in (grid.start, grid.width / CELLS)
    )
    table = Table(start, width, polynomials, None, None, power)

    def weigh(cells: Any, rows: Any) -> Any:
        return _mass(table, cells, 0.0, 1.0, rows.T)

    masses = anp.in_blocks(weigh, HOST_BLOCK, anp.arange(len(on_cells), like=values), polynomials.T)
    sums = anp.pad(anp.cumsum(anp.stack([masses, masses[::-1]]), axis=1), [(0, 0), (1, 0)])
    total = sums[0, -1]
    below, above = sums[0] / total, sums[1, ::-1] / sums[1, -1]
    polynomials = polynomials / total ** (1 / power)
    if isinstance(values, np.ndarray):  # a cached table is shared, and known by its digest
        for array in (polynomials, below, above):
            array.flags.writeable = False
    return Table(start, width, polynomials, below, above, power), total


def tail(table: Table, s: Any, upper: bool) -> Any:
    """Pr[infidelity > s] if `upper`, else Pr[infidelity ≤ s]."""
    inside = (s > 0) & (s < 1)
    cell, y = _locate(table, anp.where(inside, s, 0.5))
    if upper:
        mass = table.above[cell + 1] + _mass(table, cell, y, 1 - y)
    else:
        mass = table.below[cell] + _mass(table, cell, 0.0, y)
    mass = anp.where(mass > 1, 1, mass)
    return anp.where(inside, mass, anp.where(anp.isnan(s), s, (s <= 0) == upper))


def interpolate(table: Table, s: Any) -> Any:
    """The density at 0 < s < 1, to a rounding error of its peak."""
    cell, y = _locate(table, s)
    value = horner(anp.take(table.polynomials, cell, axis=1), 2 * y - 1)
    return anp.where((y == 1) & (s < 1), 0, abs(value) ** table.power)


def invert(table: Table, below: Any, above: Any, orders: Sequence[int]) -> Any:
    """The s with these masses below and above it, found from whichever is the smaller."""
    cell, upper, mass = locate_mass(table.below, table.above, below, above)
    # Looked up row by row, the polynomials fuse with the search.
    still = anp.fixed(table)
    polynomial = [anp.take(row, cell) for row in still.polynomials]
    density = anp.jit(_density(still, cell, polynomial))  # traced once, not at every node
    y = solve_in_cell(density, upper, anp.fixed(mass), orders)
    return _point(table, cell, y, upper, mass, density)


def draw(table: Table, above: Any) -> Any:
    """`invert` for a traced table, to the accuracy of a draw."""
    still, dtype = lax.stop_gradient(table), table.width.dtype
    nodes, cells = gauss_rule(_ORDER)[0].astype(dtype), jnp.arange(table.polynomials.shape[1])
    density = _density(still, cells, still.polynomials)(nodes[:, None])
    cumulative = jnp.matmul(to_cumulative(_ORDER).astype(dtype), density, precision="highest")
    cell, y = draw_in_cells(still.above, cumulative, lax.stop_gradient(above), _HALVINGS)
    mass = above - anp.take(table.above, cell + 1)
    return _point(table, cell, y, True, mass, _density(still, cell))


def _point(table: Table, cell: Any, y: Any, upper: Any, mass: Any, density: Density) -> Any:
    """The s at a y that was found to have this mass above or below it in its cell."""
    if anp.is_jax(y):  # y has the derivative of a Newton step, which is the implicit function's
        low, length, slope = jnp.where(upper, y, 0), jnp.where(upper, 1 - y, y), density(y)
        excess = jnp.where(upper, -1, 1) * (_mass(table, cell, low, length) - mass)
        flat = slope < np.sqrt(np.finfo(y.dtype).tiny)
        y = y - _derivative_only(jnp.where(flat, 0, excess / jnp.where(flat, 1, slope)))
    return _sine(_angle(table, cell, y)) ** 2


def quadrature(table: Table) -> tuple[Any, Any]:
    """Nodes s and their probabilities, in rising order: exact for any smooth function of θ."""
    nodes, weights = np.asarray(gauss_rule(_ORDER), table.polynomials.dtype)
    cell = anp.arange(table.polynomials.shape[1], like=table.width)[:, None]
    s, density = weighted_nodes(table, cell, nodes, table.polynomials[..., None])
    return s.ravel(), (weights * density).ravel()


def weighted_nodes(table: Table, cell: Any, y: Any, polynomial: Any = None) -> tuple[Any, Any]:
    """The s at these places in these cells, and the density of y there."""
    return anp.sin(_angle(table, cell, y)) ** 2, _density(table, cell, polynomial)(y)


@cache
def _resampling() -> tuple[np.ndarray, np.ndarray]:
    """From a panel's nodes to its cells' nodes, and from those to powers of 2y − 1."""
    y = chebyshev.chebpts1(TERMS)
    x = (2 * np.arange(CELLS)[:, None] + 1 + y).ravel() / CELLS - 1
    basis = [chebyshev.chebvander(points, len(NODES) - 1).T for points in (NODES, x)]
    return np.linalg.solve(*basis), np.linalg.inv(np.vander(y, increasing=True))


def _locate(table: Table, s: Any) -> tuple[Any, Any]:
    """The cell of 0 < s < 1 and its y. Past the table, those of the nearer end."""
    cells = table.polynomials.shape[1]
    position = (anp.arctan2(anp.sqrt(s), anp.sqrt(1 - s)) - table.start) / table.width
    position = anp.clip(position, 0, cells)
    cell = anp.minimum(position.astype(np.int32), cells - 1)
    return cell, position - cell


def _angle(table: Table, cell: Any, y: Any) -> Any:
    return table.start + table.width * (cell.astype(table.width.dtype) + y)


def _density(table: Table, cell: Any, polynomial: Any = None) -> Density:
    """The density of y in these cells, p(s) ds/dy. Their polynomials are looked up if not given."""
    if polynomial is None:
        polynomial = anp.take(table.polynomials, cell, axis=1)
    edge = 2 * _angle(table, cell, 0.0)

    def density(y: Any) -> Any:
        value, double = horner(polynomial, 2 * y - 1), edge + 2 * table.width * y
        slope = abs(_sine(anp.minimum(double, np.pi - double))) * table.width
        return (value * value if table.power == 2 else abs(value)) * slope

    return density


def _mass(table: Table, cell: Any, low: Any, length: Any, polynomial: Any = None) -> Any:
    """The mass from y = low to low + length."""
    density = _density(table, cell, polynomial)
    if not anp.is_jax(cell):  # node by node, which stays in cache
        return integral(density, low, length, _ORDER)
    rule = np.asarray(gauss_rule(_ORDER), table.width.dtype)
    nodes, weights = rule.reshape(2, -1, *[1] * cell.ndim)
    return length * (weights * density(low + nodes * length)).sum(0)


def _sine(x: Any) -> Any:
    """sin x for |x| ≤ π/2. In JAX it is a series, which is far quicker than XLA's own."""
    return _taylor_sine(x) if anp.is_jax(x) else np.sin(x)


@jax.custom_jvp
def _taylor_sine(x: Any) -> Any:
    return x * cos_and_sinc(x * x, 11 if x.dtype == np.float64 else 7)[1]


_taylor_sine.defjvps(lambda tangent, _, x: jnp.cos(x) * tangent)


@jax.custom_jvp
def _derivative_only(x: Any) -> Any:
    """Zero, with the derivative of x. Unless that is asked for, x is never computed."""
    return jnp.zeros_like(x)


_derivative_only.defjvp(lambda primals, tangents: (_derivative_only(*primals), *tangents))
