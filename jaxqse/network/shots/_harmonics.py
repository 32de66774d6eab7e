"""A conclusive state as a function on the outcomes: its expansion in spherical harmonics.

A state ψ of L blocks and N qudits gives each outcome v the amplitude <η_v|ψ>. That is a function on
the unit sphere of C^d, and the map to it preserves lengths. This file has the constant tables that
take ψ from occupations to an orthonormal basis of such functions, one level a = 1…d at a time.

Let level a hold x blocks and y qudits. Its charge is m = y − x, and it has min(x, y) pairs.
A harmonic of the first a levels is one of the first a − 1, times a factor

    e^(−imφ) · (1−s)^(|m|/2) s^(g/2) · π_j(s).

Here φ is the phase of v_a, s is the share of |v_1|² + … + |v_a|² that lies in the lower levels, g
is the lower harmonic's degree, and π_j is orthonormal for the weight s^(g+a−2) (1−s)^|m|. The new
degree is g + |m| + 2j. A family is a lower harmonic and a charge; its members differ in j.

Within a family, the change from pairs to j is `coupling` for a clean probe of another size.
"""

from typing import NamedTuple

import numpy as np

from jaxqse._core._cache import cached
from jaxqse.network._bond_basis import coupling, occupations
from jaxqse.probe._split import Split


class Recoupling(NamedTuple):
    """One level's change of basis. In every table of indices, −1 stands for a zero."""

    members: np.ndarray  # (groups, L + 1): the entries that mix, by their pairs in lower levels
    kind: np.ndarray  # (groups,): which matrix mixes them
    matrices: np.ndarray  # (kinds, j, pairs)
    back: np.ndarray  # (entries,): where each entry then is among the (groups, j)


class Families(NamedTuple):
    """One level's families, as the sampler needs them."""

    harmonics: np.ndarray  # (families, L + 1): the members, by j
    alpha: np.ndarray  # (families,): the weight's power of s
    beta: np.ndarray  # (families,): its power of 1 − s
    by_charge: np.ndarray  # (lower harmonics, charges): the families, by rising charge


@cached
def harmonic_tables(split: Split, cap: int) -> tuple[list[Recoupling], list[Families]]:
    """The recouplings of levels 2…d and the families of levels 1…d.

    A state's entries are numbered by the occupation of the blocks, and then by that of the qudits,
    of which at most `cap` are outside the last level.
    """
    d, L, N = split
    x, y = (
        np.column_stack([o, total - o.sum(axis=1)])
        for o, total in [(occupations(d, L), L), (occupations(d, cap), N)]
    )
    charges = (y - x[:, None]).reshape(-1, d)
    pairs = np.minimum(y, x[:, None]).reshape(-1, d)
    # What each entry stands for in the levels done so far. Recoupling leaves an entry in its place:
    # the entry with k pairs below and j in the new level becomes harmonic j with k pairs.
    harmonic, degree, below = np.zeros((3, len(pairs)), int)
    recouplings, families = [], []
    for a in range(d):
        m, j = charges[:, a], pairs[:, a] * (a > 0)
        alpha, beta = degree + a - 1, np.abs(m)
        if a == 0:
            below = pairs[:, 0]
        else:
            group = _numbered(harmonic, m, below + j, *charges.T[a + 1 :], *pairs.T[a + 1 :])
            recouplings.append(_recoupling(group, below, j, alpha, beta, L))
        family = _numbered(harmonic, m)
        first = np.unique(family, return_index=True)[1]
        # The last level's charge follows from the others, so it needs one column.
        by_charge = _table(harmonic, (m - m.min()) * (a < d - 1), family)
        harmonic, degree = _numbered(family, j), degree + beta + 2 * j
        families.append(Families(_table(family, j, harmonic), alpha[first], beta[first], by_charge))
    return recouplings, families


def _recoupling(
    group: np.ndarray, below: np.ndarray, j: np.ndarray, alpha: np.ndarray, beta: np.ndarray, L: int
) -> Recoupling:
    first = np.unique(group, return_index=True)[1]
    labels = np.column_stack([alpha, beta, below + j])[first]
    kinds, kind = np.unique(labels, axis=0, return_inverse=True)
    matrices = np.zeros((len(kinds), L + 1, L + 1))
    for matrix, (power, charge, total) in zip(matrices, kinds.tolist(), strict=True):
        matrix[: total + 1, : total + 1] = coupling(Split(power + 2, total, total + charge))[::-1]
    members = _table(group, below, np.arange(len(group)))
    return Recoupling(members, kind.ravel(), matrices, group * (L + 1) + j)


def _numbered(*columns: np.ndarray) -> np.ndarray:
    """A number from 0 for each distinct row of these columns, in lexicographic order."""
    number = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        number = np.unique(
            number * (np.ptp(column) + 1) + column - column.min(), return_inverse=True
        )[1]
    return number


def _table(row: np.ndarray, column: np.ndarray, value: np.ndarray) -> np.ndarray:
    table = np.full((row.max() + 1, column.max() + 1), -1)
    table[row, column] = value
    return table
