"""A batch over probes, a failure probability's gradient and a large plan."""

import contextlib
import io
import json

import jax
import numpy as np

import jaxqse as qse
from benchmarks.bench_sweep import random_limit
from benchmarks.harness import Row, agree, cold, compiled, once, steady
from jaxqse.probe._confident_coefficients import confident_coefficients

BATCH_TARGET = 2  # the most that a batch of probes may cost, over its random numbers


def batch_row(probes, L, shots):
    keys, state = jax.random.split(jax.random.key(0), probes), np.full(4, 0.5, complex)
    f = jax.device_put(np.random.default_rng(0).random((probes, L + 1)))

    def draw(key, f):
        return qse.estimate_state(key, state, qse.Probe(4, L, 3 * L, f), shots)

    kernel, compile_seconds, _ = compiled(jax.vmap(draw), keys, f)
    law = qse.error_distribution(qse.Probe(4, L, 3 * L, f[0]))
    ours, alone = kernel(keys, f).infidelities[0], draw(keys[0], f[0]).infidelities
    agree(law.cdf(ours), law.cdf(alone), 1e-4)  # the sampler's accuracy is that of its CDF
    normals = jax.jit(jax.vmap(lambda key: jax.random.normal(key, (shots, 4), complex)))
    seconds, noise = steady(kernel, keys, f), steady(normals, keys, budget=0.2)
    return Row(
        f"C: {probes} traced probes, L = {L}, {shots:,} shots each",
        seconds,
        "complex normals",
        noise,
        target_ratio=1 / BATCH_TARGET,
        compile_seconds=compile_seconds,
        notes=random_limit(seconds, noise),
    )


def gradient_row(L, radius):
    epsilon, split = radius / L, qse.Split(4, L, 3 * L)
    probe = qse.Probe(*split, confident_coefficients(split, epsilon))
    loss = qse.design.FailureProbability(epsilon)
    kernel = jax.jit(jax.value_and_grad(loss))
    (value, _), compile_seconds = once(kernel, probe)
    agree(value, loss(probe), 1e-8)
    case = f"D: gradient of a failure probability of {value:.0e}, L = {L:,}"
    return Row(case, steady(kernel, probe), compile_seconds=compile_seconds)


def estimate(epsilon):
    """Job F: the command's report."""
    from jaxqse.cli._main import run_command as command

    with contextlib.redirect_stdout(io.StringIO()) as out:
        command(["estimate", "--epsilon", str(epsilon), "--json"])
    return json.loads(out.getvalue())


def run(quick):
    yield batch_row(2, 10, 100) if quick else batch_row(64, 100, 1000)
    if quick:
        yield gradient_row(400, 2.0)
        return
    for L, radius in [(1000, 2.0), (4000, 2.0), (4000, 4.0)]:
        yield gradient_row(L, radius)
    report, seconds, peak = cold(estimate, 1e-5)
    agree(report["radius"], 1e-5, 1e-4)
    yield Row("F: jaxqse estimate --epsilon 1e-5", seconds, target_seconds=30, peak_bytes=peak)
