"""Asking for, and printing, what follows from an estimated state. Importing this needs no JAX."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import click

from jaxqse.cli._printing import print_table

if TYPE_CHECKING:
    from jaxqse.inference._estimate import CombinedValue, Estimate

_AMPLITUDES_SHOWN = 8


def value_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add --confidence, --observable and --good."""
    confidence = click.option(
        "--confidence", type=float, default=0.95, show_default=True, metavar="C",
        help="The confidence of the radius and the intervals.",
    )  # fmt: skip
    observable = click.option(
        "--observable", "observables", multiple=True, metavar="PAULI",
        help="Also estimate a Pauli string, such as ZI. May be repeated.",
    )  # fmt: skip
    good = click.option(
        "--good", metavar="STATES", help="Also estimate the amplitude on these basis states."
    )
    return confidence(observable(good(command)))


def values_of(
    estimate: "Estimate", observables: Sequence[str], good: str | None, confidence: float
) -> dict[str, Any]:
    """A report's "expectations" and "amplitude"."""

    def numbers(value: "CombinedValue") -> dict[str, Any]:
        interval = [float(end) for end in value.interval(confidence)]
        return {"value": float(value), "error": float(value.error), "interval": interval}

    return {
        "expectations": {text: numbers(estimate.expectation(text)) for text in observables},
        "amplitude": None if good is None else numbers(estimate.amplitude(good)),
    }


def value_rows(record: Mapping[str, Any]) -> list[tuple[str, str]]:
    """What `values_of` gave, as rows of a table."""
    shown = "{value:.8g} ± {error:.2g}, from {interval[0]:.8g} to {interval[1]:.8g}".format_map
    rows = [(f"<{text}>", shown(numbers)) for text, numbers in record["expectations"].items()]
    return [*rows, ("amplitude", shown(record["amplitude"]))] if record["amplitude"] else rows


def print_state(state: Any) -> None:
    """Print a state's largest amplitudes."""
    largest = sorted(abs(state).argsort()[-_AMPLITUDES_SHOWN:])
    heading = "amplitude" if len(largest) == len(state) else "largest amplitudes"
    print_table([(str(j), f"{state[j]:+.6f}") for j in largest], header=("basis state", heading))
