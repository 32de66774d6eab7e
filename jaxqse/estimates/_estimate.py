"""An estimate of a state with error bars, whichever protocol made it."""

import math
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxqse._core._checks import integer
from jaxqse._core._errors import InputError, InputTypeError
from jaxqse._core._memory import require_memory
from jaxqse._core._tracing import known, repr_of_values
from jaxqse.estimates._error_bars import ErrorBars, check_confidence, widened
from jaxqse.estimates._expectation import amplitude_of
from jaxqse.inputs._operators import as_observable, as_projector
from jaxqse.inputs._register import LOST_LABELS, Register, listed

_USUAL_TAIL = 0.025


class CombinedValue(eqx.Module):
    """An expectation or an amplitude of an estimated state, with its error bars."""

    _expectation: Float[Array, "*batch"]
    _operator: Any
    _state: Complex[Array, "*batch d"]
    _bars: ErrorBars
    _is_amplitude: bool = eqx.field(static=True)

    @property
    def value(self) -> Float[Array, "*batch"]:
        """The estimate. An expectation is corrected for bias, so it can pass O's eigenvalues."""
        return self._shown(self._expectation)

    @property
    def error(self) -> Float[Array, "*batch"]:
        """The standard error, which leaves out the allowance for bias.

        For an amplitude it is half the range that its square's error spans.
        """
        low, high = self._around(self._bars.spread(self._operator, self._state, _USUAL_TAIL)[0])
        return (self._shown(high) - self._shown(low)) / 2

    def interval(self, confidence: float = 0.95) -> tuple[Array, Array]:
        """An interval that covers the true value. It includes the allowance for bias.

        Args:
            confidence: how often it must, up to 0.9999.

        Returns:
            Its low and high ends.
        """
        tail = (1 - check_confidence(confidence)) / 2
        low, high = self._around(self._bars.spread(self._operator, self._state, tail)[1])
        if np.any(known(bias := self._bars.bias(), 1)):
            low, high = widened(self._operator, low, high, bias)
        return self._shown(low), self._shown(high)

    def __float__(self) -> float:
        return float(self.value)

    @repr_of_values
    def __repr__(self) -> str:
        if self._state.ndim > 1:
            return f"CombinedValue(shape={np.shape(self._expectation)})"
        return f"CombinedValue({float(self):.8g} ± {float(self.error):.2g})"

    def _around(self, reach: Array) -> tuple[Array, Array]:
        middle = self._expectation
        reach = reach + 4 * jnp.finfo(middle.dtype).eps * jnp.abs(middle)
        if self._is_amplitude:  # a probability past 0 or 1 would leave too short an interval
            middle = jnp.clip(middle, 0, 1)
        return middle - reach, middle + reach

    def _shown(self, expectation: Array) -> Array:
        return amplitude_of(expectation) if self._is_amplitude else expectation


class Estimate(eqx.Module):
    """An estimate of a state, with error bars.

    Attributes:
        state: the estimate, a unit vector whose largest amplitude is real and positive.
    """

    state: Complex[Array, "*batch d"]
    _bars: ErrorBars
    _register: Register | None = eqx.field(default=None, static=True)  # the source's labels

    @property
    def fits(self) -> Bool[Array, "*batch"]:
        """Whether the outcomes agree with the model that the error bars rest on."""
        return self._bars.fits()

    @property
    def bias(self) -> Float[Array, "*batch"]:
        """The part of `radius` that allows for errors which no number of shots would remove.

        It is a trace distance, and every interval is widened by what it could do.
        """
        bias = jnp.asarray(self._bars.bias(), self.state.real.dtype)
        return jnp.broadcast_to(bias, self.state.shape[:-1])

    def radius(self, confidence: float = 0.95) -> Float[Array, "*batch"]:
        """How far the true state can be from `state`.

        Args:
            confidence: how often the truth must lie within the radius, up to 0.9999.

        Returns:
            A trace distance, √(1 − fidelity). It bounds that of every `density_matrix` too.
        """
        return self._bars.radius(self.state, confidence)

    def expectation(self, observable: Any) -> CombinedValue:
        """Estimate <ψ|O|ψ>.

        Args:
            observable: O, in any form that `StateEstimate.expectation` takes: a Hermitian matrix,
                its diagonal, a Pauli string, or another framework's operator.

        Returns:
            The estimate's `value`, standard `error` and `interval(confidence)`.
        """
        operator = as_observable("observable", observable, self.state.shape[-1], self._register)
        return self._value(operator, is_amplitude=False)

    def amplitude(self, projector: Any) -> CombinedValue:
        """Estimate ‖Π ψ‖.

        Args:
            projector: Π, in any form that `estimate_amplitude` takes: a matrix, a boolean mask,
                text such as "1**", or another framework's operator.

        Returns:
            The estimate's `value`, standard `error` and `interval(confidence)`.
        """
        operator = as_projector("projector", projector, self.state.shape[-1], self._register)
        return self._value(operator, is_amplitude=True)

    def density_matrix(
        self, keep: Any, dims: Sequence[int] | None = None
    ) -> Complex[Array, "*batch kept kept"]:
        """The mixed state of some qubits, where U prepares a purification of it.

        Args:
            keep: the qubits to keep, or one. They go by the source's own labels, if it has any. A
                bare array's are numbered from the left of a basis label, as a Pauli string reads.
            dims: the dimensions of the state's parts from the left, if they are not qubits. `keep`
                then numbers these parts.

        Returns:
            The partial trace of `state` over the other qubits. Its qubit j is `keep[j]`, in the
            source's convention: `keep[0]` is the rightmost bit for Qiskit and OpenQASM, and
            otherwise the leftmost.
        """
        return reduced_state(self.state, keep, dims, self._register)

    def _value(self, operator: Any, is_amplitude: bool) -> CombinedValue:
        expectation = self._bars.unbiased(operator, self.state)
        return CombinedValue(expectation, operator, self.state, self._bars, is_amplitude)


