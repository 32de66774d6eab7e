"""The mean of a user's function of s, which may have steps, kinks or narrow peaks."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, subjaxprs
from numpy.polynomial import legendre

from jaxqse._core._errors import InputError
from jaxqse._core._progress import progress
from jaxqse._core._tracing import known
from jaxqse.law._cells import gauss_rule
from jaxqse.law.table._table import Table, weighted_nodes
from jaxqse.probe._coefficients import closed_form_infidelity

_LARGEST_MASS = 2.0**-13  # of a first interval, so that no two nodes are 2e-5 of the law apart
_BATCH = 2**11  # intervals in a call: one shape, so that a JAX function compiles once
_PARTS, _ROUNDS = 8, 14  # an interval in doubt is cut in 8, until 1e-13 of it is left
_MAX_IN_DOUBT = 2**14
# Measured at the paper's probe: up to this L, or this ratio, a float32 gradient is within 1 %.
_ALWAYS_SOUND, _SWAMPED = 100, 0.03
_STEPS = {lax.gt_p, lax.ge_p, lax.lt_p, lax.le_p, lax.floor_p, lax.ceil_p, lax.round_p, lax.sign_p}
_KINKS = {lax.abs_p, lax.max_p, lax.min_p, lax.clamp_p, lax.rem_p}


def _two_rules() -> tuple[np.ndarray, np.ndarray]:
    """Nodes on [0, 1], and two columns of weights: Gauss's rule, and its excess over Lobatto's.

    Both are exact to degree 17. Lobatto's has nodes at the ends, so no step hides near one. We
    move those in by a hair, as a function may be infinite at s = 0 or 1.
    """
    nodes, weights = gauss_rule(9)
    P = legendre.Legendre.basis(9)
    zeros = P.deriv().roots().real
    x = np.r_[-1, zeros - P.deriv()(zeros) / P.deriv(2)(zeros), 1]  # Newton's step polishes them
    lobatto = 1 / (90 * P(x) ** 2)
    both = np.r_[nodes, np.clip((x + 1) / 2, 1e-11, 1 - 1e-11)]
    return both, np.column_stack([np.r_[weights, 0 * lobatto], np.r_[weights, -lobatto]])


def adaptive_mean(table: Table, function: Callable[[np.ndarray], Any], dtype: Any) -> np.ndarray:
    """Integrate by two rules, and cut up every interval on which they differ."""
    counts = np.ceil(np.diff(table.below) / _LARGEST_MASS).astype(int).clip(min=1)
    cell = np.repeat(np.arange(len(counts)), counts)
    length = 1 / counts[cell]
    low = (np.arange(len(cell)) - (counts.cumsum() - counts)[cell]) * length

    total: np.ndarray | float = 0.0
    tolerance = None
    for rounds_left in reversed(range(_ROUNDS)):
        parts, errors = _integrate(table, function, cell, low, length)
        if tolerance is None:
            size = abs(parts).sum(-1, keepdims=True)
            tolerance = size * max(1e-12, float(np.finfo(dtype).eps))
        doubt = (errors > tolerance).reshape(-1, len(cell)).any(0)
        if not doubt.any() or not rounds_left or doubt.sum() > _MAX_IN_DOUBT:
            break
        total = total + parts[..., ~doubt].sum(-1)
        cell, low, length = (np.repeat(x[doubt], _PARTS) for x in (cell, low, length))
        length = length / _PARTS
        low = low + length * (np.arange(len(low)) % _PARTS)

    if not size.all():
        _warn("function(s) is 0 at every s tried, so a narrow window or peak may have been missed")
    elif (error := errors[..., doubt].sum(-1, keepdims=True) / size).max() > 1e-9:
        _warn(
            f"function(s) is too rough to integrate: the mean may be off by {error.max():.0e} of it"
        )
    return total + parts.sum(-1)


def warn_unless_smooth(function: Callable[[Any], Any], s: Any) -> None:
    """Judge a traced function by its operations. To see its values would make the host wait."""

    def operations(jaxpr: Jaxpr) -> set[Any]:
        return {step.primitive for step in jaxpr.eqns}.union(*map(operations, subjaxprs(jaxpr)))

    if operations(jax.make_jaxpr(function)(s).jaxpr) & (_STEPS | _KINKS):
        _warn("function(s) may have a step or a kink, which a traced mean integrates only roughly")


def beyond_float32(probe: Any, function: Callable[[Any], Any]) -> str | None:
    """Why a mean's gradient in the coefficients would be over 1 % off, if it would.

    Rounding spreads a little of the law over all of s. That swamps the gradient of a function which
    changes far less across the peak than it does overall, as s itself does.
    """
    split = max(getattr(probe, "splits", None) or [probe.split], key=lambda split: split.L)
    if probe.coefficients.dtype != np.float32 or split.L <= _ALWAYS_SOUND:
        return None
    s = np.geomspace(closed_form_infidelity(split) / 2, 0.9, 32, dtype=np.float32)
    with jax.ensure_compile_time_eval():
        values = known(function(jnp.asarray(s)), s)  # a traced function is taken to be like s
    change = abs(values - values[..., :1])
    felt = (change * s[0] / s).max(-1)  # a change counts for less, the further out it is
    if np.all(np.finfo(np.float32).eps * change.max(-1) <= _SWAMPED * felt):
        return None
    return (
        f"at L = {split.L:,}, float32 rounding would swamp this mean's gradient; turn on "
        "jax_enable_x64, or for the mean of s use probe.infidelity()"
    )


def _integrate(
    table: Table, function: Callable[[np.ndarray], Any], *intervals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each interval's share of the mean, and that share's error."""
    (nodes, rules), count, results = _two_rules(), len(intervals[0]), []
    with progress("Integrating", count) as advance:
        for first in range(0, count, _BATCH):
            cell, low, length = (x[first : first + _BATCH, None] for x in intervals)
            s, density = weighted_nodes(table, cell, low + length * nodes)
            points = np.resize(np.minimum(s, 1 - 2.0**-53), _BATCH * len(nodes))
            values = np.asarray(function(points)) * np.ones_like(points)
            values = values[..., : s.size].reshape(*values.shape[:-1], *s.shape)
            if values.dtype.kind == "c" or not np.isfinite(values[..., rules[:, 0] > 0]).all():
                raise InputError("function(s) is not finite and real for every s between 0 and 1")
            results.append(np.where(np.isfinite(values), values, 0) * density * length @ rules)
            advance(len(cell))
    both = np.concatenate(results, axis=-2)
    return both[..., 0], abs(both[..., 1])


def _warn(problem: str) -> None:
    warnings.warn(f"{problem}; for a probability, use cdf or sf", stacklevel=4)
