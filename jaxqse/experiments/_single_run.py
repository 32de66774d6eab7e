"""One experiment: many shots at one state, set beside what the theory predicts."""

import math
from functools import reduce
from typing import Any

import jax
import numpy as np

from jaxqse._core._errors import InputError
from jaxqse._core._memory import require_memory
from jaxqse.channels._channel import Channel, is_depolarizing
from jaxqse.experiments._many_shots import (
    Request,
    Run,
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


def example_source(d: int = 8) -> Source:
    """At d = 8, exp(−iH) for H = Z₀Z₁ + Z₁Z₂ + X₀ + 0.7 X₁ + 0.4 X₂. At any other d, a state."""
    if d != 8:
        require_memory(64 * d, f"the built-in example at d = {d:,}", "use a smaller dimension")
        x = np.linspace(-1, 2, d)
        packet = np.exp(2j * x - x**2 / 2)
        return Source("the built-in example, a wave packet", packet / np.linalg.norm(packet))
    paulis = {"I": np.eye(2), "X": np.eye(2)[::-1], "Z": np.diag([1.0, -1.0])}
    terms = {"IZZ": 1, "ZZI": 1, "IIX": 1, "IXI": 0.7, "XII": 0.4}
    H = sum(c * reduce(np.kron, [paulis[letter] for letter in word]) for word, c in terms.items())
    energies, modes = np.linalg.eigh(H)
    return Source("the built-in example, an Ising chain", modes * np.exp(-1j * energies) @ modes.T)


def equivalent_copies(probe: Probe) -> int:
    """The fewest plain copies whose mean infidelity, (d−1)/(n+d), is at most the probe's."""
    if probe.L == 0:
        return probe.N
    return max(math.ceil((probe.d - 1) / float(probe.infidelity()) * (1 - 1e-13)) - probe.d, 0)


def run_without_noise(request: Request) -> Run:
    """Draw the noiseless shots, and sum them up beside the theory."""
    probe, (arrays, first_state) = request.probe, run_shots(request)
    law, expected = error_distribution(probe), float(probe.infidelity())
    # Most runs miss the rare large errors, so their own scatter understates the mean's.
    variance = float(law.expectation(lambda s: (np.asarray(s) - expected) ** 2))
    summary: dict[str, Any] = {
        "d": probe.d,
        "queries": probe.queries,
        "L": probe.L,
        "N": probe.N,
        "shots": request.shots,
        "seed": request.seed,
        "confidence": request.confidence,
        "equivalent_copies": equivalent_copies(probe),
        "expected_infidelity": expected,
        "expected_infidelity_error": (variance / request.shots) ** 0.5,
        **law_figures(law, request.confidence),
    }
    if request.good is not None:
        amplitude = true_amplitude(request.truth, request.good)
        summary |= {"true_amplitude": amplitude, "true_probability": amplitude**2}
    summary |= observed_figures(request, arrays, summary["radius"])
    return Run(request, None, summary, arrays, first_state)


def run_with_noise(request: Request, channel: Channel, source: Source, column: int | None) -> Run:
    """Predict a named channel's effect, and draw shots under it where that is within reach."""
    probe, isotropic = request.probe, is_depolarizing(channel)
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
        return Run(request, channel, summary | {"shots": 0, "no_shots": reason}, {})
    try:
        arrays, first_state = run_shots(request, channel, U)
    except InputError as error:
        # The prediction reaches further than the shots do, and is worth having without them.
        return Run(request, channel, summary | {"shots": 0, "no_shots": str(error)}, {})

    conclusive = arrays["conclusive"]
    summary |= {"shots": request.shots, "conclusive_shots": int(conclusive.sum())}
    if isotropic:
        summary |= law_figures(error_distribution(probe, channel), request.confidence)
    if conclusive.any():
        kept = {name: values[conclusive] for name, values in arrays.items() if name != "states"}
        summary |= observed_figures(request, kept, summary.get("radius"))
    return Run(request, channel, summary, arrays, first_state)
