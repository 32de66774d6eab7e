"""One experiment: many shots at one state, set beside what the theory predicts."""

import math
import os
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from jaxqse._core._memory import require_memory
from jaxqse.experiments._many_shots import (
    Request,
    law_figures,
    observed_figures,
    run_shots,
    true_amplitude,
)
from jaxqse.experiments._noisy_run import NoisyRun
from jaxqse.experiments._saved_shots import write_shots
from jaxqse.inputs._load import Source
from jaxqse.law._chooser import error_distribution
from jaxqse.probe._probe import Probe


@dataclass(frozen=True)
class NoiselessRun:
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

    def save(self, path: str | os.PathLike[str], noisy: NoisyRun | None = None) -> None:
        """Write the arrays, the truth, the settings and any noisy shots to a .npz file."""
        settings = {name: self.summary[name] for name in ("confidence", "radius", "seed")}
        arrays = settings | self.arrays | {"truth": self.truth}
        if noisy is None or not noisy.arrays:
            write_shots(path, self.probe, arrays)
        else:
            radius = {"radius": noisy.summary["radius"]} if "radius" in noisy.summary else {}
            write_shots(path, self.probe, arrays, noisy.channel, noisy.arrays | radius)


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


def run_without_noise(truth: np.ndarray, probe: Probe, request: Request) -> NoiselessRun:
    """Draw the noiseless shots, and sum them up beside the theory."""
    arrays, _, first_state = run_shots(truth, probe, request)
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
    amplitude = None if request.good is None else true_amplitude(truth, request.good)
    if amplitude is not None:
        summary |= {"true_amplitude": amplitude, "true_probability": amplitude**2}
    summary |= observed_figures(arrays, summary["radius"], amplitude)
    return NoiselessRun(probe, truth, first_state, arrays, summary)
