"""The kernels that have a peer, beside the last release of jaxqse. No ratio should be below 1."""

import jax
import numpy as np
from scipy.stats import unitary_group

import jaxqse as qse
from benchmarks.harness import Row, cold, released, steady

KEY = jax.random.key(0)


def irrep(*shape):
    return qse.Irrep(shape).matrix, unitary_group.rvs(len(shape), 64, random_state=0)


def likelihood(d, L, N, jit):
    function = jax.jit(qse.likelihood) if jit else qse.likelihood
    V = qse.haar_unitary(KEY, d, 10**6)
    return function, qse.Probe.optimal(d, (d - 1) * L + N, L), V[0], V


def network(d, n):
    probe, V = qse.Probe.analytic(d, n), qse.haar_unitary(KEY, d, 256)
    return jax.jit(lambda V: qse.likelihood(probe, V, np.eye(d), "network")), V


def sampler(d, n, shots):
    return qse.estimate_state, KEY, np.full(d, d**-0.5, complex), qse.Probe.analytic(d, n), shots


# Each job, its arguments, and the least acceptable ratio where it is to have risen.
CASES = [
    *((irrep, shape, None) for shape in [(10, 2, 0), (14, 3, 1), (6, 1, 1, 0), (4, 2, 1, 0)]),
    (irrep, (32, 0), 1.5),
    (irrep, (256, 0), None),
    (irrep, (6, 0, 0, 0), None),
    (likelihood, (3, 10, 40, False), 1.5),
    (likelihood, (3, 10, 40, True), None),
    (likelihood, (2, 1000, 1000, True), None),
    (network, (2, 64), None),
    (sampler, (2, 10**5, 10**6), None),
    (sampler, (1024, 10**7, 2000), None),
]


def seconds():
    return [steady(*job(*arguments), budget=0.7) for job, arguments, _ in CASES]


def run(quick):
    if quick:
        yield Row("irrep(2, 0)", steady(*irrep(2, 0), budget=0.05))
        return
    ours, theirs = cold(seconds)[0], released(seconds) or [None] * len(CASES)
    for (job, arguments, target), new, old in zip(CASES, ours, theirs, strict=True):
        yield Row(f"{job.__name__}{arguments}", new, "the release", old, target_ratio=target)
