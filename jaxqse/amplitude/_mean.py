"""The mean error of an amplitude's estimate, by quadrature over s and the direction ψ⊥."""

import numpy as np

from jaxqse.amplitude._net import directions
from jaxqse.estimates._expectation import gain_and_leak

# The law of s is cut into slices that are even in x, for Pr[s > ·] = exp(−x³), and so follow a
# heavy tail down to 1e-13. The error is nearly linear in θ, with s = sin²θ, so a slice's mean θ
# stands for it. That mean comes from several quantiles, since lobes make θ rise unevenly.
_SLICES, _QUANTILES_IN_SLICE = 256, 4
_EXPONENTS = np.linspace(0, 30 ** (1 / 3), 2 * _SLICES * _QUANTILES_IN_SLICE + 1) ** 3
_MASSES = -np.diff(np.exp(-_EXPONENTS[::2])).reshape(_SLICES, -1)
MEAN_EXPONENTIALS = _EXPONENTS[1::2]


def mean_amplitude_error(
    quantiles: np.ndarray, d: int, rank: int, amplitude: float, infidelity: float
) -> float:
    """E|estimate − amplitude|, to about 0.3 % at worst.

    `quantiles` are the s with Pr[s > ·] = exp(−MEAN_EXPONENTIALS), and `infidelity` is E[s].
    """
    angles = np.arcsin(np.sqrt(np.asarray(quantiles, np.float64))).reshape(_MASSES.shape)
    theta = np.average(angles, axis=1, weights=_MASSES)
    along, norm, rest, weights = directions(d, np.float64(rank))
    a, b = amplitude, np.sqrt((1 - amplitude) * (1 + amplitude))
    gain, leak = gain_and_leak(d, infidelity)
    # The unbiased probability rises above a² by (first · sin θ cos θ + second · sin²θ − bias)/gain.
    # Written so, a tiny error is not the difference of two large numbers.
    first, second = 2 * a * b * along / gain, (b * b * norm + rest - a * a) / gain
    bias = leak * (rank - d * a * a) / gain
    total = 0.0
    for sin, cos, mass in zip(np.sin(theta), np.cos(theta), _MASSES.sum(1), strict=True):
        rise = np.clip(first * (sin * cos) + second * sin**2 - bias, -a * a, b * b)
        errors = abs(rise) / (np.sqrt(a * a + rise) + max(a, 1e-150))
        total += mass * (errors * weights).sum()
    return float(total)
