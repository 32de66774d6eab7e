"""Descending a sampled loss, and keeping only the gain that fresh samples confirm."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from jaxqse.design._descent import Descent, OutOfSteps
from jaxqse.network._sampled import jackknife_error
from jaxqse.probe._probe import Probe

_MOST_STEPS = 50  # smooth changes come first, and by now a descent only fits its samples
_STANDARD_ERRORS = 2.5  # by which a gain must stand out, as it is the best of many


class Confirmed(NamedTuple):
    """The probe chosen, the fresh samples' loss of the choice after each step, and the verdict."""

    probe: Probe
    losses: np.ndarray
    message: str


def descend_and_confirm(
    loss: Any,
    fresh: Any,
    start: Probe,
    tolerance: float,
    max_steps: int,
    advance: Callable[..., None],
) -> Confirmed:
    """Of the steps down `loss`, and the points halfway to them, the best by the `fresh` samples."""
    before = np.asarray(fresh.leaving_one_out(start))
    best, surest, error, losses = start, 0.0, 0.0, [before[0]]

    def judge(*progress: Any) -> None:
        nonlocal best, surest, error
        losses.append(losses[-1])
        for f in (descent.best.f, descent.best.f + descent.first.f):
            probe = Probe(*start.split, f.astype(descent.dtype))
            after = np.asarray(fresh.leaving_one_out(probe))
            doubt = jackknife_error(before - after)
            if (sure := before[0] - after[0] - _STANDARD_ERRORS * doubt) > surest:
                best, surest, error, losses[-1] = probe, sure, doubt, after[0]
        advance(*progress)

    descent = Descent(loss, start, tolerance, min(max_steps, _MOST_STEPS), judge)
    if start.L and descent.first.finite:
        with suppress(OutOfSteps):
            descent.descend(descent.first)
    if best is start:
        message = "fresh samples confirm no gain, so the start is kept; more samples may find one"
    else:
        gain, error = 100 * (1 - losses[-1] / losses[0]), 100 * error / losses[0]
        message = f"fresh samples confirm a gain of {gain:.3g} ± {error:.2g} %"
    return Confirmed(best, np.array(losses), message)
