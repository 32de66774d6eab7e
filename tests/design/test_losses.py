import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import eigh
from scipy.special import eval_jacobi

import jaxqse as qse
from jaxqse import design

SPLIT = (2, 2, 6)
F = np.array([0.3, 0.9, 0.4])
PROBE = qse.Probe(*SPLIT, F)
SAMPLES = 20_000  # of every draw at d = 2, as each size is compiled anew

LOSSES = {
    "infidelity": design.MeanInfidelity,
    "trace distance": design.MeanTraceDistance,
    "failure": lambda: design.FailureProbability(0.3),
    "monte carlo": lambda: design.MonteCarloInfidelity(jax.random.key(0), 2, SAMPLES),
    "noise": lambda: design.NoisyInfidelity(qse.network.depolarizing(2, 0.05)),
}


def integral(function, low=0.0):
    """∫ function(s) p(s) ds for PROBE, from SciPy's Jacobi polynomials."""

    def density(s):
        terms = [np.sqrt(2 * q + 5) * eval_jacobi(q, 0, 4, 1 - 2 * s) for q in (2, 1, 0)]
        return (1 - s) ** 4 * (F @ terms) ** 2 / (F @ F)

    return quad(lambda s: function(s) * density(s), low, 1, epsabs=1e-13)[0]


def test_the_exact_losses_are_integrals_of_the_density():
    assert design.MeanInfidelity()(PROBE) == pytest.approx(integral(lambda s: s), rel=1e-10)
    assert design.MeanTraceDistance()(PROBE) == pytest.approx(integral(np.sqrt), rel=1e-8)
    failure = integral(lambda s: 1, low=0.09)
    assert design.FailureProbability(0.3)(PROBE) == pytest.approx(failure, rel=1e-10)


@pytest.mark.parametrize("name", LOSSES)
def test_gradients_agree_with_finite_differences_under_jit_and_vmap(name):
    loss, h = LOSSES[name](), 1e-5
    points = F + h * np.concatenate([np.zeros((1, 3)), np.eye(3), -np.eye(3)])
    both = jax.jit(jax.vmap(jax.value_and_grad(lambda f: loss(qse.Probe(*SPLIT, f)))))
    values, gradients = both(points)
    np.testing.assert_allclose(gradients[0], (values[1:4] - values[4:]) / (2 * h), rtol=1e-6)
    assert values[0] == pytest.approx(float(loss(PROBE)), rel=1e-10)


@pytest.mark.parametrize("name", LOSSES)
def test_float32_stays_float32(name):
    loss = LOSSES[name]()
    exact = float(loss(PROBE))
    with jax.enable_x64(False):
        if name == "monte carlo":  # the same outcomes, which a float32 draw would not give
            loss = eqx.tree_at(lambda x: x.normals, loss, jnp.asarray(np.float32(loss.normals)))
        elif name == "noise":
            loss = LOSSES[name]()
        value = loss(qse.Probe(*SPLIT, F))
    assert value.dtype == np.float32
    assert float(value) == pytest.approx(exact, rel=2e-5)


def test_the_monte_carlo_loss_is_the_haar_average_of_its_key():
    loss = LOSSES["monte carlo"]()
    average = qse.haar_average(jax.random.key(0), PROBE, np.eye(2), SAMPLES)
    found = loss(PROBE), loss.effective_samples(PROBE)
    np.testing.assert_allclose(found, (average.infidelity, average.effective_samples), rtol=1e-10)


@pytest.mark.slow
def test_the_sampled_likelihood_leads_to_the_best_probe_at_a_real_size():
    loss = design.MonteCarloInfidelity(jax.random.key(0), 4, 50_000)
    result = qse.optimize_probe(qse.Probe(4, 25, 125, np.ones(26)), loss)
    assert result.probe.infidelity() < 1.005 * qse.Probe.optimal(4, 200, L=25).infidelity()


def test_the_monte_carlo_loss_is_the_same_through_the_irreps():
    other = design.MonteCarloInfidelity(jax.random.key(0), 2, SAMPLES, engine="irreps")
    assert other(PROBE) == pytest.approx(float(LOSSES["monte carlo"]()(PROBE)), rel=1e-10)


def test_the_monte_carlo_loss_survives_likelihoods_that_overflow():
    loss, probe = (
        design.MonteCarloInfidelity(jax.random.key(0), 100, 4000),
        qse.Probe(100, 0, 10**7, [1]),
    )
    assert jax.jit(lambda p: loss(p))(probe) == pytest.approx(99 / (10**7 + 100), rel=0.04)


