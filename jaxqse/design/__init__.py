"""Ready-made losses for `optimize_probe`. Any function from a `Probe` to a number will also do."""

from jaxqse.design._losses import (
    FailureProbability,
    MeanInfidelity,
    MeanTraceDistance,
    MonteCarloInfidelity,
)
from jaxqse.design._noisy_losses import InfidelityPerQuery, NoisyInfidelity

__all__ = [
    "FailureProbability",
    "InfidelityPerQuery",
    "MeanInfidelity",
    "MeanTraceDistance",
    "MonteCarloInfidelity",
    "NoisyInfidelity",
]
