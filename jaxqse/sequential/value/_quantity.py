"""The numbers that a schedule is for, and how each depends on the error of the estimate V.

Let v = V|0>, m = <v|O|v> and V†(O − m)v = D·u, for a unit vector u. If V†U turns |0> towards u by
the angle θ, the true value is m + 2Dθ, up to terms of second order in V's error.
"""

import os
from dataclasses import dataclass
from functools import cached_property
from numbers import Number
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqse._core import _anp as anp
from jaxqse._core._arithmetic import abs2
from jaxqse._core._errors import InputError, LimitError
from jaxqse._core._tracing import require_concrete
from jaxqse.inputs._operators import as_observable, as_projector
from jaxqse.inputs._register import Register
from jaxqse.inputs.frameworks._labelled import Labelled
from jaxqse.inputs.frameworks._objects import unwrap_operator

MOST_QUANTITIES = 32  # each has rounds of its own; for more, the state is the better buy
_ALIKE = 1e-6  # the relative distance within which two operators are one, as in float32
_MISJUDGED = 0.15  # the share by which a forecast of V's variance may be off


@dataclass(frozen=True, eq=False)
class Quantity:
    """<ψ|O|ψ>, or its square root if O is the projector of an amplitude.

    `labelled` is O as it was given, if it names its qubits.
    """

    matrix: np.ndarray
    is_amplitude: bool
    labelled: Any = None

    def on(self, register: Register | None) -> "Quantity":
        """With O's qubits in the order of these labels of U's."""
        if self.labelled is None or register is None:
            return self
        name = "the schedule's " + ("projector" if self.is_amplitude else "observable")
        return _as_quantity(name, self.labelled, len(self.matrix), register, self.is_amplitude)

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """O's eigenvalues and eigenvectors. A diagonal O keeps the computational basis."""
        diagonal = np.diagonal(self.matrix)
        if np.count_nonzero(self.matrix) == np.count_nonzero(diagonal):
            return diagonal.real, np.eye(len(diagonal), dtype=complex)
        values, vectors = np.linalg.eigh(self.matrix)
        return values, vectors

    @property
    def eigenvalues(self) -> np.ndarray:
        """Those of O."""
        return self.spectrum[0]

    @property
    def span(self) -> float:
        """From O's least eigenvalue to its greatest."""
        return float(np.ptp(self.eigenvalues))

    def shares_plane(self, matrix: np.ndarray) -> bool:
        """Whether this operator is a·O + b, so that the same angle tells its value."""
        own, other = (_traceless(x) for x in (self.matrix, matrix))
        rest = other - own * np.vdot(own, other).real / np.vdot(own, own).real
        return bool(np.linalg.norm(rest) < _ALIKE * np.linalg.norm(other))

    def _key(self) -> tuple[bytes, bool]:
        return (self.matrix + 0j).tobytes(), self.is_amplitude

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Quantity) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


def as_quantities(
    observable: Any, projector: Any, d: int, register: Register | None = None
) -> tuple[Quantity, ...]:
    """The observables and then the projectors. Each argument is one operator, a list, or None."""
    found = list[Quantity]()
    for name, given in (("observable", observable), ("projector", projector)):
        items = given if (several := is_several(given, d)) else [] if given is None else [given]
        if several and not 0 < len(items) <= MOST_QUANTITIES - len(found):
            raise (LimitError if items else InputError)(
                f"{name} lists {len(items)} operators, and a schedule takes 1 to {MOST_QUANTITIES} "
                "in all; for more, estimate the state"
            )
        for k, item in enumerate(items):
            label = f"{name}[{k}]" if several else name
            found.append(_as_quantity(label, item, d, register, name == "projector"))
    return tuple(found)


def is_several(value: Any, d: int) -> bool:
    """Whether this is a list of operators, and not one operator's entries or its d rows."""
    if not isinstance(value, list | tuple):
        return False

    def is_entry(item: Any) -> bool:
        return isinstance(item, Number | np.generic) or getattr(item, "ndim", None) == 0

    def is_row(item: Any) -> bool:
        if isinstance(item, np.ndarray | jax.Array):
            return item.ndim == 1 and len(value) == d
        return isinstance(item, list | tuple) and all(map(is_entry, item))

    return not value or not (all(map(is_entry, value)) or all(map(is_row, value)))


