"""How n queries divide into L antisymmetric blocks of d − 1 qudits, and N single qudits."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxqse._core import _anp as anp
from jaxqse._core._checks import MAX_DIMENSION, integer
from jaxqse._core._errors import InputError, LimitError
from jaxqse._core._memory import require_memory

MAX_L = 10**7
MAX_QUERIES = 10**12


class Split(NamedTuple):
    """The dimension d, the number L of blocks of d − 1 qudits, and the number N of single qudits.

    >>> split = qse.Probe.analytic(3, 60).split
    >>> split, split.queries
    (Split(d=3, L=10, N=40), 60)
    """

    d: int
    L: int
    N: int

    @property
    def queries(self) -> int:
        """The number n = (d−1)L + N of forward queries to U in one run."""
        return (self.d - 1) * self.L + self.N

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """The paper's Young diagrams γ_i = (N + L − i, L, …, L, i), for 0 ≤ i ≤ L."""
        d, L, N = self
        require_memory(8 * (d + 16) * (L + 1), f"listing {L + 1:,} shapes", "use a smaller probe")
        return [(N + L - i, *(L,) * (d - 2), i) for i in range(L + 1)]


def split_of(d: int, n: int, L: int) -> Split:
    """The split of n queries with L blocks. N takes the rest."""
    return Split(d, L, n - (d - 1) * L)


def paper_split(d: int, n: int) -> Split:
    """The paper's split, with L = n // 2d."""
    return split_of(d, n, n // (2 * d))


def asymptotic_best_split(d: int, n: int) -> Split:
    """The split that maximises (L + d/2)(N + d/2), and so about minimises the infidelity."""
    return split_of(d, n, min(max(round((2 * n - d * (d - 2)) / (4 * (d - 1))), 0), n // d))


def conjugate_split(d: int, n: int) -> Split:
    """The best split if one query to U* does the work of a block, so that n = L + N."""
    return Split(d, n // 2, n - n // 2)


def of_split(
    splits: Sequence[Split], index: Any, constants: Callable[[Split], Any], dtype: Any
) -> Any:
    """`constants(splits[index])` for an index that may be traced. They must have one shape.

    The host finds them for every split, in float64, and the kernel only picks.
    """
    table = np.array([constants(split) for split in splits], dtype)
    return table[0] if len(splits) == 1 else anp.take(table, index)


def check_size(d: Any, n: Any) -> tuple[int, int]:
    """Return a dimension and a number of queries that are within the limits."""
    return integer("d", d, 2, MAX_DIMENSION), integer("n", n, 1, MAX_QUERIES)


def check_split(d: Any, L: Any, N: Any) -> Split:
    """Return a user's three numbers as a split that is within the limits."""
    split = Split(integer("d", d, 2), integer("L", L, 0), integer("N", N, 0))
    if split.N < split.L:
        raise InputError(f"a split needs N ≥ L, got L = {split.L} and N = {split.N}")
    check_size(split.d, split.queries)
    if split.L > MAX_L:
        raise LimitError(
            f"the probe would have L = {split.L:,}, past the limit of {MAX_L:,}; use fewer queries "
            "(analytic_infidelity has no limit)"
        )
    return split
