"""A batch over probes, a failure probability's gradient and a large plan, beside the release."""

import contextlib
import io
import json

import jax
import numpy as np

import jaxqse as qse
from benchmarks.harness import Row, agree, cold, compiled, once, released, steady


def batch(probes, L, shots):
    """Job C: its time, its time to compile, and the first probe's draws."""
    keys, state = jax.random.split(jax.random.key(0), probes), np.full(4, 0.5, complex)
    f = jax.device_put(np.random.default_rng(0).random((probes, L + 1)))

    def draw(key, f):
        return qse.estimate_state(key, state, qse.Probe(4, L, 3 * L, f), shots)

    kernel, compile_seconds, _ = compiled(jax.vmap(draw), keys, f)
    return steady(kernel, keys, f), compile_seconds, kernel(keys, f).infidelities[0].tolist()


def gradient(L, epsilon, f):
    """Job D: its time, the failure probability and its gradient."""
    loss, f = qse.design.FailureProbability(epsilon), jax.device_put(np.array(f))
    kernel = jax.jit(jax.value_and_grad(lambda f: loss(qse.Probe(4, L, 3 * L, f))))
    value, slope = kernel(f)
    return steady(kernel, f), float(value), slope.tolist()


def estimate(epsilon):
    """Job F: the command's report."""
    from jaxqse.cli._main import run as command

    with contextlib.redirect_stdout(io.StringIO()) as out:
        command(["estimate", "--epsilon", str(epsilon), "--json"])
    return json.loads(out.getvalue())


def batch_rows(probes, L, shots):
    seconds, compile_seconds, draws = batch(probes, L, shots)
    case = f"C: {probes} traced probes, L = {L}, {shots:,} shots each"
    keys = jax.random.split(jax.random.key(0), probes)
    normals = jax.jit(jax.vmap(lambda key: jax.random.normal(key, (shots, 4), complex)))
    yield Row(case, seconds, "complex normals", steady(normals, keys, budget=0.2))
    if old := released(batch, probes, L, shots):
        agree(draws, old[2], 1e-4)
        yield Row(case, seconds, "the release", old[0], target_ratio=50)
        yield Row("C: compilation", compile_seconds, "the release", old[1], target_ratio=3)


def gradient_row(L, radius):
    from jaxqse.probe._confident_coefficients import confident_coefficients

    epsilon = radius / L
    f = confident_coefficients(qse.Split(4, L, 3 * L), epsilon).tolist()
    seconds, value, _ = gradient(L, epsilon, f)
    row = Row(f"D: gradient of a failure probability of {value:.0e}, L = {L:,}", seconds)
    if old := released(gradient, L, epsilon, f):
        agree(value, old[1], 1e-8)
        row.peer, row.peer_seconds = "the release", old[0]
        row.target_ratio = 10 if L >= 4000 else 1
    return row


def run(quick):
    if quick:
        loss, probe = qse.design.FailureProbability(0.01), qse.Probe.optimal(4, 2400)
        kernel = jax.jit(jax.value_and_grad(loss))
        (value, _), compile_seconds = once(kernel, probe)
        agree(value, loss(probe), 1e-9)
        seconds = steady(kernel, probe, budget=0.2)
        yield Row("D: gradient, L = 400", seconds, compile_seconds=compile_seconds)
        return
    yield from batch_rows(64, 100, 1000)
    for L, radius in [(1000, 2.0), (4000, 2.0), (4000, 4.0)]:
        yield gradient_row(L, radius)
    report, seconds, peak = cold(estimate, 1e-5)
    agree(report["radius"], 1e-5, 1e-4)
    yield Row("F: jaxqse estimate --epsilon 1e-5", seconds, target_seconds=30, peak_bytes=peak)
