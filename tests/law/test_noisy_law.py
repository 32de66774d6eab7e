import jax
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import jaxqse as qse
from tests.network import brute

# The analytic probe's d, n, strength and conclusive probability; s; the CDF at s, 4s and 12s.
REFERENCE = [
    (2, 12, 0.1, 0.6020632555673828, 1 / 64,
     [0.3715292758227459, 0.8520907674762015, 0.9770980849183069]),
    (2, 200, 0.01, 0.3706738266020125, 9.611687812379854e-05,
     [0.39156240706037193, 0.8723848791869778, 0.9839167697275546]),
    (3, 60, 0.02, 0.4264334505123007, 0.003952569169960474,
     [0.3238487270983066, 0.9463344010536869, 0.9876259809133383]),
    (8, 1000, 0.001, 0.39815068612380644, 0.0004149760236075249,
     [0.20765053447903617, 0.9443282876413784, 0.9887282269693513]),
]  # fmt: skip


@pytest.mark.parametrize(("d", "n", "p", "conclusive", "s", "cdf"), REFERENCE)
def test_the_law_has_the_reference_values(d, n, p, conclusive, s, cdf):
    probe, noise = qse.Probe.analytic(d, n), qse.Channel.depolarizing(d, p)
    law = qse.error_distribution(probe, noise)
    np.testing.assert_allclose(law.conclusive, conclusive, rtol=1e-10)
    np.testing.assert_allclose(law.cdf(s * np.array([1, 4, 12])), cdf, atol=1e-8, rtol=0)
    np.testing.assert_allclose(law.mean(), qse.noisy_performance(probe, noise).infidelity, 1e-9)


@pytest.mark.parametrize(
    "split", [(2, 3, 4), (2, 2, 2), (3, 1, 3), (3, 2, 2), (4, 1, 2), (3, 0, 4)]
)
@pytest.mark.parametrize("p", [1e-6, 0.2, 1.0])
def test_the_law_is_that_of_the_whole_density_matrix(split, p):
    d, probe = split[0], brute.signed(*split)
    ket, eta = brute.states(probe)
    rho = np.outer(ket, ket)
    for site in range(probe.queries):
        rho = rho.reshape(2 * (d**site, d, d ** (probe.queries - site - 1)))
        rho = (1 - p) * rho + p / d * np.einsum("aibcid,jk->ajbckd", rho, np.eye(d))

    def density(s):
        V = np.eye(d)
        V[-2:, -2:] = [[(1 - s) ** 0.5, s**0.5], [-(s**0.5), (1 - s) ** 0.5]]
        outcome = brute.apply([V] * probe.queries, eta)
        return (d - 1) * s ** (d - 2) * outcome @ rho.reshape(len(eta), -1) @ outcome

    nodes = (np.polynomial.chebyshev.chebpts1(12) + 1) / 2
    pdf = np.polynomial.Chebyshev.fit(nodes, [*map(density, nodes)], 11, domain=[0, 1])
    law, s = qse.error_distribution(probe, f"depolarizing:{p}"), np.linspace(0, 1, 12)
    np.testing.assert_allclose(law.conclusive * law.pdf(s), pdf(s), atol=1e-10, rtol=0)
    np.testing.assert_allclose(
        law.conclusive * law.cdf(s), pdf.integ(lbnd=0)(s), atol=1e-10, rtol=0
    )


def test_gradients_in_the_coefficients_and_at_strength_zero_are_the_finite_differences():
    def failure(x):
        probe, noise = qse.Probe(3, 2, 3, x[:3]), qse.Channel.depolarizing(3, x[3])
        return qse.error_distribution(probe, noise).sf(0.2)

    gradient = jax.jit(jax.grad(failure))
    for x in np.array([[0.6, -0.8, 0.3, 0.1], [0, 0.8, 0.6, 0.0]]):
        steps = 1e-7 * np.eye(4)
        differences = [(failure(x + step) - failure(x)) / 1e-7 for step in steps]
        np.testing.assert_allclose(gradient(x), differences, atol=1e-6)


def test_a_traced_probe_has_the_concrete_law_in_float32(float32):
    def figures(probe):
        law = qse.error_distribution(probe, qse.Channel.depolarizing(3, 0.02))
        return law.conclusive, law.mean(), law.cdf(0.01)

    probe = qse.Probe.optimal(3, 40)
    np.testing.assert_allclose(jax.jit(figures)(probe), figures(probe), rtol=2e-5)


def test_a_traced_strength_needs_no_small_probe():
    probe = qse.Probe.analytic(128, 20_000)

    def mean(p):
        return qse.error_distribution(probe, qse.Channel.depolarizing(128, p)).mean()

    def closed_form(p):
        return qse.noisy_performance(probe, qse.Channel.depolarizing(128, p)).infidelity

    strengths = np.array([0, 1e-4])
    ours, theirs = (
        jax.jit(jax.vmap(jax.value_and_grad(f)))(strengths) for f in (mean, closed_form)
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-7)


@settings(max_examples=10)
@given(st.integers(2, 6), st.integers(0, 8), st.integers(1, 8), st.floats(0, 1))
def test_the_mean_is_that_of_the_closed_form(d, L, extra, p):
    probe, noise = brute.signed(d, L, L + extra - (L > 0)), qse.Channel.depolarizing(d, p)
    expected = qse.noisy_performance(probe, noise).infidelity
    np.testing.assert_allclose(qse.error_distribution(probe, noise).mean(), expected, rtol=1e-10)


def test_a_long_series_has_the_closed_forms_mean():
    probe, noise = qse.Probe.optimal(4, 700), qse.Channel.depolarizing(4, 1e-4)
    expected = qse.noisy_performance(probe, noise).infidelity
    np.testing.assert_allclose(qse.error_distribution(probe, noise).mean(), expected, rtol=1e-9)


def test_another_channel_and_a_job_past_the_limit_are_refused():
    with pytest.raises(ValueError, match="needs depolarizing noise"):
        qse.error_distribution(qse.Probe.analytic(2, 4), qse.Channel.dephasing(2, 0.1))
    with pytest.raises(ValueError, match="fewer queries"):
        qse.error_distribution(qse.Probe.analytic(2, 10**5), qse.Channel.depolarizing(2, 0.1))
