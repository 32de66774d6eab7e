"""Print the table of docs/guides/combining.md for states. Arguments pick its rows."""

import sys

import jax
import numpy as np

import jaxqse as qse

RUNS = (1, 2, 3, 10, 30, 100, 1000)
CASES = [(2, 2, 0), (2, 100, 0), (8, 1000, 0), (2, 100, 0.01), (8, 200, 0.005)]
CONFIDENCE = 0.95
GRID = np.sin(np.linspace(0, np.pi / 2, 2**15)) ** 2
INTERVALS = 300  # trials that also get an interval, at amplitudes of 0, two errors and 0.6 in turn


def outcomes(law, truths, runs, rng):
    """Conclusive outcomes (trials, runs, d): s from the law, and a uniform direction and phase."""
    shape = (len(truths), runs)
    s = np.interp(rng.random(shape), law.cdf(GRID), GRID)[..., None]
    away = rng.standard_normal((*shape, 2 * law.probe.d)).view(complex)
    away -= (away * truths[:, None]).sum(-1, keepdims=True) * truths[:, None]
    away /= np.linalg.norm(away, axis=-1, keepdims=True)
    phases = np.exp(2j * np.pi * rng.random((*shape, 1)))
    return phases * (np.sqrt(1 - s) * truths[:, None] + np.sqrt(s) * away)


def cramer_rao(law):
    """(d−1)² / E_Haar[(dA/dθ)²] with A = √likelihood: the floor on runs × mean infidelity."""
    d, s = law.probe.d, GRID[1:-1]
    theta, haar = np.arcsin(np.sqrt(s)), (d - 1) * s ** (d - 2)
    root = np.sqrt(np.asarray(law.pdf(s)) / haar)
    slopes = np.diff(root) / np.diff(theta)
    return (d - 1) ** 2 / (slopes**2 * np.diff(s ** (d - 1))).sum()


def measure(law, noise, runs, rng):
    """The radius's cover and its ratio to the true quantile, the intervals' cover, and the mean
    infidelity over the eigenvector's and over the floor.
    """
    d = law.probe.d
    trials = (6000 if d == 2 else 2100) * (4 if runs <= 10 else 1)
    amplitudes = np.resize([0, min(2 * np.sqrt(law.mean() / runs / d), 0.9), 0.6], trials)
    truths = np.zeros((trials, d))
    truths[:, 0], truths[:, 1] = amplitudes, np.sqrt(1 - amplitudes**2)
    states = outcomes(law, truths, runs, rng)
    combined = qse.combine(states, law.probe, noise)
    eigenvectors = np.linalg.eigh(states.mT @ states.conj())[1][..., -1]
    ours, plain = (
        1 - np.abs((np.asarray(x) * truths).sum(-1)) ** 2 for x in (combined.state, eigenvectors)
    )
    radius = np.asarray(combined.radius(CONFIDENCE))
    some = jax.tree.map(lambda x: x[:INTERVALS] if np.shape(x)[:1] == (trials,) else x, combined)
    low, high = some.amplitude(np.arange(d) == 0).interval(CONFIDENCE)
    return (
        np.mean(ours <= radius**2),
        np.median(radius) / np.sqrt(np.quantile(ours, CONFIDENCE)),
        np.mean((low <= amplitudes[:INTERVALS]) & (amplitudes[:INTERVALS] <= high)),
        ours.mean() / plain.mean(),
        ours.mean() * runs / cramer_rao(law),
    )


def main():
    jax.config.update("jax_enable_x64", True)
    print("d, n, p | runs | radius: cover, ratio | intervals' cover | error / eigenvector, / floor")
    for row in map(int, sys.argv[1:] or range(len(CASES))):
        d, n, p = CASES[row]
        probe, noise = qse.Probe.optimal(d, n), qse.Channel.depolarizing(d, p)
        law = qse.error_distribution(probe, noise) if p else qse.error_distribution(probe)
        for runs in RUNS:
            figures = measure(law, noise, runs, np.random.default_rng([row, runs]))
            print(f"{d}, {n}, {p}", runs, *(f"{x:.3f}" for x in figures), sep=" | ", flush=True)


if __name__ == "__main__":
    main()
