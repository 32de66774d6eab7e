"""Ready-made losses for `optimize_probe`. Any function from a `Probe` to a number will also do."""

from jaxqse.design._losses import (
    FailureProbability,
    MeanInfidelity,
    MeanTraceDistance,
    MonteCarloInfidelity,
    NoisyInfidelity,
)

__all__ = [
    "FailureProbability",
    "MeanInfidelity",
    "MeanTraceDistance",
    "MonteCarloInfidelity",
    "NoisyInfidelity",
]
