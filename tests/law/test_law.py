import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import stats

import jaxqse as qse
from jaxqse.law._chooser import WKB_FROM, host_table
from jaxqse.law._sampling import look_up
from jaxqse.law.asymptotic import _wkb
from jaxqse.law.table import _angle_grid
from jaxqse.law.table._table import quadrature
from jaxqse.probe._kind import ANALYTIC, OPTIMAL, Kind
from jaxqse.probe._split import Split
from jaxqse.probe._wavefunction import wavefunction
from jaxqse.probe._weight import log_normaliser

KEY = jax.random.key(0)


def signed(d, L, N, seed=0):
    return qse.Probe(d, L, N, np.random.default_rng(seed).normal(size=L + 1))


def exact_pdf(probe):
    """The density from mpmath's Jacobi polynomials and their textbook norms."""
    a, b, f = probe.d - 2, probe.N - probe.L, probe.coefficients.tolist()[::-1]

    def orthonormal(q, s):
        norm = mp.gammaprod([q + 1, q + a + b + 1], [q + a + 1, q + b + 1]) * (2 * q + a + b + 1)
        return mp.sqrt(norm) * mp.jacobi(q, a, b, 1 - 2 * s, zeroprec=500)

    def pdf(s):
        s = mp.mpf(s)
        return s**a * (1 - s) ** b * mp.fsum(c * orthonormal(q, s) for q, c in enumerate(f)) ** 2

    return pdf


@pytest.mark.parametrize(
    ("d", "n", "expected"),  # at levels 0.5, 0.95 and 0.99, by 40-digit quadrature
    [
        (2, 4, [0.0864525211841155, 0.3316871028945301, 0.7992601673845162]),
        (2, 4000, [2.9597234128002215e-07, 1.1717439118508923e-06, 3.673052592555681e-06]),
        (3, 60, [0.005385516856511346, 0.015070840660907936, 0.05889967907785595]),
        (8, 16000, [2.323551778201996e-06, 8.132225627480583e-06, 2.1626793007788555e-05]),
        (64, 128000, [1.777134714664851e-05, 6.62640010388666e-05, 0.00018835468666767672]),
    ],
)
def test_analytic_quantiles(d, n, expected):
    law = qse.error_distribution(qse.Probe.analytic(d, n))
    np.testing.assert_allclose(law.quantile([0.5, 0.95, 0.99]), expected, rtol=1e-9)


@pytest.mark.parametrize("split", [(2, 5, 5), (3, 4, 11), (40, 6, 3000)])
def test_density_and_tails_match_high_precision(split):
    probe = signed(*split)
    law, pdf = qse.error_distribution(probe), exact_pdf(probe)
    points = np.asarray(law.quantile([1e-12, 0.3, 0.8, 1 - 1e-12]))
    with mp.workdps(30):
        np.testing.assert_allclose(law.pdf(points), [float(pdf(s)) for s in points], rtol=1e-10)
        below = mp.quad(pdf, mp.linspace(0, points[1], 5), method="gauss-legendre")
        far = mp.quad(
            pdf, mp.linspace(points[3], min(1, 2 * points[3]), 5), method="gauss-legendre"
        )
    assert float(below) == pytest.approx(0.3, rel=1e-10)
    assert float(law.sf(points[3])) / float(far) == pytest.approx(1, rel=1e-7)


@pytest.mark.parametrize(("d", "n"), [(2, 1), (5, 30), (1024, 10**7), (2**20, 10**9)])
def test_plain_copies_give_the_beta_law(d, n):
    law, beta = qse.error_distribution(qse.Probe(d, 0, n, [1])), stats.beta(d - 1, n + 1)
    levels = np.array([1e-9, 0.01, 0.5, 0.99, 1 - 1e-9])
    s = beta.ppf(levels)
    np.testing.assert_allclose(law.quantile(levels), s, rtol=1e-8)
    for name in ("pdf", "cdf", "sf"):
        np.testing.assert_allclose(getattr(law, name)(s), getattr(beta, name)(s), rtol=1e-7)


@settings(max_examples=12)
@given(st.sampled_from([2, 3, 7, 300]), st.integers(0, 200), st.sampled_from([0, 1, 50, 10**6]))
def test_mean_of_any_law_is_the_infidelity(d, L, extra):
    probe = signed(d, L, max(L + extra, 1), seed=L)
    s, weights = map(
        np.asarray, quadrature(host_table(probe.split, np.asarray(probe.coefficients)))
    )
    assert s @ weights == pytest.approx(float(probe.infidelity()), rel=1e-10, abs=0)


