"""Quantiles of the analytic and optimal probes' laws, from their differential equation.

Nothing here has a shape or a cost that depends on d, L or N, so one compiled kernel serves a whole
grid of probes. With t = ½ log(s/(1−s)), the function w = s^(a/2) (1−s)^(b/2) P_m^(a,b)(1−2s) solves

    w'' + q w = 0,      q = ((2m+a+b+1)² − 1) s(1−s) − a²(1−s) − b² s,      b = N − L.

Measure t from w's first zero. The density of t is then (w e^(−t))² for the analytic probe, with
(m, a) = (L, d), and (w / sinh t)² for the optimal one, with (m, a) = (L+1, d−2).

A lobe is the stretch between two zeros. We integrate inward from both ends, which is the stable
direction, over about 70 and 20 lobes. Between those, WKB gives w² ∝ (1 + cos 2φ)/√q with
φ' = √q. There we invert the envelope 1/√q, and then move the point within its lobe.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqse.law._cells import gauss_rule, horner, locate_mass, pick, solve_in_cell
from jaxqse.probe._first_zero import first_zero, turning_odds
from jaxqse.probe._split import Split

# Steps, in radians of w's phase: fine at the peak, which holds the mass, and growing away from it.
_FINEST, _GROWTH, _COARSEST = 0.06, 0.025, 0.5
_OUTSIDE = 136  # steps outside each end's landmark, over which the density falls below 1e-17
_NEAR, _FAR, _BETWEEN = 512, 176, 64  # cells inward from each landmark, and for the envelope
_NODES, _WEIGHTS = gauss_rule(4)
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
# u − sin u = z³/6 has u = z Σ c_k z^(2k). The last c stands for the rest, so that π gives π.
_KEPLER = (1, 1 / 60, 1 / 1400, 1 / 25200, 5.03e-6)
_HALVING_ORDERS = (3, 2, 2, 2)  # a cell is a sixth of a lobe at most, so these few suffice


class Lobes(NamedTuple):
    """Cell c is t = start[c] + width[c] · y, 0 ≤ y ≤ 1, with the density of y a cubic squared."""

    start: Array  # ½ log(s/(1−s))
    width: Array
    cubics: Array  # (4, cells), lowest power first
    phases: Array  # (5, cells): φ as a quartic in y where the cubic is the envelope, else 0
    below: Array  # (cells + 1,): the mass below each edge
    above: Array


class _End(NamedTuple):
    """q = q0 + q1 x + q2 x² around a landmark s0, with x = (s − s0)/(s0 (1 − s0)).

    The host takes the differences of large numbers, so that float32 is enough for the rest.
    """

    s0: Array
    q0: Array
    q1: Array
    q2: Array

    def x(self, t: Array) -> Array:
        rise = jnp.expm1(2 * t)
        return rise / (1 + self.s0 * rise)

    def q(self, t: Array) -> Array:
        x = self.x(t)
        return self.q0 + x * (self.q1 + x * self.q2)

    def rate(self, t: Array) -> Array:
        """The radians that w turns, or the e-folds that it grows, in a unit of t."""
        q, slope = jax.jvp(self.q, (t,), (jnp.ones_like(t),))
        airy = jnp.exp(jnp.log(abs(slope) + 1) * (2 / 3))  # takes over at a turning point
        return jnp.sqrt(jnp.maximum(abs(q), airy + 4))


def law_equation(split: Split, optimal: bool) -> np.ndarray:
    """The numbers that `trace_lobes` needs for the optimal or the analytic probe of a split.

    The near landmark is w's first zero. The far one is just inside its last turning point, and is
    described in the mirror image s → 1 − s.
    """
    d, L, N = split
    optimal = optimal or L == 0
    degree, a, b = (L + 1, d - 2, N - L) if optimal else (L, d, N - L)
    zero = first_zero(degree, a, b)
    near, far = zero / (1 - zero), turning_odds(degree, b + 1, a)
    ends = _expansion(degree, a, b, near) + _expansion(degree, b, a, far)
    return np.array([*ends, math.log(near) / 2, -math.log(near * far) / 2, optimal])


def trace_lobes(equation: Array) -> Lobes:
    """Tabulate the law that `law_equation` describes. Map it over many with `jax.vmap`."""
    near, far = _End(*equation[:4]), _End(*equation[4:8])
    origin, span, optimal = equation[8:]
    near_edges, near_w, phase = _integrate(near, span, _NEAR)
    far_edges, far_w, _ = _integrate(far, span - near_edges[-1], _FAR)
    between_edges, q = _between(near, far, span, near_edges[-1], far_edges[-1])

    start = jnp.concatenate([near_edges[:-1], between_edges[:-1], span - far_edges[:0:-1]])
    width = jnp.concatenate([*map(jnp.diff, (near_edges, between_edges, -far_edges[::-1]))])
    width = jnp.maximum(width, 0)
    w = jnp.concatenate([near_w, lax.rsqrt(jnp.sqrt(q)), far_w[::-1, ::-1]], axis=1)
    t = start + width * _column(_NODES, start)
    root = w * jnp.sqrt(width) * jnp.exp(-t) / jnp.where(optimal > 0, -jnp.expm1(-2 * t), 1)
    root = root / abs(root).max()

    masses = (_column(_WEIGHTS, root) * root**2).sum(0)
    total = masses.sum()
    cubics = _to_powers(root) / jnp.sqrt(total)
    phases = _phases(phase, jnp.sqrt(q) * jnp.diff(between_edges))
    phases = jnp.pad(phases, [(0, 0), (near_w.shape[1], far_w.shape[1])])
    below = jnp.pad(jnp.cumsum(masses), (1, 0)) / total
    above = jnp.pad(lax.cumsum(masses, reverse=True), (0, 1)) / total
    return Lobes(origin + start, width, cubics, phases, below, above)


def lobe_quantiles(lobes: Lobes, exponential: Array) -> Array:
    """The s with Pr[infidelity > s] = exp(−exponential). Exp(1) draws thus give the law."""
    below, above = -jnp.expm1(-exponential), jnp.exp(-exponential)
    cell, upper, mass = locate_mass(lobes.below, lobes.above, below, above)
    cubic = [pick(row, cell) for row in lobes.cubics]
    y = solve_in_cell(lambda y: horner(cubic, y) ** 2, upper, mass, _HALVING_ORDERS)
    y += _shift_in_lobe([pick(row, cell) for row in lobes.phases], y)
    return 1 / (1 + jnp.exp(-2 * (pick(lobes.start, cell) + pick(lobes.width, cell) * y)))


def _shift_in_lobe(phase: list[Array], y: Array) -> Array:
    """From the envelope's quantile y to that of the envelope times 1 + cos 2φ.

    With u = 2φ − π, the one's mass is u where the other's is u − sin u: Kepler's equation.
    """
    turns = horner(phase, y) / np.pi
    even = 2 * np.pi * (turns - jnp.floor(turns) - 0.5)
    z = jnp.sign(even) * jnp.exp(jnp.log(6 * abs(even) + 1e-20) / 3)
    rate = horner([k * phase[k] for k in range(1, len(phase))], y)
    return jnp.where(rate > 0, (z * horner(_KEPLER, z * z) - even) / (2 * rate), 0)


def _expansion(degree: int, a: int, b: int, odds: float) -> tuple[float, ...]:
    """The fields of `_End` at s0/(1 − s0) = odds."""
    eigenvalue = (2 * degree + a + b + 1) ** 2 - 1
    middle = eigenvalue - a * a - b * b
    s, c = odds / (1 + odds), 1 / (1 + odds)
    q0 = middle * s * c - (a * c) ** 2 - (b * s) ** 2
    q1 = s * c * ((middle + 2 * a * a) * c - (middle + 2 * b * b) * s)
    return s, q0, q1, -eigenvalue * (s * c) ** 2


def _integrate(end: _End, limit: Array, steps: int) -> tuple[Array, Array, Array]:
    """Cells from outside an end up to t = limit at most, w at their nodes, and its last phase.

    w is scaled so that its WKB envelope is q^(−1/4), which makes the two ends agree.
    """

    def stride(t: Array, direction: Array) -> tuple[Array, Array]:
        rate = end.rate(t)
        phase = jnp.minimum(_FINEST + _GROWTH * rate * abs(t), _COARSEST)
        t = jnp.where(direction == 0, half, t + direction * phase / rate)
        return (jnp.minimum(t, limit),) * 2

    # The landmark is the middle of a cell, which keeps the nodes off the 0/0 of w / sinh t.
    half = _FINEST / 2 / end.rate(jnp.zeros_like(limit))
    directions = jnp.asarray(np.repeat([-1, 0, 1], [_OUTSIDE, 1, steps]), limit.dtype)
    edges = lax.scan(stride, -half, directions)[1]
    edges = jnp.concatenate([edges[_OUTSIDE - 1 :: -1], -half[None], edges[_OUTSIDE:]])

    def cross(state: Array, matrix: Array) -> tuple[Array, Array]:
        return (matrix[:, 0] * state[0] + matrix[:, 1] * state[1],) * 2

    # Far outside, w grows as exp ∫ √−q, and −q is either 0 or about 1 and more. It starts small, to
    # leave that growth room in float32.
    barrier = -end.q(edges[0])
    first = 1e-12 * jnp.stack([jnp.ones_like(half), jnp.sqrt(jnp.where(barrier > 0.1, barrier, 0))])
    matrices = jnp.moveaxis(_propagator(end, edges[:-1], jnp.diff(edges)), -1, 0)
    states = jnp.concatenate([first[None], lax.scan(cross, first, matrices)[1]])

    # One more cell ends at a zero or a crest, where the envelope takes over with no loss of mass.
    (w, slope), rate = states[-1], end.rate(edges[-1])
    stop = jnp.minimum(edges[-1] + jnp.arctan2(slope, rate * w) % (np.pi / 2) / rate, limit)
    w, slope = cross(states[-1], _propagator(end, edges[-1], stop - edges[-1]))[0]
    rate = end.rate(stop)
    states = states / (jnp.hypot(w, slope / rate) * jnp.sqrt(rate / 2))

    edges = jnp.append(edges, stop)
    to_nodes = _propagator(end, edges[:-1], jnp.diff(edges) * _column(_NODES, edges))
    values = to_nodes[0, 0] * states[:, 0] + to_nodes[0, 1] * states[:, 1]
    return edges, values, jnp.where(abs(slope) > rate * abs(w), np.pi / 2, 0)


def _propagator(end: _End, t: Array, step: Array) -> Array:
    """The matrix, (2, 2, ...), that takes (w, w') from t to t + step: Magnus's fourth order."""
    early, late = (end.q(t + float(node) * step) for node in gauss_rule(2)[0])
    mean, skew = (early + late) / 2, 3**0.5 / 12 * step**2 * (late - early)
    square = mean * step**2 - skew**2  # of the angle turned; negative where w grows instead
    cos, sinc = (
        horner([(-1) ** k / math.factorial(2 * k + odd) for k in range(8)], square)
        for odd in (0, 1)
    )
    return jnp.array([[cos + sinc * skew, sinc * step], [-sinc * step * mean, cos - sinc * skew]])


def _between(near: _End, far: _End, span: Array, low: Array, rest: Array) -> tuple[Array, Array]:
    """Cells from t = low to span − rest, finest at their two ends, and q at their nodes."""
    gap = jnp.maximum(span - low - rest, 0)
    rest = jnp.maximum(rest, 1e-6 * span)
    first, last = jnp.log(low / (gap + rest)), jnp.log((low + gap) / rest)
    edges = span * jax.nn.sigmoid(jnp.linspace(first, last, _BETWEEN + 1))
    edges = jnp.clip(edges, low, low + gap)
    t = edges[:-1] + jnp.diff(edges) * _column(_NODES, edges)
    # Each end's expansion keeps its digits on its own side of q's maximum.
    q = jnp.where(near.q1 + 2 * near.q2 * near.x(t) > 0, near.q(t), far.q(span - t))
    return edges, jnp.maximum(q, 1)


def _phases(first: Array, rates: Array) -> Array:
    """φ as a quartic on each cell, from its first value and dφ/dy at the nodes."""
    rises = _to_powers(rates) / _column(np.arange(1, 5), rates)
    turned = rises.sum(0) % np.pi
    return jnp.concatenate([(first + jnp.cumsum(turned) - turned)[None], rises])


def _to_powers(values: Array) -> Array:
    return jnp.matmul(_TO_POWERS.astype(values.dtype), values, precision="highest")


def _column(values: np.ndarray, like: Array) -> np.ndarray:
    return values.astype(like.dtype)[:, None]
