"""Amplitude estimation by Brassard, Høyer, Mosca and Tapp, which needs U†."""

import math

import numpy as np

from jaxqse._core._checks import integer
from jaxqse.baselines._discrete import discrete_prediction
from jaxqse.baselines._method import Method, Prediction

MAX_PHASE_POINTS = 10**7


def brassard_outcomes(M: int, amplitude: float) -> tuple[np.ndarray, np.ndarray]:
    """The estimates sin(πy/M), 0 ≤ y ≤ M/2, of phase estimation on M points, and their chances.

    With amplitude sin θ and D(x) = sin²(Mπx) / (M² sin²πx), outcome y has probability
    ½[D(y/M − θ/π) + D(y/M + θ/π)]. Outcomes y and M − y give one estimate, and are merged.
    """
    M = integer("the number of phase points M", M, 1, MAX_PHASE_POINTS)
    y = np.arange(M)
    values, phase = np.sin(np.pi * y[: M // 2 + 1] / M), M * math.asin(amplitude) / math.pi
    if abs(phase - round(phase)) <= 1e-15 * phase:  # on a phase point: exact, not 1e-16 off
        values[round(phase)] = amplitude
        return values, 1.0 * (y[: len(values)] == round(phase))
    offset = y - phase
    offset -= M * np.round(offset / M)
    # Merging y with M − y swaps the two terms, so one of them is enough.
    chances = np.bincount(np.minimum(y, M - y), (np.sinc(offset) / np.sinc(offset / M)) ** 2)
    return values, chances


def _predict(d: int, n: int, rank: int, a: float) -> Prediction:
    """One call prepares the state, and each of M − 1 Grover steps calls U† and U."""
    M = (n + 1) // 2
    return discrete_prediction(brassard_outcomes(M, a), a, 2 * M - 1)


METHOD = Method("phase estimation with U†", "forward+inverse", amplitude=_predict)
