"""Confidence intervals for an amplitude, by Neyman's construction.

Write the true amplitude as sin α, and an estimate's ‖Π ψ̂‖ as the sine of the observed angle. For
each α on a grid, the law gives a low and a high edge that the observed angle seldom crosses.
Together the edges form a belt. A shot's interval holds every α whose edges enclose its angle.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqse._core import _anp as anp
from jaxqse._core._content import cached_by_content
from jaxqse._core._placement import where_it_is
from jaxqse.amplitude._law import AmplitudeLaw
from jaxqse.amplitude._net import RARE

_RAREST = 4e-5  # the least tail probability for which the net is trusted
# Against far finer nets the integral is at most 5 % low, or 30 % for rare errors.
_SPENT, _SPENT_IF_RARE = 0.93, 0.5
_ANGLES = 96  # from each end of the range of α
_TOLERANCE = 0.005  # an edge is crossed with between 1 − this and 1 times the allowed probability
_SKETCH = 16  # a first search uses this many times fewer points of the net
_MOST_STEPS = 40
_RESOLUTION = 2.0**-18  # of an edge at which the probability jumps, as a share of its range


class Belt(NamedTuple):
    """A grid of α, and at each the edges of the observed angle."""

    alpha: Any
    low: Any
    high: Any


class _Search(NamedTuple):
    """For each edge, offsets from α: one that is far enough, one that is not, and one to try."""

    safe: Any
    unsafe: Any
    trial: Any
    last: Any  # the trial before
    excess: Any  # the log-odds of crossing at `last`, over those wanted
    slope: Any  # of the excess against the offset
    done: Any


def angle_bounds(law: Any, rank: Any, angles: Array, tail: float) -> tuple[Array, Array]:
    """Bounds on α for these observed angles, which each fail with probability `tail` at most.

    `law` is that of the infidelity, with or without noise, and 0 < rank < d.
    """
    weights = AmplitudeLaw(law, law.probe.d, rank, rare=tail < RARE)
    if tail < max(_RAREST, 1e4 * np.finfo(weights.dtype).eps):
        # Past the reach of the integral: the angle never moves further than the state does.
        reach = weights.half_angle(2 * tail).astype(angles.dtype)
        return angles - reach, angles + reach
    edges = _kept_belt((law, rank), tail)
    return _invert(edges, where_it_is(angles))


@cached_by_content
def _kept_belt(given: tuple[Any, Any], tail: float) -> Belt:
    law, rank = given
    return belt(AmplitudeLaw(law, law.probe.d, rank, rare=tail < RARE), tail)


def belt(law: AmplitudeLaw, tail: float) -> Belt:
    """Edges that the observed angle crosses with probability ≤ tail, at every α."""
    tail = tail * (_SPENT_IF_RARE if law.rare else _SPENT)
    # The grid is finest near 0 and π/2, where the law changes over the size of a typical error.
    scale = anp.fixed(law.half_angle(0.5) / law.d**0.5)
    steps = np.linspace(0, 1, _ANGLES, dtype=law.dtype)
    half = scale * anp.sinh(steps * anp.arcsinh(np.pi / 4 / scale))
    alpha = anp.concatenate([half, np.pi / 2 - half[-2::-1]])
    low, high = _offsets(law, alpha, tail).reshape(2, -1)
    # Turning ψ by δ turns each estimate by δ at most, so a quantile's offset from α falls as α
    # rises. A neighbour's offset is therefore safe for every α between two grid points.
    return Belt(alpha, alpha + anp.append(low[1:], low[-1]), alpha + anp.append(high[0], high[:-1]))


def _offsets(law: AmplitudeLaw, alpha: Any, tail: float) -> Any:
    """The low edge's offset from each α, followed by the high edge's."""
    reach = anp.fixed(law.half_angle(tail))
    down, up = -anp.minimum(reach, alpha), anp.minimum(reach, np.pi / 2 - alpha)
    safe, unsafe = anp.concatenate([down, up]), anp.concatenate([up, down])
    angle, upper = anp.tile(alpha, 2), np.repeat([False, True], len(alpha))

    def crossing(offset: Any, edges: Any = ..., thinning: int = 1) -> Any:
        below, above = law.tails(angle[edges], offset[edges], thinning)
        return anp.where(upper[edges], above, below)

    nothing = anp.zeros_like(safe)
    start = _Search(safe, unsafe, 0.75 * safe + 0.25 * unsafe, safe, nothing, nothing, nothing > 0)
    if not anp.is_jax(alpha):
        sketch = _solve_on_host(partial(crossing, thinning=_SKETCH), start, tail)
        start = start._replace(trial=sketch.last, last=sketch.last, slope=sketch.slope)
        return _solve_on_host(crossing, start, tail).safe

    def step(state: tuple[Any, _Search]) -> tuple[Any, _Search]:
        count, search = state
        return count + 1, _step(search, anp.fixed(crossing(search.trial)), tail, 2 * reach)

    law.tails(alpha[0], alpha[0])  # its tables must not be built, and so cached, inside the loop
    _, found = lax.stop_gradient(
        lax.while_loop(lambda s: (s[0] < _MOST_STEPS) & ~s[1].done.all(), step, (0, start))
    )
    # The derivative in the law is that of the offset at which the probability stays the same.
    change = crossing(found.safe) / (tail * (1 - tail))
    sloped = found.slope != 0
    return found.safe - sloped * (change - anp.fixed(change)) / jnp.where(sloped, found.slope, 1)


def _solve_on_host(crossing: Callable[..., Any], search: _Search, tail: float) -> _Search:
    """Step until every edge is found, evaluating only those that are not yet."""
    span = np.abs(search.safe - search.unsafe).max()
    for _ in range(_MOST_STEPS):
        if search.done.all():
            break
        probability = np.zeros_like(search.trial)
        probability[~search.done] = crossing(search.trial, ~search.done)
        search = _step(search, probability, tail, span)
    return search


def _step(old: _Search, probability: Any, tail: float, span: Any) -> _Search:
    """Use the probability of crossing at `old.trial`: a secant step, or else a bisection."""
    holds = probability <= tail
    safe, unsafe = anp.where(holds, old.trial, old.safe), anp.where(holds, old.unsafe, old.trial)
    close = holds & (probability >= (1 - _TOLERANCE) * tail)
    done = close | (abs(safe - unsafe) <= _RESOLUTION * span)

    # The log-odds of a tail are nearly linear in the offset.
    aim, bounded = (1 - _TOLERANCE / 2) * tail, anp.clip(probability, 1e-3 * tail, 1 - 1e-3)
    excess = anp.log(bounded * (1 - aim) / ((1 - bounded) * aim))
    moved = (old.trial != old.last) & (old.excess != 0)
    secant = (excess - old.excess) / anp.where(moved, old.trial - old.last, 1)
    slope = anp.where(moved, secant, old.slope)
    trial = old.trial - excess / anp.where(slope == 0, 1, slope)
    inside = (anp.minimum(safe, unsafe) < trial) & (trial < anp.maximum(safe, unsafe))
    stalled = moved & (abs(excess) > 0.7 * abs(old.excess))
    trial = anp.where(inside & (slope != 0) & ~stalled, trial, (safe + unsafe) / 2)

    new = _Search(safe, unsafe, trial, old.trial, excess, slope, done)
    return _Search._make(map(partial(anp.where, old.done), old, new))


@anp.jit
def _invert(edges: Belt, angles: Any) -> tuple[Any, Any]:
    """The hull of the α whose edges enclose each angle."""
    alpha, low, high = (x.astype(angles.dtype) for x in edges)
    # An angle below all that α = 0 makes likely would give the interval [0, 0]. Widen it to what a
    # typical result at α = 0 gives, and likewise at the other end.
    floor, ceiling = (low[0] + high[0]) / 2, (low[-1] + high[-1]) / 2
    high, low = anp.cummax(high), -anp.cummax(-low[::-1])[::-1]
    return (
        anp.interp(anp.minimum(angles, ceiling), high, alpha).astype(angles.dtype),
        anp.interp(anp.maximum(angles, floor), low, alpha).astype(angles.dtype),
    )
