"""Drawing an experiment's shots in chunks, and the figures that sum them up."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqse._core._memory import require_memory
from jaxqse._core._progress import progress
from jaxqse.amplitude._estimate import AmplitudeEstimate, join, project
from jaxqse.channels._channel import Channel, is_depolarizing
from jaxqse.inputs._operators import as_projector
from jaxqse.probe._probe import Probe
from jaxqse.protocol._state import estimate_state

_CHUNK = 2**22  # amplitudes drawn at once


class Request(NamedTuple):
    """What to draw, and what to keep of it."""

    shots: int
    seed: int
    confidence: float
    good: np.ndarray | None  # the projector, if an amplitude is wanted
    keep_states: bool


class Shots(NamedTuple):
    """The `arrays` are keyed by the library's field names, and have one row for each shot."""

    arrays: dict[str, np.ndarray]
    conclusive: np.ndarray
    first_state: np.ndarray


def run_shots(
    source: np.ndarray, probe: Probe, request: Request, noise: Channel | None = None
) -> Shots:
    """Run the protocol on a state or a matrix. Memory is O(d + shots), unless states are kept."""
    shots, seed, confidence, good, keep_states = request
    d, key = probe.d, jax.random.key(seed)
    per_shot = 24 + 96 * (good is not None) + 32 * d * keep_states
    held = 1 if noise is None else 2  # the noiseless shots are kept beside the noisy ones
    remedy = "ask for fewer shots" + " or save no states" * keep_states
    require_memory(held * shots * per_shot, f"keeping {shots:,} shots at d = {d:,}", remedy)
    projector = None if good is None else as_projector("good", good, d)

    size = min(shots, max(_CHUNK // d, 1))
    infidelities, conclusive, states, amplitudes = [], [], [], []
    with progress("shots" if noise is None else "shots with noise", shots) as advance:
        for start in range(0, shots, size):
            chunk_key = jax.random.fold_in(key, 2**31 + start // size) if start else key
            result = estimate_state(chunk_key, source, probe, size, noise=noise)
            infidelities.append(np.asarray(result.infidelities))
            conclusive.append(np.ones(size, bool) if noise is None else result.conclusive)
            if keep_states or not start:
                states.append(np.asarray(result.states))
            if projector is not None:
                amplitudes.append(project(result, projector))
            advance(size)

    arrays = {"infidelities": np.concatenate(infidelities)[:shots]}
    if keep_states:
        arrays["states"] = np.concatenate(states)[:shots]
    if amplitudes:
        arrays |= _amplitude_arrays(join(amplitudes, shots), confidence)
    return Shots(arrays, np.concatenate(conclusive)[:shots], states[0][0])


def _amplitude_arrays(result: AmplitudeEstimate, confidence: float) -> dict[str, np.ndarray]:
    arrays = {name: np.asarray(getattr(result, name)) for name in ("amplitudes", "probabilities")}
    if is_depolarizing(result.noise):
        arrays["intervals"] = np.column_stack(result.interval(confidence))
    return arrays


def true_amplitude(truth: np.ndarray, good: np.ndarray) -> float:
    """‖Π ψ‖, for a mask or a projector. It is exactly 1 where nothing lies outside."""
    inside = truth * good if good.ndim == 1 else good @ truth
    return math.sin(math.atan2(np.linalg.norm(inside), np.linalg.norm(truth - inside)))


def law_figures(law: Any, confidence: float) -> dict[str, float]:
    """The median infidelity that the law predicts, and the confidence radius."""
    median, edge = np.asarray(law.quantile([0.5, confidence])).tolist()
    return {"expected_median_infidelity": median, "radius": edge**0.5}


def observed_figures(
    arrays: dict[str, np.ndarray], radius: float | None, amplitude: float | None
) -> dict[str, Any]:
    """What one or more conclusive shots show, given the radius and the true amplitude if any."""
    s = arrays["infidelities"]
    figures = _mean("infidelity", s) | {"median_infidelity": float(np.median(s))}
    if radius is not None:
        figures["within_radius"] = float(np.mean(np.sqrt(s, dtype=np.float64) <= radius))
    if amplitude is None:
        return figures
    estimates = arrays["amplitudes"]
    figures |= _mean("probability", arrays["probabilities"]) | {
        "amplitude": float(estimates[0]),
        "mean_amplitude": float(estimates.mean(dtype=np.float64)),
        "rms_amplitude_error": float(np.mean((estimates - amplitude) ** 2) ** 0.5),
    }
    if "intervals" in arrays:
        low, high = arrays["intervals"].T
        figures["interval"] = [float(low[0]), float(high[0])]
        figures["coverage"] = float(np.mean((low <= amplitude) & (amplitude <= high)))
    return figures


def _mean(name: str, values: np.ndarray) -> dict[str, Any]:
    """The mean and its standard error, which one value does not have."""
    count = len(values)
    error = float(values.std(ddof=1, dtype=np.float64) / count**0.5) if count > 1 else None
    return {f"mean_{name}": float(values.mean(dtype=np.float64)), f"mean_{name}_error": error}
