"""The conclusive state under depolarizing noise, as a tensor network with the symmetry U(d−1).

The channel commutes with every unitary, so the state stays invariant under those that fix |d>. It
is then a direct sum over sectors (p, q). A sector has p qudits and q blocks in a traceless tensor
of the other m = d − 1 levels, and any number k of pairs of one qudit and one block. It holds one
real matrix ρ[k, k′]. The clean probe is sector (0, 0).

Tracing out a site, or adding one, is a sum of three branches. A branch multiplies entry k by the
root of a weight, and moves it. It moves k and k′ alike, so the diagonals k′ − k never mix. We store
a state as X[sector, k, diagonal], and can work on a few diagonals at a time.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqse._core._checks import is_traced
from jaxqse.probe._split import Split

# The change in (own, other, k) of each branch. `own` is p for a qudit, and q for a block.
_MOVES = {-1: [(0, 0, 0), (-1, 0, 0), (0, 1, -1)], 1: [(0, 0, 0), (1, 0, 0), (0, -1, 1)]}


def sectors_within(split: Split, most: int) -> np.ndarray:
    """The (p, q), from (0, 0), that replacing `most` sites can reach. For a qubit, pq = 0."""
    p, q = np.indices((min(most, split.N) + 1, min(most, split.L) + 1)).reshape(2, -1)
    return np.column_stack([p, q])[(p * q == 0) | (split.d > 2)]


def noisy_diagonals(
    split: Split, most: int, a: Any, blocks: Any, singles: Any, diagonals: Any
) -> Any:
    """X for the probe Σ a_k |k>, given the laws of how many blocks and qudits are replaced."""
    xp: Any = jnp if is_traced(a, blocks, diagonals) else np
    sectors, k = sectors_within(split, most), np.arange(split.L + 1)
    partner = xp.minimum(k[:, None] + diagonals, split.L + 1)  # k′, or the place of a zero
    clean = a[:, None] * xp.pad(a, (0, 1))[partner]
    X = xp.pad(clean[None], [(0, len(sectors) - 1), (0, 0), (0, 0)])
    for labels, sites, law in [(sectors, split.N, singles), (sectors[:, ::-1], split.L, blocks)]:
        X = _replace(xp, partial(_step, xp, split.d, labels, partner), X, sites, law)
    return X


def _replace(xp: Any, step: Callable[..., Any], X: Any, sites: int, law: Any) -> Any:
    """Σ_r law[r] · (X with r sites traced out and r added), by Horner's rule."""
    present = (sites - np.arange(len(law) - 1)).astype(X.dtype)
    if xp is np:
        traced = [X]
        for M in present:
            traced.append(step(-1, M, traced[-1]))
        total = law[-1] * traced.pop()
        for M, weight in zip(present[::-1], law[-2::-1], strict=True):
            total = weight * traced.pop() + step(1, M - 1, total)
        return total

    def add(total: Any, row: tuple[Any, Any, Any]) -> tuple[Any, None]:
        M, weight, term = row
        return weight * term + step(1, M - 1, total), None

    last, traced = jax.lax.scan(lambda X, M: (step(-1, M, X), X), X, present)
    return jax.lax.scan(add, law[-1] * last, (present, law[:-1], traced), reverse=True)[0]


def _step(xp: Any, d: int, labels: np.ndarray, partner: Any, change: int, M: Any, X: Any) -> Any:
    """Trace out (change = −1) or add (+1) one of M like sites. The trace of X is kept."""
    index = {label: j for j, label in enumerate(map(tuple, labels.tolist()))}
    k, total = np.arange(X.shape[1]), 0
    for branch, (up, across, shift) in enumerate(_MOVES[change]):
        before = labels - [up, across]
        source = np.array([index.get(label, -1) for label in map(tuple, before.tolist())])
        own, other = np.maximum(before, 0).T[..., None]
        fixed = _weights(d, own, other, k - shift, change)[branch] * np.ones(len(k))
        weight = fixed.astype(X.dtype) + M * (branch == 0)
        exists = (source[:, None] >= 0) & (k >= shift) & (k - shift < len(k))
        root = xp.sqrt(xp.maximum(weight, 0) * exists / (M if change < 0 else M + d))
        moved = X[source[:, None], np.clip(k - shift, 0, len(k) - 1)] if branch else X
        total = total + moved * root[..., None] * xp.pad(root, [(0, 0), (0, 1)])[:, partner]
    return total


def _weights(d: int, own: np.ndarray, other: np.ndarray, k: np.ndarray, change: int) -> list[Any]:
    """The three branches' weights, but for the M that the first one adds."""
    size = own + other + d - 2.0
    share = np.divide(own if change < 0 else other, size, out=np.zeros(size.shape), where=size > 0)
    if change < 0:
        return [-own - k, share * (size + k), (1 - share) * k]
    return [1 - own - k, (1 - share) * (size + 1 + k), share * (k + 1)]
