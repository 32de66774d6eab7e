"""The weight s^(d−2) (1−s)^(N−L) of a split's polynomials, in logarithms."""

import math
from typing import Any

import numpy as np

from jaxqse._core import _anp as anp
from jaxqse.probe._split import Split


def log_normaliser(split: Split) -> float:
    """log C(N−L+d−1, d−1) = log(π_0² / (d−1)), without the cancellation between log-gammas."""
    m, M = sorted((split.d - 1, split.N - split.L))
    if m < 1000:
        return float(np.log1p(M / np.arange(1, m + 1)).sum())
    stirling = sum(
        sign * (1 - 1 / (30 * x * x)) / (12 * x) for sign, x in [(1, m + M), (-1, m), (-1, M)]
    )
    spread = math.log((m + M) / (2 * math.pi * m * M)) / 2
    return m * math.log1p(M / m) + M * math.log1p(m / M) + spread + stirling


def log_weight(split: Split, s: Any) -> Any:
    """log(π_0² s^(d−2) (1−s)^(N−L)), the log-density of Beta(d−1, N−L+1)."""
    d, L, N = split
    with np.errstate(divide="ignore"):
        powers = (d - 2.0) * anp.log(s) if d > 2 else anp.zeros_like(s)
        powers += float(N - L) * anp.log1p(-s) if N > L else 0.0
    return powers + (math.log(d - 1) + log_normaliser(split))
