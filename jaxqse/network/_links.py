"""Site tensors in sparse form: a new bond state and a physical level fix the old bond state."""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from jaxqse._core import _anp as anp
from jaxqse._core._cache import cached
from jaxqse.network._bond_basis import occupations


class Link(NamedTuple):
    """The isometry A[source[a, j], a, j] = weight[a, j]. Both have shape (levels, new bond)."""

    source: np.ndarray
    weight: Any


def levels(d: int, cap: int) -> int:
    """How many physical levels a chain can hold: with a cap of 0, only the last."""
    return d if cap else 1


def dicke_link(d: int, cap: int, m: Any) -> Link:
    """The m-th site of a chain of Dicke states: |o; m> = Σ_a √(o_a / m) |o − e_a; m−1>|a>.

    Level d holds o_d = m − Σo. States with Σo > m do not exist yet, and draw only on others that
    do not. m may be traced; the weights then take its dtype.
    """
    source, counts = _dicke_table(d, cap)
    last = np.arange(len(source))[:, None] == len(source) - 1
    filled = m * last + counts.astype(getattr(m, "dtype", float))
    return Link(source, anp.sqrt(filled.clip(0) / m))


@cached
def _dicke_table(d: int, cap: int) -> tuple[np.ndarray, np.ndarray]:
    states = occupations(d, cap)
    index = {state.tobytes(): j for j, state in enumerate(states)}
    source = np.zeros((d, len(states)), np.int32)
    source[-1] = np.arange(len(states))
    for j, a in zip(*np.nonzero(states), strict=True):
        source[a, j] = index[(states[j] - (np.arange(d - 1) == a)).tobytes()]
    counts = np.vstack([states.T, -states.sum(axis=1)])
    return source[-levels(d, cap) :], counts[-levels(d, cap) :]


@cached
def block_link(d: int, m: int) -> Link:
    """The m-th qudit of an antisymmetric block. Its bond is the set of levels used so far.

    The bond after the last qudit is the unused level j, for the state
    Σ ε(a_1…a_(d−1), j) |a_1…a_(d−1)> / √((d−1)!).
    """
    index = {used: j for j, used in enumerate(combinations(range(d), m - 1))}
    sets = list(combinations(range(d), m))
    source, weight = np.zeros((d, len(sets)), np.int32), np.zeros((d, len(sets)))
    for j, used in enumerate(sets):
        for place, a in enumerate(used):
            source[a, j] = index[used[:place] + used[place + 1 :]]
            weight[a, j] = (-1) ** (m - 1 - place) / np.sqrt(m)
    if m == d - 1:  # set j lacks level d−1−j, which is j transpositions from its place
        return Link(source[:, ::-1], (weight * (-1.0) ** np.arange(d))[:, ::-1])
    return Link(source, weight)


def doubled(link: Link, old_size: int) -> Link:
    """A ⊗ A, for the ket and the bra of a density matrix together."""
    source = link.source[:, None, :, None] * old_size + link.source[None, :, None, :]
    weight = link.weight[:, None, :, None] * link.weight[None, :, None, :]
    shape = (len(link.source) ** 2, -1)
    return Link(source.reshape(shape), weight.reshape(shape))
