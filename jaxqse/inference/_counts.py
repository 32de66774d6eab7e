"""What a device reports: how often each outcome of a finite measurement occurred."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxqse._core._errors import InputError
from jaxqse._core._memory import require_memory
from jaxqse.inputs._register import Register
from jaxqse.probe._probe import Probe


@dataclass(frozen=True, eq=False, repr=False)
class DecodedCounts:
    """The shots of a compiled experiment, from `Experiment.decode`. Give it to `combine`.

    A circuit measures in a finite set of states. A conclusive run gives the state `nodes[j]` with
    probability `weights[j]` times its `likelihood`.

    Attributes:
        probe: the probe of every run.
        nodes: (outcomes, d), the unit vectors that the measurement can give, seen or not.
        weights: (outcomes,), their shares of the Haar measure, which sum to 1.
        counts: (outcomes,), how many shots gave each.
        inconclusive: how many shots gave none.
    """

    probe: Probe
    nodes: np.ndarray
    weights: np.ndarray
    counts: np.ndarray
    inconclusive: int = 0
    _register: Register | None = None  # the labels of U's qubits

    @property
    def shots(self) -> int:
        """The number of runs, conclusive or not."""
        return int(self.counts.sum()) + self.inconclusive

    @property
    def states(self) -> np.ndarray:
        """(shots, d): each shot's estimate, in order of outcome, since counts keep no other order.

        The inconclusive shots come last, and hold a blind guess.
        """
        d = self.probe.d
        require_memory(16 * d * self.shots, f"{self.shots:,} states", "use nodes and counts")
        guesses = np.eye(d, dtype=self.nodes.dtype)[np.arange(self.inconclusive) % d]
        return np.concatenate([np.repeat(self.nodes, self.counts, axis=0), guesses])

    @property
    def conclusive(self) -> np.ndarray:
        """(shots,): whether each row of `states` is an outcome."""
        return np.arange(self.shots) < self.counts.sum()

    def __repr__(self) -> str:
        return (
            f"DecodedCounts(d={self.probe.d}, queries={self.probe.queries}, shots={self.shots}, "
            f"inconclusive={self.inconclusive}, outcomes={len(self.nodes)})"
        )


def pooled(parts: Sequence[DecodedCounts]) -> DecodedCounts:
    """Several experiments on one state as one, whose every run picks among their sets."""
    first, runs = parts[0], sum(int(part.counts.sum()) for part in parts)
    if not all(same_probe(first.probe, part.probe) for part in parts):
        raise InputError("these counts come from different probes; combine each probe's apart")
    if len(parts) == 1 or not runs:
        return first
    return DecodedCounts(
        first.probe,
        np.concatenate([part.nodes for part in parts]),
        np.concatenate([part.weights * (part.counts.sum() / runs) for part in parts]),
        np.concatenate([part.counts for part in parts]),
        sum(part.inconclusive for part in parts),
        first._register,
    )


def same_probe(first: Probe, second: Probe) -> bool:
    """Whether two probes agree, to within the rounding of float32."""
    return first.split == second.split and np.allclose(
        first.coefficients, second.coefficients, rtol=0, atol=1e-6
    )
