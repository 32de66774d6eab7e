"""`jaxqse estimate --noise CHANNEL:STRENGTH`: the prediction, and its lines in the report."""

from collections.abc import Callable, Mapping
from typing import Any

CHANNELS = ("depolarizing", "dephasing", "amplitude_damping")


def parse(spec: str) -> tuple[str, float]:
    """The channel's name and strength, from text such as "depolarizing:0.01"."""
    name, _, number = spec.partition(":")
    channel = name.strip().lower().replace("-", "_").replace("depolarising", "depolarizing")
    if channel not in CHANNELS:
        raise ValueError(f"--noise has no channel {name!r}; choose from {', '.join(CHANNELS)}")
    remedy = f"write it as in {channel}:0.01"
    try:
        strength = float(number)
    except ValueError:
        raise ValueError(f"--noise needs a strength, got {spec!r}; {remedy}") from None
    if not 0 <= strength <= 1:
        raise ValueError(f"--noise needs a strength from 0 to 1, got {number}; {remedy}")
    return channel, strength


def predict(spec: str, probe: Any, load_unitary: Callable[[], Any], seed: int) -> dict[str, Any]:
    """The JSON record. `load_unitary` gives U, or None if only its state is known."""
    channel, strength = parse(spec)

    import jax

    from jaxqse import network
    from jaxqse.noise._performance import depolarized_performance, noisy_performance

    if channel == "depolarizing" or not strength:  # the same whatever U is
        result = depolarized_performance(probe, strength, probe.coefficients.dtype)
    elif (U := load_unitary()) is None:
        raise ValueError(
            f"the effect of {channel} noise depends on all of U, but the input is only a state; "
            "give a matrix or a circuit, or use depolarizing noise"
        )
    else:
        kraus = getattr(network, channel)(probe.d, strength)
        result = noisy_performance(probe, kraus, U, jax.random.key(seed))
    figures = ("conclusive", "infidelity", "conclusive_error", "infidelity_error")
    return {
        "channel": channel,
        "strength": strength,
        **{name: float(getattr(result, name)) for name in figures},
        "samples": result.samples,
    }


def rows(record: Mapping[str, Any]) -> list[tuple[str, str]]:
    """The record as labelled lines."""

    def figure(name: str) -> str:
        if record[name] == 0:
            return "too small for a float"
        error = f"± {record[name + '_error']:.2g}, sampled" if record["samples"] else "exact"
        return f"{record[name]:.6g} ({error})"

    return [
        ("noise", f"{record['channel']} of strength {record['strength']:g} after every query"),
        ("conclusive probability with noise", figure("conclusive")),
        ("infidelity with noise, if conclusive", figure("infidelity")),
    ]
