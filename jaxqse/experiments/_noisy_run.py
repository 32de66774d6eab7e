"""The same experiment with a noise channel after every query."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqse._core._errors import InputError
from jaxqse.channels._channel import Channel, is_depolarizing
from jaxqse.experiments._many_shots import (
    Request,
    law_figures,
    observed_figures,
    run_shots,
    true_amplitude,
)
from jaxqse.inputs._load import Source
from jaxqse.law._chooser import error_distribution
from jaxqse.probe._probe import Probe

# Below this chance of any conclusive shot, the law, which is slowest there, is not worth building.
_HOPELESS = 1e-6


class NoisyRun(NamedTuple):
    """The prediction and the conclusive shots' figures in `summary`, and every shot in `arrays`.

    `arrays` is empty if no shots were drawn. `summary["no_shots"]` then says why.
    """

    channel: Channel
    arrays: dict[str, np.ndarray]
    summary: dict[str, Any]


def run_with_noise(
    source: Source, column: int | None, probe: Probe, channel: Channel, request: Request
) -> NoisyRun:
    """Predict a named channel's effect, and draw shots under it where that is within reach."""
    truth, isotropic = source.state(column), is_depolarizing(channel)
    U = None if isotropic else source.unitary(column)
    if U is None and not isotropic:
        raise InputError(
            f"the effect of {channel.name} noise depends on all of U, but the input is only a "
            "state; give a matrix or a circuit, or use depolarizing noise"
        )
    from jaxqse.network._performance import noisy_performance  # slow to import

    predicted = noisy_performance(probe, channel, U, jax.random.key(request.seed))
    figures = ("conclusive", "infidelity", "conclusive_error", "infidelity_error")
    summary: dict[str, Any] = {
        "channel": channel.name,
        "strength": float(channel.strength),
        **{name: float(getattr(predicted, name)) for name in figures},
        "samples": predicted.samples,
    }
    if summary["conclusive"] * request.shots < _HOPELESS and not request.keep_states:
        reason = "none would be conclusive; use fewer queries a shot (see `jaxqse plan --noise`)"
        return NoisyRun(channel, {}, summary | {"shots": 0, "no_shots": reason})
    try:
        arrays, conclusive, _ = run_shots(truth if U is None else U, probe, request, channel)
    except InputError as error:
        # The prediction reaches further than the shots do, and is worth having without them.
        return NoisyRun(channel, {}, summary | {"shots": 0, "no_shots": str(error)})

    summary |= {"shots": request.shots, "conclusive_shots": int(conclusive.sum())}
    if isotropic:
        summary |= law_figures(error_distribution(probe, channel), request.confidence)
    if conclusive.any():
        amplitude = None if request.good is None else true_amplitude(truth, request.good)
        kept = {name: values[conclusive] for name, values in arrays.items() if name != "states"}
        summary |= observed_figures(kept, summary.get("radius"), amplitude)
    return NoisyRun(channel, arrays | {"conclusive": conclusive}, summary)
