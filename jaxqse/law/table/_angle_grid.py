"""The wavefunction ψ = ±√p(s) sampled in θ, s = sin²θ, finely enough to interpolate exactly.

In θ every term of ψ solves a Schrödinger equation, y'' + (k² − a²/sin²θ − b²/cos²θ) y ≈ 0, with
a = d−2, b = N−L and k ≤ 2L + a + b + 1. That bounds both where ψ lives and how fast it turns.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev

from jaxqse._core._errors import LimitError
from jaxqse._core._memory import require_memory
from jaxqse.probe._basis import basis_values
from jaxqse.probe._series import scaled_series
from jaxqse.probe._split import Split, of_split
from jaxqse.probe._wavefunction import root_weight, wavefunction

NODES = chebyshev.chebpts1(128)
PHASE = 168  # radians of a cosine that 128 nodes interpolate to 1e-14
_MAX_MATRIX = 2**21  # entries of a basis that is worth keeping as a constant of a compiled program
_BYTES_PER_PANEL = 30_000
MAX_GENERAL_L = 500_000


class Panels(NamedTuple):
    """`number` intervals of θ, each `width` wide, from `start`. Outside them ψ² < 1e-30."""

    start: float
    width: float
    number: int

    def angles(self) -> np.ndarray:
        """The nodes, (number, 128)."""
        return self.start + self.width * (np.arange(self.number)[:, None] + (NODES + 1) / 2)


class Samples(NamedTuple):
    """What every route to a whole law gives: `values` at the nodes of `grid`, (number, 128).

    The density of s on conclusive runs is |values|^power. `conclusive` is their probability.
    """

    grid: Panels
    values: Any
    power: int = 2
    conclusive: Any = 1.0


def panels(*splits: Split) -> Panels:
    """Cover each split's classically allowed range of θ, and the Airy tails past both its ends."""
    orders = [(d - 2, abs(N - L), min(L, N), L + N + d - 1) for d, L, N in splits]
    a, b = (min(max(x[j] - margin(min(x[j], x[2])), 0.0) for x in orders) for j in (0, 1))
    k = max(k + 2 * margin(degree) for _, _, degree, k in orders)
    start, stop = turning_points(k, a, b)
    number = math.ceil((stop - start) * math.sqrt((k - a - b) * (k + a + b)) / PHASE)
    return Panels(start, (stop - start) / number, number)


def series_samples(split: Split, f: Any, part: Panels | None = None) -> Samples:
    """ψ for a concrete f, in float64, on all the split's panels or on a part of them."""
    if part is None:
        _check_general(split.L)
    grid, f = part or panels(split), np.asarray(f, np.float64)
    return Samples(grid, wavefunction(split, f / np.linalg.norm(f), np.sin(grid.angles()) ** 2))


def traced_samples(split: Split, f: Any) -> Samples:
    """ψ in f's dtype, and differentiable in f."""
    _check_general(split.L)
    grid = panels(split)
    s = np.sin(grid.angles()) ** 2
    if s.size * (split.L + 1) > _MAX_MATRIX:
        return Samples(grid, _summed_values((split,), f, 0))
    # One matrix product, which a whole batch of probes shares.
    rows = basis_values(split, s.ravel()).astype(f.dtype)
    return Samples(grid, jnp.matmul(f, rows, precision="highest").reshape(s.shape))


def stacked_samples(splits: tuple[Split, ...], index: Any, f: Any) -> Samples:
    """`traced_samples` on splits[index], where the index may be traced. Zeros follow its f."""
    _check_general(len(f) - 1)
    grids = _common_panels(splits)
    check_memory(Panels(0, 0, len(splits) * grids[splits[0]].number), "the laws of this stack")
    start, width = of_split(splits, index, lambda split: grids[split][:2], f.dtype)
    return Samples(Panels(start, width, grids[splits[0]].number), _summed_values(splits, f, index))


def _common_panels(splits: tuple[Split, ...]) -> dict[Split, Panels]:
    """Each split's own range of θ, in as many panels as any of them needs."""
    own = {split: panels(split) for split in splits}
    most = max(grid.number for grid in own.values())
    return {
        split: Panels(start, width * (number / most), most)
        for split, (start, width, number) in own.items()
    }


def _summed_values(splits: tuple[Split, ...], f: Any, index: Any) -> Any:
    grids = _common_panels(splits)

    def nodes(split: Split) -> tuple[np.ndarray, ...]:
        s = np.sin(grids[split].angles()) ** 2
        return s, *root_weight(split, s)

    s, bits, rest = of_split(splits, index, nodes, f.dtype)
    return scaled_series(splits, index, f, s, bits) * rest


def margin(order: int) -> float:
    """The change of order that moves a turning point to where ψ² has fallen by about e⁻⁹⁰."""
    return 50 + 18 * order ** (1 / 3)


def turning_points(k: float, a: float, b: float) -> tuple[float, float]:
    """The two θ at which k² = a²/sin²θ + b²/cos²θ."""
    outer = math.atan2(math.sqrt((k - b + a) * (k + b - a)), abs(b - a))
    inner = math.atan2(math.sqrt((k - b - a) * (k + b + a)), b + a)
    if a > b:
        outer = math.pi - outer
    return max((outer - inner) / 2, 0.0), min((outer + inner) / 2, math.pi / 2)


def check_memory(grid: Panels, what: str) -> None:
    """Refuse a grid whose table would not fit."""
    require_memory(grid.number * _BYTES_PER_PANEL, what, "use fewer queries")


def _check_general(L: int) -> None:
    """Refuse an L at which summing the series at every node would take too long."""
    if L > MAX_GENERAL_L:
        raise LimitError(
            f"the law of a traced probe, or of one not analytic, optimal or planned, takes "
            f"O(L²) time, and L = {L:,} is past its limit of {MAX_GENERAL_L:,}; use fewer queries"
        )
