"""Quantiles of the analytic and optimal probes' laws, from their differential equation.

Nothing here has a shape or a cost that depends on d, L or N. So the host tabulates many laws at
once, in float64 and with nothing to compile, and one small kernel draws for a whole grid of probes.

With t = ½ log(s/(1−s)), the function w = s^(a/2) (1−s)^(b/2) P_m^(a,b)(1−2s) solves

    w'' + q w = 0,      q = ((2m+a+b+1)² − 1) s(1−s) − a²(1−s) − b² s,      b = N − L.

Measure t from w's first zero. The density of t is then (w e^(−t))² for the analytic probe, with
(m, a) = (L, d), and (w / sinh t)² for the optimal one, with (m, a) = (L+1, d−2).

A lobe is the stretch between two zeros. We integrate inward from both ends, which is the stable
direction, over about 70 and 20 lobes. Between those, WKB gives w² ∝ (1 + cos 2φ)/√q with
φ' = √q. There we invert the envelope 1/√q, and then move the point within its lobe.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy  # its parts load on first use
from numpy.polynomial import polynomial

from jaxqse._core import _anp as anp
from jaxqse._core._arithmetic import cos_and_sinc, horner
from jaxqse.law._cells import draw_in_cells, gauss_rule, to_cumulative
from jaxqse.probe._first_zero import first_zero, turning_odds
from jaxqse.probe._split import Split

# Steps, in radians of w's phase: fine at the peak, which holds the mass, and growing away from it.
_FINEST, _GROWTH, _COARSEST = 0.06, 0.025, 0.5
_OUTSIDE = 136  # steps outside each end's landmark, over which the density falls below 1e-17
_NEAR, _FAR, _BETWEEN = 512, 176, 64  # cells inward from each landmark, and for the envelope
_LEAST_RATE = 2  # radians in a unit of t, as the density has factors that change at this rate
_SURVEY = np.linspace(0, 1, 192)  # where the rate is sampled to place the steps, in log |t|
_ORDER = 4
_NODES, _WEIGHTS = gauss_rule(_ORDER)
_TO_RISES = polynomial.polyint(np.linalg.inv(np.vander(_NODES, increasing=True)))[1:]
_HALVINGS = 3  # a cell is a sixth of a lobe at most, so these few suffice


class Lobes(NamedTuple):
    """Cell c is t = start[c] + width[c] · y, with 0 ≤ y ≤ 1."""

    start: Any  # ½ log(s/(1−s))
    width: Any
    cumulative: Any  # (5, cells): the cell's mass below y, in powers of 2y − 1
    turns: Any  # (5, cells): φ/π in powers of y where that mass is the envelope's, else 0
    above: Any  # (cells + 1,): the mass above each edge


class _End(NamedTuple):
    """q = q0 + q1 x + q2 x² around a landmark s0, with x = (s − s0)/(s0 (1 − s0)).

    Each field is a column, with a row for each law.
    """

    s0: Any
    q0: Any
    q1: Any
    q2: Any

    def x(self, t: Any) -> Any:
        rise = np.expm1(2 * t)
        return rise / (1 + self.s0 * rise)

    def q(self, t: Any) -> Any:
        x = self.x(t)
        return self.q0 + x * (self.q1 + x * self.q2)

    def rate(self, t: Any) -> Any:
        """The radians that w turns, or the e-folds that it grows, in a unit of t."""
        s0, q0, q1, q2 = self
        x = self.x(t)
        slope = 2 * (q1 + 2 * q2 * x) * (1 + (1 - s0) * x) * (1 - s0 * x)
        airy = np.cbrt(abs(slope) + 1) ** 2  # takes over at a turning point
        return np.sqrt(np.maximum(abs(q0 + x * (q1 + x * q2)), airy + _LEAST_RATE**2))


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


def trace_lobes(equations: Sequence[np.ndarray]) -> list[Lobes]:
    """Tabulate laws from their `law_equation`s. Arrays have the axes (node, law, cell)."""
    columns = np.transpose(equations)[..., None]
    near, far, (origin, span, optimal) = _End(*columns[:4]), _End(*columns[4:8]), columns[8:]
    near_edges, near_w, phase = _integrate(near, span, _NEAR)
    far_edges, far_w, _ = _integrate(far, span - near_edges[:, -1:], _FAR)
    between_edges, q = _between(near, far, span, near_edges[:, -1:], far_edges[:, -1:])

    edges = np.hstack([near_edges[:, :-1], between_edges[:, :-1], span - far_edges[:, ::-1]])
    start, width, rates = edges[:, :-1], np.maximum(np.diff(edges), 0), np.sqrt(q)
    density = np.concatenate([near_w**2, 1 / rates, far_w[::-1, :, ::-1] ** 2], axis=-1)
    for row, node in zip(density, _NODES, strict=True):
        fall = np.exp(-2 * (start + node * width))
        row *= width * fall / (1 - optimal * fall) ** 2
    above = np.zeros_like(edges)
    above[:, -2::-1] = _mixed(_WEIGHTS, density)[:, ::-1].cumsum(1)
    cumulative = _mixed(to_cumulative(_ORDER), density / above[:, :1])

    between = np.s_[..., near_w.shape[-1] : -far_w.shape[-1]]
    rises = _mixed(_TO_RISES, rates * (width[between] / np.pi))
    turns, turned = np.zeros_like(cumulative), rises.sum(0) % 1
    turns[0][between], turns[1:][between] = (phase / np.pi + turned.cumsum(1) - turned) % 1, rises
    polynomials = cumulative.swapaxes(0, 1), turns.swapaxes(0, 1)
    return list(map(Lobes, origin + start, width, *polynomials, above / above[:, :1]))


def lobe_quantiles(lobes: Lobes, above: Any) -> Any:
    """The s with Pr[infidelity > s] = above, in NumPy or in JAX. Uniform draws give the law."""
    cell, y = draw_in_cells(lobes.above, lobes.cumulative, above, _HALVINGS)
    y += _shift_in_lobe([anp.take(row, cell) for row in lobes.turns], y)
    t = anp.take(lobes.start, cell) + anp.take(lobes.width, cell) * y
    return 1 / (1 + anp.exp(-2 * t))


def _shift_in_lobe(turns: list[Any], y: Any) -> Any:
    """From the envelope's quantile y to that of the envelope times 1 + cos 2φ.

    With u = 2φ − π, the one's mass is u where the other's is u − sin u: Kepler's equation.
    """
    phase = horner(turns, y)
    even = phase - anp.floor(phase) - 0.5
    root = anp.sqrt(anp.sqrt(abs(even)))
    moved = anp.sign(even) * root * horner(_kepler(), root)
    rate = horner([k * turns[k] for k in range(1, len(turns))], y)
    return anp.where(rate > 0, moved - even, 0) / anp.where(rate > 0, rate, 1)


@cache
def _kepler() -> list[float]:
    """The P for which u/2π = r P(r) solves u − sin u = 2π r⁴, to 4e-5 of a lobe's mass.

    A cube root would be the natural variable, but costs a CPU more than the rest of a draw.
    """
    u = np.linspace(0.1, np.pi, 64)
    root = ((u - np.sin(u)) / (2 * np.pi)) ** 0.25
    return polynomial.polyfit(root, u / (2 * np.pi * root), 6, w=root * (1 - np.cos(u))).tolist()


def _expansion(degree: int, a: int, b: int, odds: float) -> tuple[float, ...]:
    """The fields of `_End` at s0/(1 − s0) = odds."""
    eigenvalue = (2 * degree + a + b + 1) ** 2 - 1
    middle = eigenvalue - a * a - b * b
    s, c = odds / (1 + odds), 1 / (1 + odds)
    q0 = middle * s * c - (a * c) ** 2 - (b * s) ** 2
    q1 = s * c * ((middle + 2 * a * a) * c - (middle + 2 * b * b) * s)
    return s, q0, q1, -eigenvalue * (s * c) ** 2


def _edges(end: _End, limit: Any, steps: int) -> np.ndarray:
    """The edges of an end's cells. Those that would pass the limit stand at it."""
    # The landmark is the middle of a cell, which keeps the nodes off the 0/0 of w / sinh t.
    half = _FINEST / 2 / end.rate(0.0)

    def walk(direction: int, reach: Any, number: int) -> np.ndarray:
        distance = half * np.exp(np.log(reach / half) * _SURVEY)
        rate = end.rate(direction * distance)
        crowding = rate / np.minimum(_FINEST + _GROWTH * rate * distance, _COARSEST)
        count = np.zeros_like(rate)  # of the steps up to each distance
        count[:, 1:] = ((crowding[:, 1:] + crowding[:, :-1]) * np.diff(distance)).cumsum(1) / 2
        whole = np.arange(number + 1.0)
        return np.array([np.interp(whole, *law) for law in zip(count, distance, strict=True)])

    outside = walk(-1, _OUTSIDE * _COARSEST / _LEAST_RATE, _OUTSIDE)
    inside = walk(1, np.maximum(limit, half), steps + 1)
    return np.minimum(np.hstack([-outside[:, ::-1], inside]), limit)


