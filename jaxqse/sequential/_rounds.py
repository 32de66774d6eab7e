"""What a run measures: its rounds, their circuits, and the fixed bases that those use.

There are four kinds of shot.

    start        at power 1, between fixed bases: they give the first V
    tomography   on every input of a few bases: they keep the error in all of U small
    target       on the wanted input alone: they learn its column
    check        measured along their own input: they show the noise, which no other shot can

The wanted column is column 0 here, and a basis is a matrix of column vectors. Saved learners rest
on these bases and circuits, so a change to any of them needs a new file version.
"""

import itertools
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import hankel

from jaxqse._core._cache import cached

PHASES = np.exp(2j * np.pi * np.arange(3) / 3)  # two would leave mirror solutions
START_PAIRS = 20  # of random bases; the start's variance in `_forecast` is for this many
CHECKS = 6  # circuits in a round; on a qubit, their inputs are all six of the Pauli states
CHECK = -1  # in place of a phase
MOST_ROUNDS = 96  # the largest budget takes about 50; `simulate` keeps arrays of this length


class Design(NamedTuple):
    """All that fixes the shapes of a run's arrays.

    Attributes:
        balanced: whether the inputs are those of d + 1 mutually unbiased bases, not of three.
        copies: whether U is only ever applied once, to the one input of interest.
    """

    d: int
    balanced: bool = False
    copies: bool = False

    @property
    def bases(self) -> int:
        """The number of input bases after the start."""
        return self.d + 1 if self.balanced else 3

    @property
    def pairs(self) -> int:
        """The number of pairs of an input basis and a measured one in the start."""
        return START_PAIRS if self.d > 2 else 3 if self.copies else 9


class Round(NamedTuple):
    """One batch of circuits after the start, each with `power` queries.

    Attributes:
        tomography: the shots of each circuit: every input of every basis, at three phases.
        target: the further shots of each of the three circuits whose input is the wanted one.
        checks: the shots, in all, that are measured along their own input.
    """

    power: Any
    tomography: Any
    target: Any
    checks: Any

    def shots(self, design: Design) -> int:
        """All the shots of the round."""
        return len(PHASES) * (design.bases * design.d * self.tomography + self.target) + self.checks

    def scaled(self, worth: float) -> "Round":
        """With so many times the shots that learn U."""
        return self._replace(tomography=self.tomography * worth, target=self.target * worth)

    def circuits(self, design: Design) -> int:
        """The distinct circuits that those shots are of."""
        inputs = design.bases * design.d if self.tomography else bool(self.target)
        return len(PHASES) * inputs + min(self.checks, CHECKS if self.checks_vary(design) else 2)

    def checks_vary(self, design: Design) -> bool:
        """Whether the checks take turns among the inputs, as they should: noise may spare some.

        Only the wanted input is known well enough to come back, unless this round has tomography
        shots, or only checks, at a lower power, or so many that all of U could be learned well.
        """
        many = self.checks >= 4 * design.d**2 and not design.copies
        return bool(self.tomography) or not self.target or many


class Allocation(NamedTuple):
    """All the shots of a run: the start's, which take one query each, and the rounds after it.

    A start of no shots stands for a guess.
    """

    design: Design
    start: int
    rounds: tuple[Round, ...] = ()

    @property
    def queries(self) -> int:
        """All the uses of U."""
        return self.start + sum(round.power * round.shots(self.design) for round in self.rounds)

    def first(self, rounds: int) -> "Allocation":
        """So many of its rounds, of which the start is one."""
        return self._replace(rounds=self.rounds[: rounds - 1])

    @property
    def top(self) -> int:
        """The highest power."""
        return max((round.power for round in self.rounds), default=1)


class Place(NamedTuple):
    """Which circuit of a round: its basis, its phase, its input, and a check's right outcome."""

    basis: int
    phase: int
    input: int
    outcome: int = 0


def places(allocation: Allocation, k: int) -> list[tuple[Place, int]]:
    """The circuits of round k, or of the start if k is 0, and the shots of each.

    Checks come back to the outcomes 1 and d − 2 in turn. Their bits are each other's opposites, so
    a lopsided readout averages out, and neither reads the same backwards.
    """
    design, start, rounds = allocation
    if k:
        table = np.full((design.bases, len(PHASES), design.d), rounds[k - 1].tomography)
        table[0, :, 0] += rounds[k - 1].target
        checks = check_circuits(design, rounds[k - 1], k).T.tolist()
    else:
        table, checks = start_shots(design, start)[:, None], []
    found = [(Place(b, t, j), int(table[b, t, j])) for b, t, j in np.argwhere(table).tolist()]
    for slot, (basis, index, shots) in enumerate(checks):
        if shots:
            found.append((Place(basis, CHECK, index, (1, design.d - 2)[slot % 2]), shots))
    return found


