"""Which column of a source is the state to estimate."""

from typing import Any

import numpy as np

from jaxqse._core._checks import integer
from jaxqse._core._errors import InputError
from jaxqse.inputs._circuit import Circuit
from jaxqse.inputs.frameworks._objects import is_sparse


def chosen_column(name: str, source: Any, column: int | None = None) -> int | None:
    """The index of the column that is estimated, or None for a vector, which is its own state.

    A matrix gives its last column, as in the paper. A circuit gives its first, the state that it
    prepares from |0…0>. `column` overrides both, and counts from the end if it is negative.
    """
    if isinstance(source, Circuit):
        d, index = source.d, 0
    elif source.ndim > 1:
        d, index = source.shape[-1], -1
    elif column is None:
        return None
    else:
        raise InputError(
            f"{name} is a state vector, which has no column {column}; leave column out"
        )
    if column is not None:
        index = integer("column", column, -(2**63))
    if not -d <= index < d:
        raise InputError(f"column {index} does not exist at d = {d}; give one from 0 to {d - 1}")
    return index % d


def chosen_state(name: str, source: Any, column: int | None = None) -> Any:
    """The state of a checked vector, batch of matrices, sparse matrix or circuit."""
    index = chosen_column(name, source, column)
    if index is None:
        return source
    if isinstance(source, Circuit):
        return source.state(index)
    if is_sparse(source):
        return source.tocsc()[:, [index]].toarray()[:, 0]
    return source[..., index].copy()


def chosen_last(name: str, source: Any, column: int | None = None) -> np.ndarray | None:
    """A circuit's or an array's matrices, with the chosen column moved last; None for a vector."""
    index = chosen_column(name, source, column)
    if index is None:
        return None
    U = source.matrix() if isinstance(source, Circuit) else source
    return U[..., np.r_[:index, index + 1 : U.shape[-1], index]]