def _integrate(end: _End, limit: Any, steps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cells from outside an end up to t = limit at most, w at their nodes, and its last phase.

    w is scaled so that its WKB envelope is q^(−1/4), which makes the two ends agree.
    """
    edges = _edges(end, limit, steps)
    # Far outside, w grows as exp ∫ √−q, and −q is either 0 or about 1 and more.
    barrier = -end.q(edges[:, :1])
    w, slope = _propagate(end, edges, np.sqrt(np.where(barrier > 0.1, barrier, 0)))

    # The last cell ends at a zero or a crest, where the envelope takes over with no loss of mass.
    before, last = np.s_[:, -2:-1], np.s_[:, -1:]
    rate = end.rate(edges[before])
    further = np.arctan2(slope[before], rate * w[before]) % (np.pi / 2) / rate
    edges[last] = np.minimum(edges[before] + further, limit)
    a, b, c, d = _propagator(end, edges[:, -2:])
    w[last], slope[last] = a * w[before] + b * slope[before], c * w[before] + d * slope[before]
    rate = end.rate(edges[last])
    scale = np.hypot(w[last], slope[last] / rate) * np.sqrt(rate / 2)
    w, slope = w / scale, slope / scale

    step, bend = np.diff(edges), -end.q(edges) * w
    derivatives = (w, 1), (slope, step), (bend, step**2)
    known = [unit * side for x, unit in derivatives for side in (x[:, :-1], x[:, 1:])]
    return edges, _mixed(_hermite(), known), np.pi / 2 * (abs(slope[last]) > rate * abs(w[last]))


def _propagate(end: _End, edges: np.ndarray, first_slope: np.ndarray) -> np.ndarray:
    """w and w' at every edge, from w = 1. All the steps are one banded triangular system."""
    band = np.zeros((*edges.shape, 2, 4))  # each unknown's column, from the diagonal down
    places = (0, 2), (1, 1), (0, 3), (1, 2)
    for (unknown, below), entry in zip(places, _propagator(end, edges), strict=True):
        np.negative(entry, out=band[:, :-1, unknown, below])
    first = np.zeros((*edges.shape, 2))
    first[:, 0, 0], first[:, :1, 1] = 1, first_slope
    solved = scipy.linalg.lapack.dtbtrs(band.reshape(-1, 4).T, first.ravel(), uplo="L", diag="U")[0]
    return np.moveaxis(solved.reshape(first.shape), -1, 0)


def _propagator(end: _End, edges: np.ndarray) -> tuple[np.ndarray, ...]:
    """The matrix that takes (w, w') from each edge to the next, by rows: Magnus's fourth order."""
    step = np.diff(edges)
    early, late = (end.q(edges[:, :-1] + node * step) for node in gauss_rule(2)[0])
    mean, skew = (early + late) / 2, 3**0.5 / 12 * step**2 * (late - early)
    square = mean * step**2 - skew**2  # of the angle turned; negative where w grows instead
    cos, sinc = cos_and_sinc(square, 6)
    return cos + sinc * skew, sinc * step, -sinc * step * mean, cos - sinc * skew


@cache
def _hermite() -> np.ndarray:
    """From a quintic's values, slopes and bends at y = 0 and 1 to its values at the nodes."""
    known = [polynomial.polyval([0, 1], polynomial.polyder(np.eye(6), k)).T for k in range(3)]
    return polynomial.polyvander(_NODES, 5) @ np.linalg.inv(np.concatenate(known))


def _between(near: _End, far: _End, span: Any, low: Any, rest: Any) -> tuple[Any, Any]:
    """Cells from t = low to span − rest, finest at their two ends, and q at their nodes."""
    gap = np.maximum(span - low - rest, 0)
    rest = np.maximum(rest, 1e-6 * span)
    first, last = np.log(low / (gap + rest)), np.log((low + gap) / rest)
    edges = span / (1 + np.exp(-first - (last - first) * np.linspace(0, 1, _BETWEEN + 1)))
    edges = edges.clip(low, low + gap)
    t = edges[:, :-1] + np.diff(edges) * _NODES[:, None, None]
    # Each end's expansion keeps its digits on its own side of q's maximum.
    q = np.where(near.q1 + 2 * near.q2 * near.x(t) > 0, near.q(t), far.q(span - t))
    return edges, np.maximum(q, 1)


def _mixed(matrix: np.ndarray, rows: Any) -> np.ndarray:
    """The matrix times the first axis, law by law, so that none depends on the others' number."""
    return np.moveaxis(matrix @ np.stack(rows, axis=1), 0, -2)
