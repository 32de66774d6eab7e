"""What a round asks for, and how much its counts can tell."""

from typing import Any, NamedTuple

import numpy as np

from jaxqse.sequential.schedule._design import PHASES, Design

CHECKS = 6  # circuits in a round; on a qubit, their inputs are all six of the Pauli states
# A round's information assumes that G is small. With `blur` the mean square of G's eigenvalues,
# it tells less by the factor 1 + DIMMING · blur, as simulation shows.
DIMMING = 0.7
UNEVEN = 0.5  # of the lost visibility: real noise hides some directions more than others


class Round(NamedTuple):
    """One batch of circuits after the start, each with `power` queries.

    Attributes:
        frame: the shots of each frame circuit: every input of every basis, at three phases.
        target: the further shots of each of the three circuits whose input is the wanted one.
        checks: the shots, in all, that are measured along their own input.
    """

    power: Any
    frame: Any
    target: Any
    checks: Any

    def shots(self, design: Design) -> int:
        """All the shots of the round."""
        return len(PHASES) * (design.bases * design.d * self.frame + self.target) + self.checks

    def circuits(self, design: Design) -> int:
        """The distinct circuits that those shots are of."""
        inputs = design.bases * design.d if self.frame else 1
        return len(PHASES) * inputs + min(self.checks, CHECKS if self.roams(design) else 2)

    def roams(self, design: Design) -> bool:
        """Whether the checks take turns among the inputs, as they should: noise may spare some.

        Only the wanted input is known well enough to come back, unless this round measures the
        frame, or has so many shots that the schedule could afford a sharp one.
        """
        return bool(self.frame) or (self.checks >= 4 * design.d**2 and not design.copies)

    def information(self, design: Design) -> "Spread":
        """The inverse of the error that these counts leave in G, at full visibility."""
        frame = 2 * len(PHASES) * design.bases * design.d / (design.d + 1) * self.frame
        return Spread(frame, frame + len(PHASES) * self.target)


class Spread(NamedTuple):
    """The mean square of an entry of H, where the estimate V has V†U = exp(−iH).

    Attributes:
        column: for the entries of the wanted column, whose sum is the infidelity.
        frame: for all the others.
    """

    frame: Any
    column: Any

    def blur(self, d: int, power: Any) -> Any:
        """The mean square of the eigenvalues of G = power · H."""
        return self.frame * power**2 * (d - 1 / d)


def in_column(d: int) -> np.ndarray:
    """(d, d): which entries of H have the column's spread. H is Hermitian, so its row's do too."""
    return (np.arange(d) == 0) != (np.arange(d) == 0)[:, None]


class Weights(NamedTuple):
    """How a round's fit weighs the past against its counts.

    Attributes:
        kept: the share of the error that the round leaves.
        reach: the step in an entry of G for a unit slope of the log-likelihood.
        after: the spread that the next round starts from.
    """

    kept: Spread
    reach: Spread
    after: Spread


def weigh(design: Design, before: Spread, round: Round, visibility: Any) -> Weights:
    """Combine a Gaussian prior with a round's information, in floats or in traced arrays."""
    blur = before.blur(design.d, round.power)
    # However many the shots, a step misses by a share of itself: the visibility is uneven, and
    # unless the frame is measured the rest of G turns what is seen.
    missed = (UNEVEN * (1 - visibility)) ** 2 + blur / 4 * (round.frame == 0)

    def entry(spread: Any, information: Any) -> tuple[Any, Any, Any]:
        surplus = spread * information * (round.power * visibility) ** 2
        kept = 1 / (1 + surplus)
        left = 1 / (1 + surplus / (1 + DIMMING * blur)) + missed * (1 - kept) ** 4
        # Entries that are not measured stay put: their curvature is not the one that is assumed.
        return kept, kept * spread * round.power**2 * (information > 0), left * spread

    return Weights(*map(Spread, *map(entry, before, round.information(design))))


def start_shots(design: Design, shots: int) -> np.ndarray:
    """(pairs, d): the start's shots, dealt evenly to each input of each pair of bases."""
    inputs = 1 if design.copies else design.d
    each, rest = divmod(shots, design.pairs * inputs)
    table = np.zeros((design.pairs, design.d), np.int64)
    table[:, :inputs] = each + (np.arange(design.pairs * inputs) < rest).reshape(-1, inputs)
    return table


def start_spread(design: Design, shots: Any, visibility: Any) -> Spread:
    """What the start leaves. Random bases tell less than the best would, most so for few shots."""
    d, useful = design.d, shots * visibility**2
    if design.copies:
        return Spread(0.0, 1 / (d + 0.8 * useful * (useful + 0.8 * d) / (useful + 3 * d)))
    spread = 1 / (d + 1.7 * useful / (d + 1))
    return Spread(spread, spread)


def check_circuits(design: Design, round: Round, number: int) -> np.ndarray:
    """(3, CHECKS): the basis, the input and the shots of each check circuit of round `number`."""
    slots, roams = np.arange(CHECKS), round.roams(design)
    used = CHECKS if roams else 2
    each, rest = divmod(round.checks, used)
    shots = (each + ((slots + number) % used < rest)) * (slots < used)
    basis, index = (slots // 2 + 3 * number) % design.bases, (slots + 2 * number) % design.d
    return np.stack([basis * roams, index * roams, shots])
