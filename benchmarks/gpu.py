"""`python -m benchmarks gpu`: check JAX's default device against the CPU, and then time it.

It needs only the package's own dependencies, and no network. Each kernel is set beside the device's
limit, this machine's CPU, and a peer if one is installed. A row that fails does not stop the rest.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import jaxqse as qse
from benchmarks import gpu_peers
from benchmarks.harness import Row, agree, once, steady
from benchmarks.limits import copy_rate, peak_rate
from jaxqse._core._devices import best_precision, on_cpu
from jaxqse._core._memory import memory_limit
from jaxqse.probe._focus import SET

LAST_START = 420  # seconds; no row starts later, so that the whole takes under 8 minutes
FULL_MEMORY = 30e9  # the memory limit of an 80 GB card, which the sizes below fill
CPU_SHARE, QUICK_SHARE = 1 / 500, 1 / 20_000  # of those sizes
TOLERANCES = {"float32": 2e-3, "float64": 1e-8}  # relative to the largest entry
STEP = 5  # operations in one step of the series
NORMAL = 100  # about those in one random number: Threefry's rounds, and the inverse of erf


class Job(NamedTuple):
    """A function with its arguments, and the fewest operations that it needs for each item.

    `peer` takes the same arguments, and gives a function of none and a way to check its result.
    """

    function: Callable
    arguments: tuple
    flops: float
    peer: Callable | None = None


def key(seed=0):
    return jax.random.key(seed)


def likelihood(count, L, gradient=False):
    probe, U = qse.Probe.analytic(3, 6 * L), qse.haar_unitary(key(), 3)
    arguments = probe, U[:, -1], qse.estimate_state(key(1), U, probe, count).states
    if gradient:  # the series forwards, and then backwards with a sum at each step
        total = jax.grad(lambda *x: qse.log_likelihood(*x).sum())
        return Job(jax.jit(total), arguments, (2 * STEP + 1) * L)
    return Job(jax.jit(qse.log_likelihood), arguments, STEP * L, gpu_peers.cupy_likelihood)


def haar_unitaries(count, d=8):
    draw = jax.jit(lambda key: qse.haar_unitary(key, d, count))
    peer = partial(gpu_peers.torch_qr, d, count)
    return Job(draw, (key(),), 2 * d * d * NORMAL + 8 * d**3, peer)


def haar_average(count, L=1000):
    average = jax.jit(lambda *x: qse.haar_average(*x, count).infidelity)
    arguments = key(), qse.Probe.analytic(3, 6 * L), qse.haar_unitary(key(1), 3)
    return Job(average, arguments, STEP * L + 7 * NORMAL)


def shots(count, d=16):
    probe = qse.Probe.analytic(d, 10**4)
    draw = jax.jit(lambda key, U: qse.estimate_state(key, U, probe, count).states)
    return Job(draw, (key(), qse.haar_unitary(key(1), d)), 2 * d * NORMAL)


def irreps(count, shape=(10, 2, 0)):
    rep = qse.Irrep(shape)
    arguments = (qse.haar_unitary(key(), rep.d, count),)
    return Job(jax.jit(rep.matrix), arguments, 0, partial(gpu_peers.torch_exponential, rep))


def network(count, d=3, n=36):
    probe = qse.Probe.analytic(d, n)
    function = jax.jit(lambda W: qse.likelihood(probe, W, np.eye(d), "network"))
    arguments = (qse.measure(key(), np.eye(d), probe, count),)
    flops = qse.network.contraction_cost(probe).flops
    return Job(function, arguments, flops, partial(gpu_peers.einsum_sweep, probe))


def noisy_means(count, d=3, n=36):
    probe, noise = qse.Probe.analytic(d, n), qse.Channel.amplitude_damping(d, 1 / n)
    samples = max(count // SET, 16)

    @jax.jit
    def function(key):
        return qse.noisy_performance(probe, noise, "haar", key, samples=samples).infidelity

    flops = qse.network.contraction_cost(probe, samples, kraus=noise).flops / count
    return Job(function, (key(),), flops)


def optimiser(count, d=4, n=200):
    start = qse.Probe.analytic(d, n)
    loss = qse.design.MonteCarloInfidelity(key(), d, max(count, 20_000))
    steps = len(qse.optimize_probe(start, loss).losses)
    flops = steps * ((2 * STEP + 1) * start.L + (2 * d + 1) * NORMAL)
    return Job(lambda: qse.optimize_probe(start, loss).probe, (), flops)


def sequential(count, d=16, n=10**5):
    schedule = qse.sequential.Schedule(d, n)
    function = jax.jit(lambda key, U: qse.sequential.simulate(key, U, schedule, count).states)
    products = 100 * len(schedule.powers)  # of d × d matrices, in a round's five steps of the fit
    return Job(function, (key(), qse.haar_unitary(key(1), d)), 8 * d**3 * products)


# Each job, and its number of items on a card of 80 GB.
JOBS = {
    "likelihood, L = 1000": (partial(likelihood, L=1000), 5 * 10**7),
    "its gradient": (partial(likelihood, L=1000, gradient=True), 5 * 10**7),
    "likelihood, L = 10": (partial(likelihood, L=10), 2 * 10**8),
    "Haar average, L = 1000": (haar_average, 10**8),
    "Haar unitaries, d = 8": (haar_unitaries, 5 * 10**6),
    "shots, d = 16": (shots, 4 * 10**7),
    "irrep matrices, (10, 2, 0)": (irreps, 32_000),
    "network, d = 3, n = 36": (network, 10**6),
    "noisy means, d = 3, n = 36": (noisy_means, 3 * 10**5),
    "optimiser, sampled loss": (optimiser, 2 * 10**7),
    "sequential runs, d = 16": (sequential, 20_000),
}


def engines(d, n):
    """The likelihood on each engine, at outcomes both near U and far from it."""
    probe, U = qse.Probe.analytic(d, n), qse.haar_unitary(key(), d)
    V = np.concatenate([qse.measure(key(1), U, probe, 32), qse.haar_unitary(key(2), d, 32)])
    first, *others = (qse.likelihood(probe, U, V, name) for name in ("jacobi", "irreps", "network"))
    for other in others:
        agree(other, first, TOLERANCES[first.dtype.name])
    return [first]


def average_and_gradient():
    def average(probe):
        return qse.haar_average(key(), probe, np.eye(4), 10**5).infidelity

    value, gradient = jax.value_and_grad(average)(qse.Probe.analytic(4, 600))
    return [value, gradient.coefficients]


CHECKS = {
    "the three engines, d = 2, n = 16": partial(engines, 2, 16),
    "the three engines, d = 4, n = 16": partial(engines, 4, 16),
    "a Haar average and its gradient": average_and_gradient,
}


def the_cpu():
    return jax.default_device(jax.devices("cpu")[0])


def checked(name, precision):
    found, seconds = once(CHECKS[name])
    if not on_cpu():
        with the_cpu():
            for ours, theirs in zip(found, CHECKS[name](), strict=True):
                agree(ours, theirs, TOLERANCES[precision])
    return Row(f"{precision}: {name}", seconds, holds=True)


def timed(name, precision, share):
    make, full = JOBS[name]
    count = max(round(full * share), 4)
    job = make(count)
    result, first = once(job.function, *job.arguments)
    seconds = steady(job.function, *job.arguments, budget=0.5)
    moved = sum(x.nbytes for x in jax.tree.leaves((job.arguments, result)))
    limit = max(moved / copy_rate(), count * job.flops / peak_rate(precision))
    row = Row(f"{precision}: {name}, {count:,} items", seconds, compile_seconds=first - seconds)
    row.notes["over the limit"] = round(seconds / limit, 1)
    if not on_cpu():
        with the_cpu():
            small = make(few := max(round(full * CPU_SHARE), 4))
            each = steady(small.function, *small.arguments, budget=0.2) / few
        row.notes["times the CPU's speed"] = round(each * count / seconds, 1)
    if job.peer:
        try:
            peer = job.peer(*job.arguments)
            peer.check(result, TOLERANCES[precision])
            row.peer, row.peer_seconds = (
                peer.name,
                steady(peer.call, budget=0.2) * count / peer.count,
            )
        except Exception as error:  # a peer is often missing, and its failure is not ours
            row.notes["no peer:"] = repr(error)
    return row


def run(quick):
    start = time.monotonic()
    precisions = dict.fromkeys([best_precision()] + ["float32"] * (not quick))
    share = (
        QUICK_SHARE if quick else CPU_SHARE if on_cpu() else min(memory_limit() / FULL_MEMORY, 1)
    )
    most = 1 if quick else None
    rows = [(name, checked) for name in list(CHECKS)[:most]]
    rows += [(name, partial(timed, share=share)) for name in list(JOBS)[: 2 if quick else None]]
    for name, measure in rows:
        for precision in precisions:
            if time.monotonic() - start > LAST_START:
                yield Row(f"{precision}: {name}", 0, notes={"skipped:": "out of time"})
                continue
            try:
                with jax.enable_x64(precision == "float64"):
                    row = measure(name, precision)
            except Exception as error:
                row = Row(f"{precision}: {name}", 0, failure=repr(error))
            yield row
