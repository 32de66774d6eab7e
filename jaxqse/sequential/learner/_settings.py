"""A round's circuits as matrices, for whoever runs them."""

import hashlib
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxqse.hardware._counts import REGISTER_PREFIX
from jaxqse.sequential.schedule._design import PHASES, Design, fourier, input_bases, start_bases
from jaxqse.sequential.schedule._ladder import Ladder
from jaxqse.sequential.schedule._rounds import check_circuits, start_shots

CHECK = -1  # in place of a phase
NAME = re.compile(rf"{REGISTER_PREFIX}[0-9a-f]+_r(?P<round>\d+)_c\d+")
_DIGITS = 9  # of a number in a digest, so that another machine's rounding changes nothing


class Place(NamedTuple):
    """Which circuit of a round: its basis, its phase, its input, and a check's right outcome."""

    basis: int
    phase: int
    input: int
    outcome: int = 0


class Stage(NamedTuple):
    """What a round's circuits share. `V` is the estimate so far, which the start does without."""

    design: Design
    column: int
    V: np.ndarray | None


@dataclass(frozen=True, eq=False, repr=False)
class Setting:
    """One circuit that a `Learner` asks for. Measure this state in the computational basis:

        after @ U @ (between @ U)^(power − 1) @ before @ |0>

    Attributes:
        power: The uses of U in one shot.
        shots: How many shots to take.
        name: A name for the circuit's classical register. Counts that carry it cannot be mistaken
            for those of another circuit, round or experiment, nor of a copy of this experiment
            that was told other counts.
    """

    power: int
    shots: int
    name: str
    _stage: Stage
    _place: Place

    @property
    def before(self) -> np.ndarray:
        """The (d, d) unitary that prepares the input. Only its first column matters."""
        design, column, V = self._stage
        bases = start_bases(design)[0] if V is None else input_bases(design)
        basis = bases[self._place.basis]
        return basis[swapped(design.d, column)][:, swapped(design.d, self._place.input)]

    @property
    def between(self) -> np.ndarray:
        """The (d, d) unitary between two queries, which undoes U as far as U is known."""
        design, column, V = self._stage
        return (
            np.eye(design.d, dtype=complex) if V is None else V.conj().T[swapped(design.d, column)]
        )

    @property
    def after(self) -> np.ndarray:
        """The (d, d) unitary before the measurement."""
        (design, _, V), (basis, phase, index, outcome) = self._stage, self._place
        if V is None:
            return start_bases(design)[1][basis].conj().T
        back = (V @ input_bases(design)[basis]).conj().T
        if phase == CHECK:
            return np.roll(back, outcome - index, 0)
        back[index] *= PHASES[phase]
        return fourier(design.d) @ back

    def __repr__(self) -> str:
        return f"Setting(power={self.power}, shots={self.shots}, name={self.name!r})"


def swapped(d: int, index: int) -> np.ndarray:
    """0 to d − 1, with 0 and `index` exchanged."""
    order = np.arange(d)
    order[[0, index]] = index, 0
    return order


def setting_name(tag: str, number: int, index: int) -> str:
    """Of a circuit of round `number`, which has this tag."""
    return f"{REGISTER_PREFIX}{tag}_r{number}_c{index}"


def digest(value: Any) -> str:
    """A short fingerprint of a text, or of numbers."""
    data = (
        value.encode()
        if isinstance(value, str)
        else (
            np.asarray(value, complex).round(_DIGITS) + 0j  # the sum turns −0 into 0
        ).tobytes()
    )
    return hashlib.sha256(data).hexdigest()[:16]


def places(ladder: Ladder, k: int) -> list[tuple[Place, int]]:
    """The circuits of rung k, or of the start if k is 0, and the shots of each.

    Checks come back to the outcomes 1 and d − 2 in turn. Their bits are each other's opposites, so
    a lopsided readout averages out, and neither reads the same backwards.
    """
    design, start, rounds = ladder
    if k:
        table = np.full((design.bases, len(PHASES), design.d), rounds[k - 1].frame)
        table[0, :, 0] += rounds[k - 1].target
        checks = check_circuits(design, rounds[k - 1], k).T.tolist()
    else:
        table, checks = start_shots(design, start)[:, None], []
    found = [(Place(b, t, j), int(table[b, t, j])) for b, t, j in np.argwhere(table).tolist()]
    for slot, (basis, index, shots) in enumerate(checks):
        if shots:
            found.append((Place(basis, CHECK, index, (1, design.d - 2)[slot % 2]), shots))
    return found