def _as_quantity(
    name: str, value: Any, d: int, register: Register | None, is_amplitude: bool
) -> Quantity:
    require_concrete(f"a schedule's {name} decides its shots, so it cannot be traced", value)
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        read = as_projector if is_amplitude else as_observable
        matrix = as_matrix(read(name, value, d, register))
    if np.linalg.norm(_traceless(matrix)) <= 1e-14 * np.linalg.norm(matrix):
        raise InputError(
            f"{name} is a multiple of the identity, so its value is {matrix[0, 0].real:g} in every "
            "state; leave it out"
        )
    has_labels = not isinstance(value, str | os.PathLike) and isinstance(
        unwrap_operator(name, value), Labelled
    )
    return Quantity(matrix, is_amplitude, value if has_labels else None)


def as_matrix(operator: Any) -> np.ndarray:
    """A checked matrix or diagonal, as a Hermitian matrix on the host."""
    array = np.asarray(operator, complex)
    return np.diag(array) if array.ndim == 1 else (array + array.conj().T) / 2


def _traceless(matrix: np.ndarray) -> np.ndarray:
    return matrix - np.eye(len(matrix)) * matrix.trace() / len(matrix)


class Plane(NamedTuple):
    """O, as the estimate V sees it.

    Attributes:
        mean: m.
        deviation: D, which is O's standard deviation in the state v.
        direction: u.
        across: the mean of O − m in the state Vu.
        trace: that of O − m.
        squares: the trace of (O − m)², less the 2D² that couple v to Vu.
    """

    mean: Any
    deviation: Any
    direction: Any
    across: Any
    trace: Any
    squares: Any

    def value(self, angle: Any, variance: Any) -> Any:
        """The value at this θ. The rest of the state's error, of this variance in each direction,
        counts at its mean.
        """
        turned = self.deviation * anp.sin(2 * angle) + self.across * anp.sin(angle) ** 2
        return self.mean + turned + variance * (self.trace - self.across / 2)

    def second_order(self, variance: Any) -> Any:
        """The standard error that the rest of the state's error leaves in `value`."""
        return variance * anp.sqrt(self.squares + (_MISJUDGED * self.trace) ** 2)


def plane_of(matrix: Any, V: Any) -> Plane:
    """On the host or in a kernel. If v is an eigenvector of O, any u will do."""
    d = len(matrix)
    mean = (V[:, 0].conj() * (matrix * V[:, 0]).sum(-1)).real.sum()
    centred = matrix - mean * np.eye(d, dtype=matrix.dtype)
    image = (V.conj() * (centred * V[:, 0]).sum(-1)[:, None]).sum(0) * (np.arange(d) > 0)
    deviation = anp.sqrt(abs2(image).sum())
    u = anp.where(deviation > 0, image / anp.where(deviation > 0, deviation, 1), np.arange(d) == 1)
    other = (V * u).sum(-1)
    across = (other.conj() * (centred * other).sum(-1)).real.sum()
    squares = anp.maximum(abs2(centred).sum() - 2 * deviation**2, 0)
    return Plane(mean, deviation, u, across, centred.trace().real, squares)


def plane_at(eigenvalues: np.ndarray, mean: float, deviation: float) -> Plane:
    """As much of a plane as a forecast needs, for a state in which O has these moments."""
    centred = eigenvalues - mean
    return Plane(
        mean, deviation, None, 0.0, centred.sum(), max(centred @ centred - 2 * deviation**2, 0)
    )


def plane_in(quantity: Quantity, state: np.ndarray) -> Plane:
    """The same, for this state."""
    image = quantity.matrix @ state
    mean = np.vdot(state, image).real
    return plane_at(quantity.eigenvalues, mean, float(np.linalg.norm(image - mean * state)))


def typical_plane(quantity: Quantity) -> Plane:
    """The same, for the mean over Haar-random states."""
    values = quantity.eigenvalues
    return plane_at(values, values.mean(), values.std() * (1 + 1 / len(values)) ** -0.5)


def extreme_planes(quantity: Quantity) -> tuple[Plane, Plane, Plane]:
    """The same, for the state of the greatest D, and for an eigenstate at each end."""
    values = quantity.eigenvalues
    least, most = values.min(), values.max()
    widest = plane_at(values, (least + most) / 2, quantity.span / 2)
    return widest, plane_at(values, least, 0.0), plane_at(values, most, 0.0)
