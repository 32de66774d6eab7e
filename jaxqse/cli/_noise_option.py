"""`jaxqse estimate --noise CHANNEL:STRENGTH`: its text, and its lines in the report."""

from collections.abc import Mapping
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
