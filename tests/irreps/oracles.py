"""Independent routes to q(U), and the unitaries at which factorisations break."""

from functools import cache

import numpy as np
from scipy.linalg import block_diag, expm, schur
from scipy.stats import unitary_group


def haar(d, seed):
    if d == 1:
        return np.exp(1j * np.random.default_rng(seed).uniform(-np.pi, np.pi, (1, 1)))
    return unitary_group.rvs(d, random_state=seed)


def hermitian(d, seed):
    A = np.random.default_rng(seed).normal(size=(d, d, 2)) @ [1, 1j]
    return (A + A.conj().T) / 2


@cache
def generators(rep):
    return {(j, k): rep.generator(j, k, sparse=True).tocoo() for j, k in np.ndindex(rep.d, rep.d)}


def algebra(rep, X):
    """Σ X_jk E_jk."""
    total = np.zeros((rep.dim, rep.dim), np.result_type(X, float))
    for pair, E in generators(rep).items():
        np.add.at(total, (E.row, E.col), X[pair] * E.data)
    return total


def exponential(rep, U):
    """q(U) = exp(Σ (log U)_jk E_jk)."""
    T, Z = schur(np.asarray(U, complex), output="complex")
    w, V = np.linalg.eigh(algebra(rep, (Z * np.angle(np.diag(T))) @ Z.conj().T))
    return (V * np.exp(1j * w)) @ V.conj().T


@cache
def awkward_matrices(rep):
    """q(U) at each awkward U."""
    return np.array([exponential(rep, U) for U in awkward(rep.d)])


def awkward(d):
    """Two generic unitaries, then those with vanishing entries or repeated eigenvalues."""
    identity, V = np.eye(d), haar(d, 5)
    repeated = V @ np.diag(np.exp(1j * np.where(np.arange(d) < 2, 0.7, -2.0))) @ V.conj().T
    cases = [haar(d, 0), haar(d, 1), identity, -identity, np.diag(np.exp(1j * np.arange(1, d + 1)))]
    cases += [identity[::-1], np.roll(identity, 1, axis=0), repeated]
    cases += [expm(1j * size * hermitian(d, 2)) for size in (1e-10, 1e-170)]
    cases += [identity[::-1] @ expm(1e-10j * hermitian(d, 3))]
    if d > 1:
        cases += [block_diag(haar(k, 3), haar(d - k, 4)) for k in (1, d // 2, d - 1)]
    return np.array(cases, complex)