def start_shots(design: Design, shots: int) -> np.ndarray:
    """(pairs, d): the start's shots, dealt evenly to each input of each pair of bases."""
    inputs = 1 if design.copies else design.d
    each, rest = divmod(shots, design.pairs * inputs)
    table = np.zeros((design.pairs, design.d), np.int64)
    table[:, :inputs] = each + (np.arange(design.pairs * inputs) < rest).reshape(-1, inputs)
    return table


def check_circuits(design: Design, round: Round, number: int) -> np.ndarray:
    """(3, CHECKS): the basis, the input and the shots of each check circuit of round `number`."""
    slots, vary = np.arange(CHECKS), round.checks_vary(design)
    used = CHECKS if vary else 2
    each, rest = divmod(round.checks, used)
    shots = (each + ((slots + number) % used < rest)) * (slots < used)
    basis, index = (slots // 2 + 3 * number) % design.bases, (slots + 2 * number) % design.d
    return np.stack([basis * vary, index * vary, shots])


def fourier(d: int) -> np.ndarray:
    """The Fourier matrix, whose entries all have size 1/√d."""
    return np.fft.fft(np.eye(d), norm="ortho")


@cached
def input_bases(design: Design) -> np.ndarray:
    """(bases, d, d): mutually unbiased bases, of which the first is the computational one."""
    d = design.d
    if design.balanced:
        return np.stack([np.eye(d), *_unbiased_bases(d)])
    x = np.arange(d)
    chirp = np.exp(1j * np.pi * (x * (x + d % 2) % (2 * d)) / d)
    return np.stack([np.eye(d), fourier(d), chirp[:, None] * fourier(d)])


@cached
def start_bases(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """The start's input bases and measured bases, (pairs, d, d) each.

    They are Haar-random, except on a qubit, where a few random axes would cover the sphere badly.
    """
    d = design.d
    if d == 2:
        axes, index = input_bases(Design(2)), np.arange(design.pairs)
        return axes[index // 3], axes[index % 3]
    # NumPy promises never to change this generator's stream.
    normals = np.random.RandomState(d).standard_normal((2, START_PAIRS, d, 2 * d)).view(complex)
    Q, R = np.linalg.qr(normals)
    diagonal = np.diagonal(R, axis1=-2, axis2=-1)
    inputs, measured = Q * (diagonal / np.abs(diagonal))[..., None, :]
    if design.copies:
        inputs = np.broadcast_to(np.eye(d, dtype=complex), inputs.shape)
    return inputs, measured


def prime_power(d: int) -> tuple[int, int] | None:
    """The prime p and the m for which d = pᵐ, if there are any."""
    p = next(k for k in range(2, d + 1) if d % k == 0)
    m = round(np.log(d) / np.log(p))
    return (p, m) if p**m == d else None


def _unbiased_bases(d: int) -> list[np.ndarray]:
    """d bases, unbiased to the computational one and to each other, for d = pᵐ.

    Each is the Fourier basis of m digits x, times the phases of a quadratic form xᵀSx. Two are
    unbiased if their S differ by a matrix that is invertible modulo p. The Hankel matrices of the
    sequences that obey one irreducible recurrence are such a family.
    """
    p, m = prime_power(d) or (0, 0)
    digits = np.array(list(itertools.product(range(p), repeat=m)))

    def forms(recurrence: np.ndarray) -> np.ndarray:
        terms = digits
        for _ in range(m - 1):
            terms = np.column_stack([terms, terms[:, -m:] @ recurrence % p])
        return np.array([hankel(row[:m], row[m - 1 :]) for row in terms])

    family = next(S for S in map(forms, digits) if (np.rint(np.linalg.det(S[1:])) % p).all())
    order = 4 if p == 2 else p
    phases = np.exp(
        2j * np.pi * (np.einsum("xi,aij,xj->ax", digits, family, digits) % order) / order
    )
    return list(phases[:, :, None] * reduce(np.kron, [fourier(p)] * m))
