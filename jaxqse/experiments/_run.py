"""One experiment: many shots at one state, drawn in chunks and set beside the theory."""

import math
from functools import reduce
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqse._core._errors import InputError
from jaxqse._core._memory import require_memory
from jaxqse._core._progress import progress
from jaxqse.amplitude._estimate import join, project
from jaxqse.channels._channel import Channel, is_depolarizing
from jaxqse.inputs._load import Source
from jaxqse.inputs._operators import as_projector
from jaxqse.law._chooser import error_distribution
from jaxqse.probe._probe import Probe
from jaxqse.protocol._state import estimate_state

_CHUNK = 2**22  # amplitudes drawn at once

# Below this chance of any conclusive shot, the law, which is slowest there, is not worth building.
_HOPELESS = 1e-6


class Request(NamedTuple):
    """What to draw, and what to keep of it."""

    probe: Probe
    truth: np.ndarray
    shots: int
    seed: int
    confidence: float
    good: np.ndarray | None  # the projector, if an amplitude is wanted
    keep_states: bool


class Run(NamedTuple):
    """Shots with noise or without. `arrays` and `summary` are keyed by the library's field names.

    `arrays` has one row for each shot. It is empty if no shots were drawn, and
    `summary["no_shots"]` then says why. Under noise, `summary` is that of the conclusive shots.
    """

    request: Request
    channel: Channel | None
    summary: dict[str, Any]
    arrays: dict[str, np.ndarray]
    first_state: Any = None

    def largest(self, count: int = 4) -> list[tuple[int, float, float]]:
        """The likeliest basis states: index, true probability, and the first shot's estimate."""
        true = np.abs(self.request.truth) ** 2
        # Rounding keeps equal probabilities in the order of their indices.
        indices = np.argsort(-true.round(12), kind="stable")[:count].tolist()
        return [(k, float(true[k]), float(abs(self.first_state[k]) ** 2)) for k in indices]


def default_shots(d: int) -> int:
    """1000, or as few as 16 where the states are long."""
    return min(max(2**24 // d, 16), 1000)


def _run_shots(
    request: Request, noise: Channel | None = None, U: np.ndarray | None = None
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The shots' arrays and the first state. Memory is O(d + shots), unless states are kept."""
    probe, truth, shots, seed, confidence, good, keep_states = request
    d, key, source = probe.d, jax.random.key(seed), truth if U is None else U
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
            if noise is not None:
                conclusive.append(result.conclusive)
            if keep_states or not start:
                states.append(np.asarray(result.states))
            if projector is not None:
                amplitudes.append(project(result, projector))
            advance(size)

    arrays = {"infidelities": np.concatenate(infidelities)[:shots]}
    if keep_states:
        arrays["states"] = np.concatenate(states)[:shots]
    if amplitudes:
        joined = join(amplitudes, shots)
        arrays["amplitudes"] = np.asarray(joined.amplitudes)
        arrays["probabilities"] = np.asarray(joined.probabilities)
        if is_depolarizing(noise):
            arrays["intervals"] = np.column_stack(joined.interval(confidence))
    if conclusive:
        arrays["conclusive"] = np.concatenate(conclusive)[:shots]
    return arrays, states[0][0]


def true_amplitude(truth: np.ndarray, good: np.ndarray) -> float:
    """‖Π ψ‖, for a mask or a projector. It is exactly 1 where nothing lies outside."""
    inside = truth * good if good.ndim == 1 else good @ truth
    return math.sin(math.atan2(np.linalg.norm(inside), np.linalg.norm(truth - inside)))


def _law_figures(law: Any, confidence: float) -> dict[str, float]:
    """The median infidelity that the law predicts, and the confidence radius."""
    median, edge = np.asarray(law.quantile([0.5, confidence])).tolist()
    return {"expected_median_infidelity": median, "radius": edge**0.5}


def _observed_figures(
    request: Request, arrays: dict[str, np.ndarray], radius: float | None
) -> dict[str, Any]:
    """What one or more conclusive shots show, given the radius if there is one."""
    s = arrays["infidelities"]
    figures = _mean("infidelity", s) | {"median_infidelity": float(np.median(s))}
    if radius is not None:
        figures["within_radius"] = float(np.mean(np.sqrt(s, dtype=np.float64) <= radius))
    if request.good is None:
        return figures
    estimates, amplitude = arrays["amplitudes"], true_amplitude(request.truth, request.good)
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
    probe, (arrays, first_state) = request.probe, _run_shots(request)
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
        **_law_figures(law, request.confidence),
    }
    if request.good is not None:
        amplitude = true_amplitude(request.truth, request.good)
        summary |= {"true_amplitude": amplitude, "true_probability": amplitude**2}
    summary |= _observed_figures(request, arrays, summary["radius"])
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
        arrays, first_state = _run_shots(request, channel, U)
    except InputError as error:
        # The prediction reaches further than the shots do, and is worth having without them.
        return Run(request, channel, summary | {"shots": 0, "no_shots": str(error)}, {})

    conclusive = arrays["conclusive"]
    summary |= {"shots": request.shots, "conclusive_shots": int(conclusive.sum())}
    if isotropic:
        summary |= _law_figures(error_distribution(probe, channel), request.confidence)
    if conclusive.any():
        kept = {name: values[conclusive] for name, values in arrays.items() if name != "states"}
        summary |= _observed_figures(request, kept, summary.get("radius"))
    return Run(request, channel, summary, arrays, first_state)