def test_enough_samples_find_the_optimum_and_too_few_are_called_out():
    loss = LOSSES["monte carlo"]()
    least = qse.Probe.optimal(2, 8, L=2).infidelity()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        good = qse.optimize_probe(PROBE, loss)
    assert good.converged
    assert least < good.probe.infidelity() < least * 1.001
    with pytest.warns(UserWarning, match="too few samples: .* of 6 are effective"):
        poor = qse.optimize_probe(PROBE, design.MonteCarloInfidelity(jax.random.key(0), 2, 6))
    assert "too few samples" in poor.message
    assert poor.probe.infidelity() > good.probe.infidelity()


def test_an_inconclusive_run_counts_as_a_guess_unless_postselected():
    probe, kraus = qse.Probe.analytic(2, 4), qse.network.depolarizing(2, 0.1)
    conclusive, infidelity = 0.905, 0.1448955974147117  # from the full density matrix
    assert design.NoisyInfidelity(kraus, postselect=True)(probe) == pytest.approx(infidelity)
    total = conclusive * infidelity + (1 - conclusive) / 2
    assert design.NoisyInfidelity(kraus)(probe) == pytest.approx(total)


def test_the_noise_optimum_is_the_lowest_eigenvector_of_its_form():
    loss = LOSSES["noise"]()

    def form(f):
        return float(loss(qse.Probe(*SPLIT, f))) * (f @ f)

    A = [[form(x + y) - form(x) - form(y) for x in np.eye(3)] for y in np.eye(3)]
    result = qse.optimize_probe(PROBE, loss)
    assert result.converged
    assert np.asarray(result.losses)[-1] == pytest.approx(eigh(A)[0][0] / 2, rel=1e-10)


def test_a_given_unitary_keeps_a_noise_loss_exact():
    loss = design.InfidelityPerQuery("amplitude_damping:0.05", np.eye(2))
    result = qse.optimize_probe(PROBE, loss)
    means = qse.noisy_performance(result.probe, "amplitude_damping:0.05")
    cost = PROBE.queries * means.infidelity / means.conclusive / (1 - 2 * means.infidelity) ** 2
    assert result.converged
    assert result.losses[-1] == pytest.approx(cost) == loss(result.probe)


@pytest.mark.slow
def test_a_design_for_an_unknown_unitary_gains_on_the_exact_mean_over_unitaries():
    start, noise = qse.Probe.analytic(2, 8), qse.Channel.amplitude_damping(2, 0.1)
    # Damping minds only the height of U|d> on the sphere, and the means are polynomials in that.
    heights, weights = np.polynomial.legendre.leggauss(10)
    halves = np.arccos(heights) / 2
    turns = [[[np.cos(x), -np.sin(x)], [np.sin(x), np.cos(x)]] for x in halves]

    def exact(probe):
        return weights @ np.array([design.NoisyInfidelity(noise, U)(probe) for U in turns]) / 2

    loss = design.NoisyInfidelity(noise)
    assert loss(start) == pytest.approx(exact(start), rel=0.02)
    result = qse.optimize_probe(start, loss)
    assert (result.status, result.converged) == ("sampled", False)
    gain = 1 - exact(result.probe) / exact(start)
    assert gain > 0.01
    assert 1 - result.losses[-1] / result.losses[0] == pytest.approx(gain, abs=0.01)


@pytest.mark.slow
def test_too_few_samples_for_many_coefficients_leave_the_start_alone():
    start = qse.Probe.optimal(2, 24)
    loss = design.NoisyInfidelity("dephasing:0.02", samples=16, postselect=True)
    result = qse.optimize_probe(start, loss)
    assert result.probe is start
    assert "confirm no gain" in result.message


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: design.FailureProbability(0), ValueError, "epsilon must lie strictly between"),
        (lambda: design.FailureProbability(1.5), ValueError, "epsilon must lie strictly between"),
        (lambda: design.FailureProbability(np.nan), ValueError, "epsilon must lie"),
        (lambda: design.MonteCarloInfidelity(0, 2, 10), TypeError, "key must be a JAX key"),
        (lambda: design.MonteCarloInfidelity(jax.random.key(0), 2, 1), ValueError, "samples"),
        (lambda: design.MonteCarloInfidelity(jax.random.key(0), 2, 1e12), ValueError, "GB"),
        (lambda: LOSSES["monte carlo"]()(qse.Probe.analytic(3, 6)), ValueError, "dimension 3"),
        (lambda: design.NoisyInfidelity(None, postselect="no"), TypeError, "True or False"),
        (lambda: design.MeanInfidelity()(F), TypeError, "must be a Probe"),
    ],
)
def test_bad_arguments_are_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()