@pytest.mark.parametrize("build", [qse.Probe.analytic, qse.Probe.optimal])
@pytest.mark.parametrize(("d", "n"), [(2, 10**5), (1024, 10**7)])
def test_mean_at_scale(build, d, n):
    probe = build(d, n)
    assert qse.error_distribution(probe).mean() / probe.infidelity() == pytest.approx(1, rel=1e-9)


@pytest.mark.parametrize("kind", [ANALYTIC, OPTIMAL])
@pytest.mark.parametrize(("d", "n"), [(2, 33_000), (64, 1_100_000)])
@pytest.mark.optimised
def test_linear_time_route_equals_the_sum(kind, d, n):
    probe = getattr(qse.Probe, kind.name)(d, n)
    split, f = probe.split, np.asarray(probe.coefficients)
    assert probe.L >= WKB_FROM
    summed = wavefunction(split, f, np.sin(_angle_grid.panels(split).angles()) ** 2)
    error = np.abs(_wkb.wkb_samples(split, kind).values - summed).max(axis=1)
    assert error.any()
    assert (error <= 1e-7 * np.abs(summed).max(axis=1)).all()


@pytest.mark.parametrize(("d", "b"), [(5, 10**9), (1001, 1000), (5000, 10**11), (10**6, 7)])
def test_normaliser_is_a_binomial(d, b):
    with mp.workdps(40):
        expected = float(mp.log(mp.binomial(b + d - 1, d - 1)))
    assert log_normaliser(Split(d, 0, b)) == pytest.approx(expected, rel=1e-14)


SAMPLED = {
    "analytic": lambda: qse.Probe.analytic(2, 4000),
    "optimal": lambda: qse.Probe.optimal(16, 3000),
    "signed": lambda: signed(3, 40, 90),
}


def kolmogorov_smirnov(s, cdf, step=20):
    """Bounds on the p-value of a sorted sample. Both CDFs rise, so every 20th point brackets D."""
    ranks = np.arange(step, len(s) + 1, step)
    seen = np.abs(np.asarray(cdf(s[ranks - 1])) - ranks / len(s)).max()
    return stats.kstwobign.sf(len(s) ** 0.5 * np.array([seen + step / len(s), seen]))


@pytest.mark.parametrize("name", SAMPLED)
def test_samples_pass_kolmogorov_smirnov(name):
    law = qse.error_distribution(SAMPLED[name]())
    s = np.sort(law.sample(KEY, 1_000_000))
    assert kolmogorov_smirnov(s, law.cdf).min() > 0.01
    assert kolmogorov_smirnov(1.01 * s, law.cdf).max() < 1e-6


@pytest.mark.parametrize("name", SAMPLED)
def test_sampler_table_is_the_law(name):
    law = qse.error_distribution(SAMPLED[name]())
    x = (np.arange(500_000) + 0.5) * 2.5 / 500_000
    s = np.asarray(jax.jit(look_up)(law.knots, x**4))
    assert np.abs(law.sf(s) - np.exp(-(x**4))).max() < (6e-5 if name == "signed" else 1e-5)
    mean = (s * 4 * x**3 * np.exp(-(x**4))).sum() * 2.5 / 500_000
    assert mean == pytest.approx(float(law.probe.infidelity()), rel=1e-6, abs=0)


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize(("d", "n"), [(2, 100_000), (1024, 10**7)])
@pytest.mark.optimised
def test_float32_samples_keep_three_digits(d, n, traced):
    exact = np.asarray(qse.error_distribution(qse.Probe.analytic(d, n)).knots)
    with jax.enable_x64(False):
        build = jax.jit(qse.error_distribution) if traced else qse.error_distribution
        law = build(qse.Probe.analytic(d, n))
        s, knots = np.asarray(law.sample(KEY, 1_000_000)), np.asarray(law.knots)
        assert float(law.mean()) / qse.analytic_infidelity(d, n) == pytest.approx(1, rel=5e-4)
    assert s.dtype == np.float32
    assert np.isfinite(knots).all()
    assert np.quantile(np.abs(knots / exact - 1)[1000:50000], 0.99) < 1e-3
    median = np.interp(np.log(2) ** 0.25, np.linspace(0, 2.5, len(exact)), exact)
    assert np.median(s) / median == pytest.approx(1, rel=4e-3)


def summaries(f):
    law = qse.error_distribution(qse.Probe(3, 20, 30, f))
    return jnp.stack(
        [law.pdf(0.1), law.cdf(0.1), law.sf(0.4), law.quantile(0.7), law.expectation(jnp.sqrt)]
    )


