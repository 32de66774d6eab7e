"""What a device reports: how often each outcome of a finite measurement occurred."""

from dataclasses import dataclass

import numpy as np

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