def reduced_state(
    state: Array, keep: Any, dims: Sequence[int] | None, register: Register | None
) -> Array:
    """Trace |ψ><ψ| over all but `keep`. Qubit j of the result is `keep[j]`.

    The result is in the source's convention: its qubit 0 is the rightmost bit for Qiskit, and
    otherwise the leftmost. So qubits listed in ascending order give each framework's own trace.
    """
    single = (
        isinstance(keep, str) or not isinstance(keep, Iterable) or getattr(keep, "ndim", 1) == 0
    )
    wanted = [keep] if single else list(keep)
    parts = _parts(state.shape[-1], dims, register)
    if parts.labelling == "loose" and not any(isinstance(key, int) for key in parts.all_keys()):
        # An array on named qubits can also be numbered, as any other array is.
        parts = parts if all(parts.axis(x) is not None for x in wanted) else _numbered(parts.shape)
    shape, kept = parts.shape, [_axis(parts, label) for label in wanted]
    if not kept or len(set(kept)) < len(kept):
        raise InputError(f"keep must name at least one qubit, and none twice; got {wanted}")
    if parts.framework == "qiskit":
        kept.reverse()
    if dims is None and register is not None and register.labelling == "lost":
        warnings.warn(
            f"{LOST_LABELS}, so keep counts from the leftmost bit; give dims= to confirm that",
            stacklevel=3,
        )

    batch, size = state.shape[:-1], math.prod(shape[axis] for axis in kept)
    entries = math.prod(batch) * size**2
    require_memory(entries * state.dtype.itemsize, "this density matrix", "keep fewer qubits")
    sources = [len(batch) + axis for axis in kept]
    targets = [len(batch) + place for place in range(len(kept))]
    factor = jnp.moveaxis(state.reshape(*batch, *shape), sources, targets).reshape(*batch, size, -1)
    return jnp.matmul(factor, factor.conj().mT, precision="highest")


def _axis(parts: Register, label: Any) -> int:
    axis = None if isinstance(label, bool) else parts.axis(label)
    if axis is None:
        raise InputError(
            f"keep holds {label!r}, which is not a qubit of the state; "
            f"choose from {listed(parts.labels)}"
        )
    return axis


def _parts(d: int, dims: Sequence[int] | None, register: Register | None) -> Register:
    """The parts that `keep` names: the source's qubits, or else parts numbered from the left."""
    if dims is not None:
        if not isinstance(dims, Iterable):
            raise InputTypeError(
                f"dims must list the parts' dimensions, as in (2, 3); got {dims!r}"
            )
        shape = tuple(integer("each of dims", size, 1) for size in dims)
        if math.prod(shape) != d:
            raise InputError(f"dims = {shape} must multiply to d = {d}")
        return _numbered(shape)
    if register is not None and register.labelling != "lost":
        return register
    if d & (d - 1):
        raise InputError(f"d = {d} is not a power of two; give the parts' dimensions as dims=")
    return _numbered((2,) * (d.bit_length() - 1))


def _numbered(shape: tuple[int, ...]) -> Register:
    """Parts numbered from the left, as PennyLane's wires are."""
    return Register("pennylane", tuple(range(len(shape))), shape)
