"""The fixed bases in which circuits prepare and measure. A basis is a matrix of column vectors.

Saved learners rest on these bases, so a change to any of them needs a new file version.
"""

import itertools
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg import hankel

from jaxqse._core._cache import cached

PHASES = np.exp(2j * np.pi * np.arange(3) / 3)  # two would leave mirror solutions
START_PAIRS = 20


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
