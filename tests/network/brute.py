"""The paper's states on all dⁿ amplitudes, sharing no code or formula with the network.

|Γ_i>|⊥_i> is the part of |d̲>^L |d>^N on which the sum of all transpositions equals the sum of
γ_i's contents. Taking that part fixes the sign too.
"""

from functools import cache, reduce
from itertools import permutations
from math import prod

import numpy as np
from scipy.sparse import csr_array

import jaxqse as qse


def diagrams(d, L, N):
    return [(N + L - i, *[L] * (d - 2), i) for i in range(L + 1)]


def dimension(rows):
    pairs = [(a, b) for b in range(len(rows)) for a in range(b)]
    return prod(rows[a] - rows[b] + b - a for a, b in pairs) // prod(b - a for a, b in pairs)


@cache
def basis(d, L, N):
    """The vectors |Γ_i>|⊥_i>, (L + 1, dⁿ)."""
    n = (d - 1) * L + N
    block = np.zeros((d,) * (d - 1))
    for order in permutations(range(d - 1)):
        block[order] = round(np.linalg.det(np.eye(d - 1)[list(order)]))
    start = reduce(np.kron, [block.ravel()] * L + [np.eye(d)[-1]] * N)
    # Transpositions keep the weight, so work on the strings that have it.
    digits, powers = np.arange(d**n), d ** np.arange(n)
    counts = sum(
        np.array([(n + 1) ** a for a in range(d)])[digits // power % d] for power in powers
    )
    strings = np.flatnonzero(counts == counts[np.flatnonzero(start)[0]])
    letters = strings[:, None] // powers % d
    swaps = [
        np.searchsorted(
            strings, strings + (letters[:, a] - letters[:, b]) * (powers[b] - powers[a])
        )
        for b in range(n if L else 0)
        for a in range(b)
    ]
    contents = [
        sum(column - row for row, length in enumerate(rows) for column in range(length))
        for rows in diagrams(d, L, N)
    ]
    vectors = np.zeros((L + 1, d**n))
    parts = np.repeat(start[strings, None], L + 1, axis=1)
    if L:
        columns = np.stack(swaps, axis=1).ravel()
        total = csr_array(
            (np.ones(len(columns)), columns, np.arange(0, len(columns) + 1, len(swaps)))
        )
        for other in 2 * contents:  # twice, to remove rounding
            gaps = np.array(contents) - other
            parts = np.where(gaps, (total @ parts - other * parts) / np.where(gaps, gaps, 1), parts)
    vectors[:, strings] = (parts / np.linalg.norm(parts, axis=0)).T
    return vectors


def states(probe):
    """|p> and |η>."""
    split = probe.d, probe.L, probe.N
    roots = np.sqrt([dimension(rows) for rows in diagrams(*split)])
    return np.asarray(probe.coefficients) @ basis(*split), roots @ basis(*split)


def apply(gates, vector):
    """gates[0] ⊗ gates[1] ⊗ … on a vector."""
    for gate in gates:
        vector = (gate @ vector.reshape(len(gate), -1)).T
    return vector.ravel()


def unitaries(seed, d, *shape):
    gaussian = np.random.default_rng(seed).normal(size=(*shape, d, 2 * d)).view(complex)
    Q, R = np.linalg.qr(gaussian)
    return Q * np.sign(np.diagonal(R, axis1=-2, axis2=-1).real)[..., None, :]


def signed(d, L, N):
    return qse.Probe(d, L, N, np.random.default_rng([d, L, N]).normal(size=L + 1))


def noisy_figures(probe, kraus, U):
    """The conclusive probability and the infidelity from the whole density matrix."""
    return figures_of(probe, after_channels(pure(states(probe)[0], U), [kraus] * probe.queries), U)


def noisy_outcomes(probe, kraus, U):
    return outcomes_of(probe, after_channels(pure(states(probe)[0], U), [kraus] * probe.queries))


def pure(ket, U):
    """The density matrix of U^⊗n |ket>, normalised."""
    ket = apply([U] * round(np.log(len(ket)) / np.log(len(U))), ket / np.linalg.norm(ket))
    return np.outer(ket, ket.conj())


def after_channels(rho, channels, d=None):
    """Channel j acts from qudit j on: on that alone, or given d on its right neighbour too."""
    for site, kraus in enumerate(map(np.asarray, channels)):
        before, size = (d or kraus.shape[-1]) ** site, kraus.shape[-1]
        split = rho.reshape(2 * (before, size, len(rho) // before // size))
        S = np.einsum("kca,keb->ceab", kraus, kraus.conj())
        rho = np.einsum("ceab,xayubv->xcyuev", S, split, optimize=True).reshape(rho.shape)
    return rho


def figures_of(probe, rho, U):
    """The conclusive probability and the infidelity of a density matrix."""
    columns, masses = outcomes_of(probe, rho)
    return masses.sum(), masses @ (1 - abs(columns.conj() @ U[:, -1]) ** 2) / masses.sum()


def outcomes_of(probe, rho):
    """Estimates and their probabilities, which give any quadratic mean over conclusive runs.

    The outcomes are a grid in the phases and a Gauss–Legendre grid in the moduli of V's last
    column, fine enough to be exact.
    """
    d, n, degree = probe.d, probe.queries, probe.L + probe.N + 1
    eta = states(probe)[1]
    x, w = np.polynomial.legendre.leggauss((degree + d) // 2)
    phases = np.exp(2j * np.pi * np.arange(degree + 1) / (degree + 1))
    points = [(np.ones(1), 1.0)]
    for k in range(1, d):
        points = [
            (
                np.append(np.sqrt(s) * v, np.sqrt(1 - s) * phase),
                weight * k * s ** (k - 1) * ws / len(phases),
            )
            for v, weight in points
            for s, ws in zip((x + 1) / 2, w / 2, strict=True)
            for phase in phases
        ]
    columns, weights = (np.array(part) for part in zip(*points, strict=True))
    frames = np.linalg.qr(columns[:, :, None], mode="complete")[0][..., ::-1]
    outcomes = np.array([apply([V] * n, eta) for V in frames])
    masses = weights * ((outcomes.conj() @ rho) * outcomes).sum(axis=1).real
    return columns, masses


def truncated(vector, d, bond):
    """The vector, projected on each cut's leading Schmidt vectors in turn, from the left."""
    for cut in range(1, round(np.log(len(vector)) / np.log(d))):
        left, values, right = np.linalg.svd(vector.reshape(d**cut, -1), full_matrices=False)
        vector = ((left[:, :bond] * values[:bond]) @ right[:bond]).ravel()
    return vector / np.linalg.norm(vector)


def lopsided(d, seed=1, strength=0.2):
    """A channel with no symmetry: mostly a small turn, sometimes one of two random operators."""
    jumps = unitaries(seed, 2 * d)[:, :d].reshape(2, d, d)
    turn = np.linalg.qr(np.eye(d) + strength * unitaries(seed + 1, d))[0]
    turn = turn * np.sign(np.diag(turn).real)
    return np.concatenate([[(1 - strength) ** 0.5 * turn], strength**0.5 * jumps])
