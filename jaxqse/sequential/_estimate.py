"""A learner's estimate, and what it answers.

Its error bars are those of `_bars`. If a test in `_misfits` fails, they widen to reach the last
round that can be trusted.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex
from scipy.linalg import polar

from jaxqse._core._arithmetic import rephased
from jaxqse._core._errors import InputError, LimitError
from jaxqse.estimates._error_bars import check_confidence
from jaxqse.estimates._estimate import CombinedValue, Estimate
from jaxqse.inputs._arrays import as_array
from jaxqse.inputs._defects import check_unitary
from jaxqse.sequential._angles import MOST_QUBITS, ErrorAngle, error_angles
from jaxqse.sequential._bars import EXACT_GATES, Calibration, MixedBars, decay_range
from jaxqse.sequential._history import History, swapped
from jaxqse.sequential._misfits import diagnose
from jaxqse.sequential.value._interval import Fit, fit_of, measured
from jaxqse.sequential.value._quantity import as_matrix


class SequentialEstimate(Estimate):
    """A learner's estimate. Its radius, expectations and amplitudes are as `combine`'s.

    If the schedule was for an observable or a projector, that one's value is far sharper than the
    state, and so is that of any a·O + b. All else is answered from the first stage's state.

    Attributes:
        state: The estimate, a unit vector whose largest amplitude is real and positive.
        unitary: The estimate of U, up to a phase. Unless the schedule is balanced, its other
            columns are far less accurate than the state, and plain copies leave them unknown.
        queries: The uses of U so far, in all the shots that it was told of.
        decay: The fitted error of one step, as a strength of depolarizing noise.
        leaked: The share of the shots that left the d levels, and were set aside.
        calibration: What `run` or `jaxqse learn` measured of the known gates, or None.
    """

    unitary: Complex[Array, "d d"] = eqx.field(kw_only=True)
    queries: int = eqx.field(static=True, kw_only=True)
    decay: float = eqx.field(static=True, kw_only=True)
    leaked: float = eqx.field(static=True, kw_only=True)
    calibration: Calibration | None = eqx.field(static=True, kw_only=True)
    _history: History = eqx.field(static=True, kw_only=True)
    _fits: tuple[Fit | None, ...] = eqx.field(static=True, kw_only=True)

    def decay_interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """The error bar of `decay`, whatever preparation and readout lose.

        Args:
            confidence: How often it must cover the true decay, up to 0.9999.

        Returns:
            Its low and high ends.
        """
        survivals = self._history.survivals()
        _, low, high = decay_range(len(self.state), survivals, check_confidence(confidence))
        return low, high

    def error_angles(self, ideal: Any) -> dict[str, ErrorAngle]:
        """What to retune: the angles θ for which U = exp(−i Σ θ_P P / 2) · ideal.

        Args:
            ideal: The gate that was meant, as a gate, a circuit or a matrix, on up to 5 qubits.

        Returns:
            For each Pauli string P but the identity, an `ErrorAngle` with its `value`, standard
            `error` and `interval(confidence)`. The strings read as those of `expectation` do.

        >>> from qiskit.circuit.library import RXGate, SXGate
        >>> from qiskit_aer import AerSimulator
        >>> estimate = qse.sequential.run(RXGate(1.87), AerSimulator(seed_simulator=1), 2000)
        >>> print(f"{estimate.error_angles(SXGate())['X'].value:.1f}")  # 1.87 − π/2
        0.3
        """
        history, d = self._history, len(self.state)
        if d & (d - 1):
            raise InputError(f"Pauli axes are those of qubits, and d = {d} is not a power of two")
        if d > 2**MOST_QUBITS:
            raise LimitError(f"error angles are given for up to {MOST_QUBITS} qubits; use unitary")
        if history.allocation.design.copies:
            raise InputError(
                "this schedule measured plain copies, which leave the rest of U unknown; give it "
                "more queries, and allow it more rounds and a higher power"
            )
        if (matrix := as_array("ideal", ideal)).shape != (d, d):
            raise InputError(f"ideal has shape {matrix.shape}; give one {d} × {d} unitary")
        check_unitary("ideal", matrix)
        matrix = polar(np.asarray(matrix, complex)[:, swapped(d, history.column)])[0]
        return error_angles(history.records[-1].V, matrix, history.evidence(), float(self.bias))

    def _value(self, operator: Any, is_amplitude: bool) -> CombinedValue:
        history, matrix = self._history, as_matrix(operator)
        for last, fit in zip(history.last_stages(), self._fits, strict=True):
            if last.readings and last.quantity.shares_plane(matrix):
                known = history.calibration or EXACT_GATES
                value, bars = measured(last, fit, matrix, self._bars, history.noise, known)
                expectation = jnp.asarray(value, self.state.real.dtype)
                return CombinedValue(expectation, operator, self.state, bars, is_amplitude)
        return super()._value(operator, is_amplitude)

    def __repr__(self) -> str:
        leaked = f", leaked={self.leaked:.3g}" if self.leaked else ""
        return (
            f"SequentialEstimate(d={len(self.state)}, queries={self.queries}{leaked}, "
            f"radius={float(self.radius(0.95)):.3g}, fits={bool(self.fits)})"
        )


def estimate_of(history: History) -> SequentialEstimate:
    """The estimate after a history's last record."""
    V = history.records[-1].V
    state = rephased(V[:, 0])
    V = np.column_stack([state, V[:, 1:] * np.vdot(V[:, 0], state)])
    leaked, bars = sum(x.leaked for x in history.told()), error_bars(history)
    contrast = float(history.grid().ranked(1, 0.5).contrast)
    fits = tuple(fit_of(last, bars, contrast, history.noise) for last in history.last_stages())
    later = dict.fromkeys(reason for fit in fits if fit for reason in fit.reasons)
    return SequentialEstimate(
        jnp.asarray(state),
        MixedBars(bars.law, bars.allowance, (*bars.reasons, *later)),
        history.register,
        unitary=jnp.asarray(V[:, swapped(len(V), history.column)]),
        queries=history.queries(),
        decay=decay_range(len(V), history.survivals(), 0.95)[0],
        leaked=leaked / (leaked + sum(int(x.counts.sum()) for x in history.told())),
        calibration=history.calibration,
        _history=history,
        _fits=fits,
    )


def error_bars(history: History) -> MixedBars:
    """Of the estimate after a history's last record."""
    evidence = history.evidence()
    # The protocol learns a declared channel's unitary part with U, and no counts could show it.
    bias = evidence.bias + history.noise.turn
    reasons, allowance = diagnose(history, evidence.grid.ranked(history.spent().top, 0.5), bias)
    law = evidence.law(history.allocation.design.d)
    return MixedBars(law, np.float64(min(bias + allowance, 1)), reasons)
