"""The last stage on real counts: the circuits that it asks for, and the values that they give.

In the plane, a round has up to six circuits: each axis, measured both ways round, so that a
lopsided readout averages out. Its two outcomes are 0 and d − 1, which no one misread bit confuses.
Counting has one circuit in O's eigenbasis, and two checks. Saved learners rest on these circuits.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxqse._core._errors import InputError
from jaxqse.estimates._expectation import debias
from jaxqse.sequential._fit import Record
from jaxqse.sequential.value._endings import COUNTING, Ending
from jaxqse.sequential.value._phase import (
    AXES,
    Posterior,
    axis_shots,
    in_plane,
    shift,
    turn,
    turning,
)
from jaxqse.sequential.value._quantity import Quantity, plane_of


class Reading(NamedTuple):
    """One finished round of the last stage: its counts as told, and the estimate of θ after it."""

    counts: np.ndarray
    leaked: int
    angle: float


def slots(ending: Ending, k: int) -> list[tuple[int, int]]:
    """The circuits of a quantity's round k: which of the round's possible ones, and its shots.

    In the plane, slot 2i + j is axis i, the j-th way round. In counting, all but 0 are checks.
    """
    shots = ending.rounds[k][1]
    if ending.kind == COUNTING:
        each = [shots, *_halves(ending.checks, 0)]
    else:
        dealt = enumerate(axis_shots(shots, k).tolist())
        each = [x for axis, n in dealt for x in _halves(n, k // 2 + axis)]
    return [(slot, n) for slot, n in enumerate(each) if n]


def _halves(shots: int, turn: int) -> tuple[int, int]:
    """The odd shot goes to each half in turn."""
    return (shots + turn % 2) // 2, (shots + 1 - turn % 2) // 2


class LastStage(NamedTuple):
    """One quantity's share of an ending, after the state's rounds have left this record."""

    quantity: Quantity
    ending: Ending
    record: Record
    readings: Sequence[Reading]

    @property
    def d(self) -> int:
        """The dimension."""
        return len(self.record.V)

    def powers(self) -> np.ndarray:
        """Of the finished rounds."""
        return np.array([power for power, _ in self.ending.rounds[: len(self.readings)]], float)

    def aims(self) -> list[float]:
        """The θ that each finished round expected, and then the estimate."""
        return [0.0, *(reading.angle for reading in self.readings)]

    def between(self) -> np.ndarray:
        """The known gate of a step."""
        u = plane_of(self.quantity.matrix, self.record.V).direction
        return turning(u, turn(self.d) * (self.ending.kind != COUNTING)) @ self.record.V.conj().T

    def after(self, k: int, slot: int) -> np.ndarray:
        """The gate that follows the last query of a circuit in round k."""
        d, V = self.d, self.record.V
        if self.ending.kind == COUNTING:
            if slot:
                return np.roll(V.conj().T, self._check_outcome(slot), 0)
            return self.quantity.spectrum[1].conj().T
        u, power = plane_of(self.quantity.matrix, V).direction, self.ending.rounds[k][0]
        angle = (
            (power - 1) * turn(d)
            + power * self.aims()[k]
            + (AXES[slot // 2] + slot % 2 * np.pi) / 2
        )
        basis = np.linalg.qr(np.column_stack([np.eye(d)[0], u]), mode="complete")[0]
        return (V @ turning(u, angle) @ basis[:, [0, *range(2, d), 1]]).conj().T

    def _check_outcome(self, slot: int) -> int:
        """As for the state's checks, the two have opposite bits."""
        return (1, self.d - 2)[slot - 1]

    def sorted_counts(self) -> np.ndarray:
        """(rounds, 3, 3): on each axis, the shots along it, against it, and outside the plane."""
        found = np.zeros((len(self.readings), len(AXES), 3))
        for k, reading in enumerate(self.readings):
            for (slot, _), row in zip(slots(self.ending, k), reading.counts, strict=True):
                ends = (row[-1], row[0]) if slot % 2 else (row[0], row[-1])
                found[k, slot // 2] += *ends, row[1:-1].sum()
        return found

    def checks(self) -> tuple[int, int]:
        """Of a counting round: how many did not come back, and how many there were."""
        rows = self.readings[0].counts[1:]
        outcomes = [self._check_outcome(slot) for slot, _ in slots(self.ending, 0)[1:]]
        return int(rows.sum() - rows[np.arange(len(rows)), outcomes].sum()), int(rows.sum())

    def read(self, table: np.ndarray, prior: float, visibility: Any) -> Reading:
        """The next round, whose last column has the shots that leaked.

        `prior` is θ's variance before any round, and `visibility` gives that at a power.
        """
        reading = Reading(table[:, :-1], int(table[:, -1].sum()), 0.0)
        if self.ending.kind == COUNTING:
            if not reading.counts[0].any():
                raise InputError("the circuit that measures O has no shot left; take more shots")
            return reading
        stage = self._replace(readings=[*self.readings, reading])
        posterior = Posterior.prior(np.float64(prior))
        for power, aim, counts in zip(
            stage.powers(), self.aims(), stage.sorted_counts(), strict=True
        ):
            clear = in_plane(self.d, visibility(power))[1]
            posterior = posterior.after(power, aim, clear, counts[:, :2])
        return reading._replace(angle=float(posterior.moments()[0]))

    def value(self, matrix: np.ndarray, decay: float) -> float:
        """The expectation of this operator, which shares the quantity's plane."""
        d, variance = self.d, self.record.variance
        if self.ending.kind == COUNTING:
            counts = self.readings[0].counts[0]
            mean = counts @ self.outcomes(matrix) / counts.sum()
            return debias(mean, matrix.trace().real, d, decay * (1 - 1 / d))
        plane = plane_of(matrix, self.record.V)
        angle = self.sign(matrix) * (self.aims()[-1] - shift(d, variance)[0])
        return plane.value(angle, variance.column)

    def outcomes(self, matrix: np.ndarray) -> np.ndarray:
        """The operator's value at each outcome of the counting circuit."""
        vectors = self.quantity.spectrum[1]
        return (vectors.conj() * (matrix @ vectors)).real.sum(0)

    def sign(self, matrix: np.ndarray) -> float:
        """−1 if the operator falls where the quantity rises, so that its u is the opposite."""
        own, other = (plane_of(x, self.record.V).direction for x in (self.quantity.matrix, matrix))
        return float(np.sign(np.vdot(own, other).real))
