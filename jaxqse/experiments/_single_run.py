"""One experiment: many shots at one state, set beside what the theory predicts."""

import math
import os
from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax
import numpy as np

from jaxqse._core._checks import fraction, integer
from jaxqse._core._memory import require_memory
from jaxqse.experiments._saved_shots import write_shots
from jaxqse.inputs._load import Source
from jaxqse.inputs._operators import as_projector
from jaxqse.probe._law import error_distribution
from jaxqse.probe._probe import Probe
from jaxqse.protocol._amplitude import AmplitudeEstimate, join, project
from jaxqse.protocol._state import estimate_state

_CHUNK = 2**22  # amplitudes drawn at once


@dataclass(frozen=True)
class Experiment:
    """The shots' `arrays` and their `summary`, both keyed by the library's field names."""

    probe: Probe
    truth: np.ndarray
    first_state: np.ndarray
    arrays: dict[str, np.ndarray]
    summary: dict[str, Any]

    def largest(self, count: int = 4) -> list[tuple[int, float, float]]:
        """The likeliest basis states: index, true probability, and the first shot's estimate."""
        true = np.abs(self.truth) ** 2
        # Rounding keeps equal probabilities in the order of their indices.
        indices = np.argsort(-true.round(12), kind="stable")[:count].tolist()
        return [(k, float(true[k]), float(abs(self.first_state[k]) ** 2)) for k in indices]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the arrays, the truth and the settings to a .npz file, atomically."""
        settings = {name: self.summary[name] for name in ("confidence", "radius", "seed")}
        write_shots(path, self.probe, settings | self.arrays | {"truth": self.truth})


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


def default_shots(d: int) -> int:
    """1000, or as few as 16 where the states are long."""
    return min(max(2**24 // d, 16), 1000)


def equivalent_copies(probe: Probe) -> int:
    """The fewest plain copies whose mean infidelity, (d−1)/(n+d), is at most the probe's."""
    if probe.L == 0:
        return probe.N
    return max(math.ceil((probe.d - 1) / float(probe.infidelity()) * (1 - 1e-13)) - probe.d, 0)


def run_experiment(
    truth: np.ndarray,
    probe: Probe,
    shots: int,
    *,
    seed: int,
    confidence: float,
    good: np.ndarray | None,
    keep_states: bool,
) -> Experiment:
    """Draw the shots in chunks. Memory is O(d + shots), unless the states are kept."""
    shots, confidence = integer("shots", shots, 1), fraction("confidence", confidence)
    d, key = len(truth), jax.random.key(seed)
    per_shot = 24 + 96 * (good is not None) + 32 * d * keep_states
    remedy = "ask for fewer shots" + " or save no states" * keep_states
    require_memory(shots * per_shot, f"keeping {shots:,} shots at d = {d:,}", remedy)
    projector = None if good is None else as_projector("good", good, d)

    size = min(shots, max(_CHUNK // d, 1))
    infidelities, states, amplitudes = [], [], []
    for start in range(0, shots, size):
        chunk_key = jax.random.fold_in(key, 2**31 + start // size) if start else key
        result = estimate_state(chunk_key, truth, probe, size)
        infidelities.append(np.asarray(result.infidelities))
        if keep_states or not start:
            states.append(np.asarray(result.states))
        if projector is not None:
            amplitudes.append(project(result, projector))

    s = np.concatenate(infidelities)[:shots]
    arrays = {"infidelities": s}
    if keep_states:
        arrays["states"] = np.concatenate(states)[:shots]
    law, expected = error_distribution(probe), float(probe.infidelity())
    median, edge = np.asarray(law.quantile([0.5, confidence])).tolist()
    # Most runs miss the rare large errors, so their own scatter understates the mean's.
    variance = float(law.expectation(lambda s: (np.asarray(s) - expected) ** 2))
    summary = {
        "d": d,
        "queries": probe.queries,
        "L": probe.L,
        "N": probe.N,
        "shots": shots,
        "seed": seed,
        "expected_infidelity": expected,
        "expected_infidelity_error": (variance / shots) ** 0.5,
        "mean_infidelity": float(s.mean(dtype=np.float64)),
        "mean_infidelity_error": _standard_error(s),
        "expected_median_infidelity": median,
        "median_infidelity": float(np.median(s)),
        "confidence": confidence,
        "radius": edge**0.5,
        "within_radius": float(np.mean(s <= edge)),
        "equivalent_copies": equivalent_copies(probe),
    }
    if good is not None:
        more, notes = _amplitude_results(join(amplitudes, shots), truth, good, confidence)
        arrays, summary = arrays | more, summary | notes
    return Experiment(probe, truth, states[0][0], arrays, summary)


def _amplitude_results(
    result: AmplitudeEstimate, truth: np.ndarray, good: np.ndarray, confidence: float
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    inside = truth * good if good.ndim == 1 else good @ truth
    amplitude = math.sin(math.atan2(np.linalg.norm(inside), np.linalg.norm(truth - inside)))
    estimates, probabilities = np.asarray(result.amplitudes), np.asarray(result.probabilities)
    low, high = map(np.asarray, result.interval(confidence))
    arrays = {"amplitudes": estimates, "probabilities": probabilities}
    return arrays | {"intervals": np.column_stack([low, high])}, {
        "true_amplitude": amplitude,
        "true_probability": amplitude**2,
        "amplitude": float(estimates[0]),
        "interval": [float(low[0]), float(high[0])],
        "mean_amplitude": float(estimates.mean(dtype=np.float64)),
        "rms_amplitude_error": float(np.mean((estimates - amplitude) ** 2) ** 0.5),
        "mean_probability": float(probabilities.mean(dtype=np.float64)),
        "mean_probability_error": _standard_error(probabilities),
        "coverage": float(np.mean((low <= amplitude) & (amplitude <= high))),
    }


def _standard_error(values: np.ndarray) -> float | None:
    count = len(values)
    return float(values.std(ddof=1, dtype=np.float64) / count**0.5) if count > 1 else None
