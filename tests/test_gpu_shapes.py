"""Kernels with a GPU's blocks and loops give what a CPU's do. Both run on the default device."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxqse as qse
from jaxqse._core._devices import shaped_for
from jaxqse.sequential._multinomial import draw_many
from tests.irreps.oracles import haar

KEY = jax.random.key(0)


def average_and_gradient():
    def average(probe):
        return qse.haar_average(KEY, probe, haar(4, 0), 30_000).infidelity

    return jax.value_and_grad(average)(qse.Probe.analytic(4, 600))


def shots():
    probe = qse.Probe.analytic(16, 64)
    return qse.estimate_state(KEY, haar(16, 0), probe, 70_001, noise="depolarizing:0.01").states


def irrep():
    rep, U = qse.Irrep((3, 1, 0)), np.stack([haar(3, k) for k in range(50)])
    return rep.matrix(U), rep.apply(U, np.arange(15.0))


def simulation(d, noise=None):
    schedule = qse.sequential.Schedule(d, 1000 * d * d)
    return lambda: qse.sequential.simulate(KEY, haar(d, 0), schedule, 3, noise).states


JOBS = {
    "Haar average": average_and_gradient,
    "Haar unitaries": lambda: qse.haar_unitary(KEY, 9, 100),
    "shots": shots,
    "irreps": irrep,
    "network": lambda: qse.likelihood(qse.Probe.analytic(2, 12), np.eye(2), haar(2, 0), "network"),
    "sequential": pytest.param(simulation(5), marks=pytest.mark.slow),
    "sequential, noisy": pytest.param(simulation(2, "dephasing:0.001"), marks=pytest.mark.slow),
}


@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
def test_a_gpus_shapes_change_only_the_rounding(job):
    results = []
    for platform in ("cpu", "gpu"):
        with shaped_for(platform):
            results.append(jax.tree.leaves(job()))
    for ours, theirs in zip(*results, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-9 * np.abs(theirs).max())


@pytest.mark.slow
def test_a_gpus_multinomial_has_binomial_margins_even_in_float32():
    shares, draws = np.array([0.3, 0, 0.02, 0.68 - 2e-5, 2e-5]), 50_000
    totals = np.array([3, 40, 520, 10**5])
    probabilities = jnp.broadcast_to(shares.astype(np.float32), (draws, len(totals), len(shares)))
    with shaped_for("gpu"):
        counts = np.asarray(jax.jit(draw_many)(KEY, probabilities, totals.astype(np.float32)))
    assert (counts.sum(-1) == totals).all()
    law = stats.binom(totals[:, None], shares)
    # Spread evenly over its own step of the CDF, each count is uniform.
    levels = law.cdf(counts) - np.random.default_rng(0).random(counts.shape) * law.pmf(counts)
    assert stats.kstest(levels.reshape(draws, -1), "uniform").pvalue.min() > 1e-4
