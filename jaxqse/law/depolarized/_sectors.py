"""The conclusive state under depolarizing noise, as a tensor network with the symmetry U(d−1).

The channel commutes with every unitary, so the state stays invariant under those that fix |d>. It
is then a direct sum over sectors (p, q), in which p qudits and q blocks form a traceless tensor of
the other d − 1 levels. A sector holds one real matrix ρ[i, i′] between the irreps γ_i. It is
measured like a clean probe of dimension d + p + q on the split (L − q, N − p). The clean probe is
sector (0, 0), with ρ = f fᵀ.

Noise traces out a few sites and adds them back. Either step has three branches: the site is in
level d, or it changes p, or it changes q. A branch multiplies the sector's wavefunction by √(1−s)
or by √s. The Jacobi polynomials' contiguous relations make that a bidiagonal matrix B in i, so a
step is ρ ↦ Σ B ρ Bᵀ.

Concrete states are kept as factors F with ρ = F Fᵀ, of which few columns matter. Those columns
cannot be counted while tracing, so a traced state is kept whole.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqse._core._progress import progress
from jaxqse.network._exchanges import Exchanges
from jaxqse.probe._split import Split

NEGLIGIBLE = 1e-15  # the share of conclusive runs that one truncation may leave out

# The change in (own, other) of each branch, for tracing out a site (−1) and adding one (+1).
# While qudits are exchanged `own` is p and `other` is q. For blocks it is the other way round.
_MOVES = {-1: [(0, 0), (-1, 0), (0, 1)], 1: [(0, 0), (1, 0), (0, -1)]}

Factors = dict[tuple[int, int], np.ndarray]


class _Step(NamedTuple):
    """Tracing out or adding one site, where there are `sites` like it and `others` unlike it."""

    d: int
    sites: int
    others: int
    change: int


def sector_split(split: Split, p: int, q: int) -> Split:
    """The split whose clean probes are measured as sector (p, q) is."""
    return Split(split.d + p + q, *sorted((split.L - q, split.N - p)))


def sectors_within(split: Split, most: int) -> np.ndarray:
    """The (p, q) that exchanging `most` sites can reach, (0, 0) first. Qubits have p q = 0."""
    p, q = np.indices((min(most, split.N) + 1, min(most, split.L) + 1)).reshape(2, -1)
    return np.column_stack([p, q])[(p * q == 0) | (split.d > 2)]


def sector_count(split: Split, most: int) -> int:
    """The length of `sectors_within`, found without listing them."""
    p, q = min(most, split.N), min(most, split.L)
    return (p + 1) * (q + 1) if split.d > 2 else p + q + 1


def noisy_factors(
    split: Split, f: np.ndarray, blocks: np.ndarray, qudits: np.ndarray, negligible: float
) -> Factors:
    """Each sector's F, for a unit f and these laws of the numbers of sites exchanged."""
    d, L, N = split
    state = {(0, 0): f[:, None]}
    with progress("the noisy state", 2 * (len(blocks) + len(qudits) - 2)) as advance:
        for sites, others, law in [(N, L, qudits), (L, N, blocks)]:
            # Horner's rule sums law[r] · (the state with r sites traced out and r added). Each
            # traced state carries the chance of r or more, so that truncation sees its true weight.
            at_least = np.cumsum(law[::-1])[::-1]
            traced = [state]
            for r in range(1, len(law)):
                source = _scaled(traced[-1], at_least[r] / at_least[r - 1])
                traced.append(
                    _compressed(_images(_Step(d, sites - r + 1, others, -1), source), negligible)
                )
                advance()
            state = traced.pop()
            for r in reversed(range(len(traced))):
                staying = _scaled(traced.pop(), law[r] / at_least[r])
                returning = _images(_Step(d, sites - r - 1, others, 1), state)
                state = _compressed([*staying.items(), *returning], negligible)
                advance()
            state = {(other, own): F for (own, other), F in state.items()}
    return state


def noisy_matrices(split: Split, labels: np.ndarray, f: Array, lost: Exchanges) -> Array:
    """The ρ of the sectors in `labels`, (sectors, L + 1, L + 1), for a unit f. It is traceable."""
    d, L, N = split
    rho = jnp.zeros((len(labels), L + 1, L + 1), f.dtype).at[0].set(f[:, None] * f)
    for order, sites, others, law in [(1, N, L, lost.qudits), (-1, L, N, lost.blocks)]:
        if len(law) > 1:
            present = range(sites, sites + 1 - len(law), -1)
            out = [_Step(d, M, others, -1) for M in present]
            back = [_Step(d, M - 1, others, 1) for M in present]
            tables = [_table(steps, labels[:, ::order], L + 1) for steps in (out, back)]
            rho = _exchanged(rho, jnp.asarray(law, f.dtype), *tables)
    return rho


