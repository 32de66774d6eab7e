"""What `combine` and `learn` report of an estimate."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from jaxqse.cli._printing import Report, Rows, print_section, remark
from jaxqse.estimates._alarm import MISFIT
from jaxqse.estimates._estimate import CombinedValue, Estimate

_AMPLITUDES_SHOWN = 8  # all those of three qubits


def answers(
    estimate: Estimate, confidence: float, observables: Sequence[str], good: str | None
) -> Report:
    """The error bars, which are None if there are none, the values asked for, and the state."""
    numbers = partial(value_record, confidence=confidence)
    bars = estimate._bars
    refusal = getattr(bars, "refusal", None)
    return {
        "radius": None if refusal else float(estimate.radius(confidence)),
        "bias": None if refusal else float(estimate.bias),
        "fits": None if refusal else not bars.misfits(),
        "misfits": list(bars.misfits()),
        "expectations": {text: numbers(estimate.expectation(text)) for text in observables},
        "amplitude": None if good is None else numbers(estimate.amplitude(good)),
        "state": np.asarray(estimate.state),
    }


def value_record(value: CombinedValue, confidence: float) -> Report:
    """An expectation or an amplitude, with its error bars."""
    interval = [float(end) for end in value.interval(confidence)]
    return {"value": float(value), "error": float(value.error), "interval": interval}


def warn_of_misfits(record: Report) -> None:
    """In place of the library's own warning, which the commands hold back."""
    if record["misfits"]:
        remark(f"warning: {MISFIT}: {'; '.join(record['misfits'])}")


def radius_rows(record: Report) -> Rows:
    """The radius and the bias, as rows of a table."""
    yield "radius in trace distance", f"{record['radius']:.4g}"
    if record["bias"]:
        yield "of which allowed for bias", f"{record['bias']:.4g}"


def value_rows(record: Report) -> Rows:
    """The expectations and the amplitude, as rows of a table."""
    shown = "{value:.8g} ± {error:.2g}, from {interval[0]:.8g} to {interval[1]:.8g}".format_map
    for text, numbers in record["expectations"].items():
        yield f"<{text}>", shown(numbers)
    if record["amplitude"]:
        yield "amplitude", shown(record["amplitude"])


def print_state(state: np.ndarray) -> None:
    """Print a state's largest amplitudes."""
    largest = sorted(abs(state).argsort()[-_AMPLITUDES_SHOWN:])
    heading = "amplitude" if len(largest) == len(state) else "largest amplitudes"
    print_section([(str(j), f"{state[j]:+.6f}") for j in largest], ("basis state", heading))
