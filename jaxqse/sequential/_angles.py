"""A gate's error as rotations about the Pauli axes, which say what to retune."""

import itertools
from dataclasses import dataclass, field
from functools import reduce

import numpy as np
from scipy.linalg import schur
from scipy.optimize import brentq
from scipy.special import ndtr

from jaxqse.estimates._error_bars import check_confidence
from jaxqse.sequential._bars import Evidence
from jaxqse.sequential._forecast import in_column

_PAULIS = {
    "I": np.eye(2),
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1]),
}
MOST_QUBITS = 5  # with 1,023 angles


@dataclass(frozen=True, eq=False, repr=False)
class ErrorAngle:
    """A rotation about one Pauli axis, in radians, with its error bars.

    Attributes:
        value: The estimate.
    """

    value: float
    _weights: np.ndarray = field(kw_only=True)  # of the visibilities
    _errors: np.ndarray = field(kw_only=True)  # the standard error at each
    _bias: float = field(kw_only=True)

    @property
    def error(self) -> float:
        """The standard error, which leaves out the allowance for bias."""
        return self._reach(2 * ndtr(1) - 1)

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """An interval that covers the true angle. It includes the allowance for bias.

        Args:
            confidence: How often it must, up to 0.9999.

        Returns:
            Its low and high ends.
        """
        reach = self._reach(check_confidence(confidence)) + self._bias
        return self.value - reach, self.value + reach

    def _reach(self, confidence: float) -> float:
        """Of a mixture of normal laws."""

        def surplus(reach: float) -> float:
            return 2 * self._weights @ ndtr(reach / self._errors) - 1 - confidence

        return brentq(surplus, 0, 10 * self._errors.max(), xtol=1e-6 * self._errors.min())

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        return f"ErrorAngle({self.value:.6g} ± {self.error:.2g})"


def error_angles(
    V: np.ndarray, ideal: np.ndarray, evidence: Evidence, bias: float
) -> dict[str, ErrorAngle]:
    """The θ for which V = exp(−i Σ θ_P P / 2) · ideal, up to a phase.

    Both have the wanted column first. With V†U = exp(−iH), an angle errs by 2 tr(V†PV H) / d.
    """
    d, forecast = len(V), evidence.forecast
    generator, column = _generator(V @ ideal.conj().T), in_column(d)
    weights, angles = evidence.grid.probabilities(), {}
    for letters in list(itertools.product(_PAULIS, repeat=d.bit_length() - 1))[1:]:
        P = reduce(np.kron, [_PAULIS[letter] for letter in letters])
        share = (np.abs(V.conj().T @ P @ V)[column] ** 2).sum() / d
        variance = share * forecast.mean / (d - 1) + (1 - share) * forecast.rest
        angles["".join(letters)] = ErrorAngle(
            float(2 * np.vdot(P, generator).real / d),
            _weights=weights,
            _errors=2 * np.sqrt((variance + evidence.extra / (d - 1)) / d),
            _bias=2 * bias,  # a rotation by θ moves a state by θ/2 at most
        )
    return angles


def _generator(E: np.ndarray) -> np.ndarray:
    """The K of least spread for which E = exp(−iK), up to a phase."""
    triangle, vectors = schur(E, output="complex")
    phases = np.angle(triangle.diagonal())
    # Cut the circle in its widest gap.
    order = np.sort(phases)
    first = order[np.diff(order, prepend=order[-1] - 2 * np.pi).argmax()]
    return -(vectors * ((phases - first) % (2 * np.pi))) @ vectors.conj().T