def _bidiagonals(step: _Step, labels: np.ndarray, size: int) -> np.ndarray:
    """B for each sector in `labels` and each branch, (sectors, 3, 2, size).

    Its two rows are the factors with which entry i stays at i, and moves to i + change.
    """
    d, sites, others, change = step
    own, other = labels.T.astype(float)[..., None]
    i, S = np.arange(size), sites + others + d
    # The sector's wavefunctions are √(s^α (1−s)^|β|) times Jacobi polynomials.
    alpha, beta = own + other + d - 2, (sites - own) - (others - other)
    # The part of a site outside level d that lowers the rank of the traceless tensor.
    lowering = (own if change < 0 else other) / np.maximum(alpha, 1)
    shares = (lowering, 1 - lowering)[::-change]
    weights = (S - i, i + 1) if change > 0 else (S - 1 - i, i)
    sites_sum = sites + d if change > 0 else sites  # dividing by it keeps the trace
    B = np.empty((len(labels), 3, 2, size))
    for row, turn in enumerate((change, -change)):
        before = S - 1.0 - 2 * i  # twice the polynomial's degree, plus α + |β| + 1
        middle = before + turn / 2
        scale = weights[row] / (4 * sites_sum * np.maximum(before * (before + turn), 1))
        B[:, 0, row] = _root(scale, middle + turn * change * (beta + change / 2), alpha)
        for branch, (share, rise) in enumerate(zip(shares, (change, -change), strict=True), 1):
            reach = middle + turn * rise * (alpha + rise / 2)
            B[:, branch, row] = turn * rise * _root(share * scale, reach, beta)
    return B


def _root(scale: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """√(scale · (x² − y²)). It is imaginary only for entries that the sector does not have."""
    return np.sqrt(np.maximum(scale * (x - y) * (x + y), 0))


def _scaled(state: Factors, weight: float) -> Factors:
    return {label: np.sqrt(weight) * F for label, F in state.items()}


def _images(step: _Step, state: Factors) -> Iterator[tuple[tuple[int, int], np.ndarray]]:
    """Each branch's B F, with the sector that it lands in."""
    if not state:
        return
    size = len(next(iter(state.values())))
    bidiagonals = _bidiagonals(step, np.array(list(state)), size)[..., None]
    start, end = (slice(None, -1), slice(1, None))[:: step.change]
    for ((own, other), F), branches in zip(state.items(), bidiagonals, strict=True):
        for (up, across), (stay, move) in zip(_MOVES[step.change], branches, strict=True):
            image = stay * F
            image[end] += move[start] * F[start]
            if image.any():
                yield (own + up, other + across), image


def _compressed(parts: Any, negligible: float) -> Factors:
    """For each sector, the fewest columns whose F Fᵀ is the sum of its parts'."""
    columns, state = defaultdict(list), {}
    for label, F in parts:
        columns[label].append(F)
    for label, F in zip(columns, map(np.hstack, columns.values()), strict=True):
        weights, directions = np.linalg.eigh(F.T @ F)
        if (kept := weights > negligible).any():
            state[label] = F @ directions[:, kept]
    return state


def _table(steps: list[_Step], labels: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """By the sector that a branch lands in: where it starts, and its B at every step."""
    index = {label: j for j, label in enumerate(map(tuple, labels.tolist()))}
    starts = (labels[:, None] - _MOVES[steps[0].change]).tolist()
    source = np.array([[index.get(tuple(start), -1) for start in row] for row in starts])
    B = np.stack([_bidiagonals(step, labels, size)[source, np.arange(3)] for step in steps])
    return source, B * (source >= 0)[..., None, None]


@jax.jit
def _exchanged(
    rho: Array, law: Array, out: tuple[Array, Array], back: tuple[Array, Array]
) -> Array:
    """Σ_r law[r] · (ρ with r sites traced out and r added), by Horner's rule."""

    def step(rho: Array, source: Array, B: Array, change: int) -> Array:
        stay, move = (B[:, :, row, :, None].astype(rho.dtype) for row in (0, 1))
        parts = rho[source]
        for _ in range(2):  # B from the left, then from the right; what rolls round is 0
            parts = (stay * parts + jnp.roll(move * parts, change, axis=-2)).mT
        return parts.sum(1)

    def trace_out(rho: Array, B: Array) -> tuple[Array, Array]:
        return step(rho, out[0], B, -1), rho

    def add(total: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
        B, weight, term = row
        return weight * term + step(total, back[0], B, 1), None

    last, traced = jax.lax.scan(trace_out, rho, out[1])
    return jax.lax.scan(add, law[-1] * last, (back[1], law[:-1], traced), reverse=True)[0]