@pytest.mark.slow
def test_traced_law_equals_the_concrete_one_and_has_its_derivative():
    f, direction = np.random.default_rng(1).normal(size=(2, 21))
    values, jacobians = jax.jit(jax.vmap(lambda f: (summaries(f), jax.jacrev(summaries)(f))))(
        f[None]
    )
    np.testing.assert_allclose(values[0], summaries(f), rtol=1e-10)
    difference = (summaries(f + 1e-5 * direction) - summaries(f - 1e-5 * direction)) / 2e-5
    np.testing.assert_allclose(jacobians[0] @ direction, difference, rtol=1e-5)


def test_concrete_law_under_a_callers_jit_and_grad(float32):
    def cdf(s):
        return qse.error_distribution(qse.Probe.analytic(3, 66)).cdf(s)

    slope = jax.jit(jax.grad(cdf))(0.004)
    np.testing.assert_allclose(
        slope, qse.error_distribution(qse.Probe.analytic(3, 66)).pdf(0.004), 1e-4
    )
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_ends_of_the_range(transform):
    law, s = qse.error_distribution(qse.Probe.analytic(3, 60)), jnp.array([-1.0, 0.0, 1.0, 2.0])
    found = transform(lambda s: (law.cdf(s), law.sf(s), law.pdf(s), law.quantile(s[1:3])))(s)
    assert [x.tolist() for x in found] == [[0, 0, 1, 1], [1, 1, 0, 0], [0, 0, 0, 0], [0, 1]]


def test_bad_arguments_are_refused():
    law = qse.error_distribution(qse.Probe.analytic(3, 60))
    for call, message in [
        (lambda: law.quantile(95), "between 0 and 1, got 95"),
        (lambda: law.cdf(np.nan), "NaN"),
        (lambda: law.sample(0, 5), "JAX key"),
        (lambda: law.sample(KEY, 10**12), "past the limit"),
        (lambda: law.expectation(lambda s: jnp.log(-s)), "not finite"),
        (lambda: qse.error_distribution((3, 60)), "must be a Probe"),
        (lambda: qse.error_distribution(signed(2, 600_000, 600_000)), "past its limit"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()


def test_a_batch_of_laws_asks_for_vmap():
    laws = jax.vmap(lambda f: qse.error_distribution(qse.Probe(2, 2, 2, f)))(jnp.eye(3))
    for call in (laws.mean, lambda: laws.cdf(0.1), lambda: laws.sample(KEY)):
        with pytest.raises(ValueError, match="batch of laws"):
            call()


@pytest.mark.parametrize("d", [1024, 65_536])
def test_a_traced_float32_density_keeps_three_digits_at_large_d(d, float32):
    law = qse.error_distribution(qse.Probe.optimal(d, 40 * d))
    s = law.quantile([0.01, 0.3, 0.7, 0.99])
    np.testing.assert_allclose(jax.jit(lambda s: law.pdf(s))(s), law.pdf(s), rtol=1e-3)


def test_forward_derivatives_are_finite_where_the_first_coefficients_vanish(float32):
    f, direction = np.eye(41, dtype=np.float32)[-1], np.ones(41, np.float32)

    def slope(mean):
        def along(f):
            return jax.jvp(lambda f: mean(qse.Probe(2, 40, 1000, f)), (f,), (direction,))[1]

        return float(jax.jit(along)(f))

    expected = slope(qse.Probe.infidelity)
    assert slope(lambda p: qse.error_distribution(p).mean()) == pytest.approx(expected, rel=1e-3)


def test_a_few_traced_draws_are_those_of_the_knots():
    probe = SAMPLED["signed"]()
    traced = jax.jit(lambda probe: qse.error_distribution(probe).sample(KEY, 2000))(probe)
    law = qse.error_distribution(probe)
    np.testing.assert_allclose(law.cdf(traced), law.cdf(law.sample(KEY, 2000)), rtol=0, atol=6e-5)


def test_a_planned_probe_takes_the_linear_time_route():
    split = Split(64, 9000, 500_000)
    kind = Kind("planned", 5.5e-4)
    f = kind.coefficients(split)
    summed = wavefunction(split, f, np.sin(_angle_grid.panels(split).angles()) ** 2)
    error = np.abs(_wkb.wkb_samples(split, kind).values - summed).max(axis=1)
    assert error.max() > 1e-13 * np.abs(summed[len(summed) // 2]).max()
    assert (error <= 1e-7 * np.abs(summed).max(axis=1)).all()


def test_the_series_needs_no_cpu_device(monkeypatch):
    probe, s = signed(7, 90, 300), np.linspace(0, 1, 50)
    monkeypatch.setattr("jaxqse.probe._wavefunction._NUMPY_TERMS", 0)  # always use the kernel
    expected = wavefunction(probe.split, probe.coefficients, s)

    def no_cpu(backend):
        raise RuntimeError(backend)

    monkeypatch.setattr(jax, "local_devices", no_cpu)
    found = wavefunction(probe.split, probe.coefficients, s)
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-200)
