"""What a device reports: how often each outcome of a finite measurement occurred."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from jaxqse._core._errors import InputError
from jaxqse._core._memory import require_memory
from jaxqse.estimates._alarm import FALSE_ALARMS
from jaxqse.inputs._register import Register
from jaxqse.probe._probe import Probe


class Readout(NamedTuple):
    """The register behind some counts: its value j is outcome j, and a larger one is none.

    Attributes:
        outcomes: how many one circuit has. Pooled counts list those of several, one after another.
        backwards: the count of each outcome, were every bit string read from its other end.
    """

    bits: int
    outcomes: int
    backwards: np.ndarray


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
    _readout: Readout | None = None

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

    @property
    def _tallies(self) -> np.ndarray:
        return np.append(self.counts, self.inconclusive)

    @property
    def _backwards(self) -> "DecodedCounts | None":
        """The counts with every bit string reversed, if any shot is then conclusive."""
        if self._readout is None or not (counts := self._readout.backwards).any():
            return None
        return replace(self, counts=counts, inconclusive=self.shots - int(counts.sum()))

    def __repr__(self) -> str:
        return (
            f"DecodedCounts(d={self.probe.d}, queries={self.probe.queries}, shots={self.shots}, "
            f"inconclusive={self.inconclusive}, outcomes={len(self.nodes)})"
        )


def pooled_counts(parts: Sequence[DecodedCounts]) -> DecodedCounts:
    """Several experiments on one state as one, whose every run picks among their sets."""
    first, shots = parts[0], sum(part.shots for part in parts)
    if not all(same_probe(first.probe, part.probe) for part in parts):
        raise InputError("these counts come from different probes; combine each probe's apart")
    if len(parts) == 1 or not shots:
        return first
    readouts, readout = [part._readout for part in parts if part._readout], None
    if len(readouts) == len(parts) and len({each[:2] for each in readouts}) == 1:
        backwards = np.concatenate([each.backwards for each in readouts])
        readout = readouts[0]._replace(backwards=backwards)
    return DecodedCounts(
        first.probe,
        np.concatenate([part.nodes for part in parts]),
        np.concatenate([part.weights * (part.shots / shots) for part in parts]),
        np.concatenate([part.counts for part in parts]),
        sum(part.inconclusive for part in parts),
        first._register,
        readout,
    )


def distinct(parts: Sequence[DecodedCounts], stacklevel: int) -> list[DecodedCounts]:
    """The parts without those that repeat an earlier one's shots, of which this warns."""
    kept, places = [], dict[bytes, int]()
    pairs = len(parts) * (len(parts) - 1) / 2
    for place, part in enumerate(parts):
        tallies = part._tallies.astype(float)
        first = places.setdefault(part.nodes.tobytes() + tallies.tobytes(), place)
        # No law makes these counts likelier than their own frequencies do.
        ways = gammaln(part.shots + 1) - gammaln(tallies + 1).sum()
        chance = np.exp(ways + xlogy(tallies, tallies / max(part.shots, 1)).sum())
        if first < place and (part is parts[first] or pairs * chance < FALSE_ALARMS):
            warnings.warn(
                f"sets {first + 1} and {place + 1} of the counts hold the same shots, so they are "
                "counted once; give each job once, and each simulation its own seed",
                stacklevel=stacklevel + 1,
            )
        else:
            kept.append(part)
    return kept


def same_probe(first: Probe, second: Probe) -> bool:
    """Whether two probes agree, to within the rounding of float32."""
    return first.split == second.split and np.allclose(
        first.coefficients, second.coefficients, rtol=0, atol=1e-6
    )
