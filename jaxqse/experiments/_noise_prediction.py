"""What noise would do to an experiment."""

from collections.abc import Callable
from typing import Any

import jax

from jaxqse.noise import _kraus
from jaxqse.noise._performance import depolarized_performance, noisy_performance
from jaxqse.probe._probe import Probe


def predict_noise(
    channel: str, strength: float, probe: Probe, load_unitary: Callable[[], Any], seed: int
) -> dict[str, Any]:
    """A named channel's effect. `load_unitary` gives U, or None if only its state is known."""
    if channel == "depolarizing" or not strength:  # the same whatever U is
        result = depolarized_performance(probe, strength, probe.coefficients.dtype)
    elif (U := load_unitary()) is None:
        raise ValueError(
            f"the effect of {channel} noise depends on all of U, but the input is only a state; "
            "give a matrix or a circuit, or use depolarizing noise"
        )
    else:
        kraus = getattr(_kraus, channel)(probe.d, strength)
        result = noisy_performance(probe, kraus, U, jax.random.key(seed))
    figures = ("conclusive", "infidelity", "conclusive_error", "infidelity_error")
    return {
        "channel": channel,
        "strength": strength,
        **{name: float(getattr(result, name)) for name in figures},
        "samples": result.samples,
    }
