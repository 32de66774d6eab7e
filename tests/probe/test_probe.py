import json
import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, strategies as st

import jaxqse as qse
from jaxqse._core._search import first_true
from jaxqse.probe._coefficients import best_split, lowest_mode
from jaxqse.probe._split import Split

splits = st.tuples(st.integers(2, 9), st.integers(0, 12), st.integers(0, 30)).map(
    lambda x: (x[0], x[1], max(x[1] + x[2], 1))
)


def paper_fidelity(d, L, N, f):
    """The paper's lemma, Σ (f_i x_i + f_(i−1) y_i)², at mpmath's precision."""
    S, f = mp.mpf(L + N + d), [0, *map(mp.mpf, f)]
    total = 0
    for i in range(L + 1):
        x = mp.sqrt((N + d - i - 1) * (N - i + 1) / ((S - 2 * i - 1) * (S - 2 * i)))
        y = mp.sqrt((L - i + 1) * (L + d - i - 1) / ((S - 2 * i + 1) * (S - 2 * i)))
        total += (f[i + 1] * x + f[i] * y) ** 2
    return total / mp.fsum(x * x for x in f)


def paper_squares(d, L, N):
    """The squares of the paper's coefficients, which are integers."""
    return [
        ((i + 1) * (L + N + d - i)) ** 2
        * (L + N + d - 2 * i - 1)
        * math.prod((N + j - i - 1) * (L + d - j - i) for j in range(2, d))
        for i in range(L + 1)
    ]


@given(splits, st.integers(0, 2**32))
def test_infidelity_is_the_papers_lemma(split, seed):
    f = np.random.default_rng(seed).normal(size=split[1] + 1)
    with mp.workdps(50):
        expected = float(1 - paper_fidelity(*split, f))
    assert qse.Probe(*split, f).infidelity() == pytest.approx(expected, rel=1e-13, abs=0)


@pytest.mark.parametrize(("d", "L", "N"), [(2, 1, 3), (3, 2, 8), (4, 3, 3), (5, 2, 7)])
def test_lemma_is_the_integral_of_the_outcome_density(d, L, N):
    f = [mp.mpf(3 - 2 * i) / (i + 1) for i in range(L + 1)]
    with mp.workdps(40):

        def weight(s):
            return s ** (d - 2) * (1 - s) ** (N - L)

        def polynomial(q, s):
            return mp.jacobi(q, d - 2, N - L, 1 - 2 * s, zeroprec=200)

        def integral(function):
            return mp.quad(lambda s: weight(s) * function(s), [0, 1], method="gauss-legendre")

        norms = [mp.sqrt(integral(lambda s, q=q: polynomial(q, s) ** 2)) for q in range(L + 1)]
        mean = integral(
            lambda s: (
                (1 - s) * sum(f[L - q] * polynomial(q, s) / norms[q] for q in range(L + 1)) ** 2
            )
        )
        assert abs(mean / mp.fsum(x * x for x in f) - paper_fidelity(d, L, N, f)) < 1e-30


@given(st.integers(2, 12), st.integers(1, 400))
def test_closed_form_holds_for_the_papers_coefficients(d, n):
    probe = qse.Probe.analytic(d, n)
    L, N = probe.L, probe.N
    assert (L, probe.queries) == (n // (2 * d), n)
    closed = (d - 1) / (L + N + d + Fraction(2 * N * L, d + 1))
    with mp.workdps(60):
        f = [mp.sqrt(x) for x in paper_squares(d, L, N)]
        exact = 1 - paper_fidelity(d, L, N, f)
        assert abs(exact * closed.denominator / closed.numerator - 1) < 1e-50
        unit = [float(x / mp.norm(f)) for x in f]
    np.testing.assert_allclose(probe.coefficients, unit, rtol=1e-12)
    assert qse.analytic_infidelity(d, n) == float(closed)
    assert probe.infidelity() == pytest.approx(float(closed), rel=1e-13, abs=0)


def test_closed_form_has_no_size_limit():
    assert qse.analytic_infidelity(10**6, 10**40) == pytest.approx(2e18 / 1e80, rel=1e-5, abs=0)


@pytest.mark.parametrize(
    ("d", "L", "N", "expected"),  # the smallest Jacobi zero, by 60-digit Newton steps
    [
        (2, 1, 3, 0.12251482265544138),
        (3, 4, 16, 0.03373020335188614),
        (16, 20, 340, 0.009129476758340643),
        (256, 1000, 257000, 6.112077952963383e-05),
        (2, 1000000, 1000000, 1.4457921533561659e-12),
    ],
)
def test_optimum_on_a_split(d, L, N, expected):
    probe = qse.Probe.optimal(d, (d - 1) * L + N, L)
    assert float(probe.infidelity()) / expected == pytest.approx(1, rel=1e-11)


@pytest.mark.parametrize(
    ("d", "n", "L", "expected"),
    [
        (2, 20, 10, 0.010885670926971503),
        (3, 3, 0, 0.3333333333333333),
        (3, 4, 1, 0.276393202250021),
        (3, 24, 6, 0.0324441131936132),
        (3, 48, 12, 0.010053259355534574),
        (4, 32, 5, 0.044690624201457856),
        (5, 26, 2, 0.0971939269021954),
        (16, 32, 0, 0.3125),
        (16, 320, 8, 0.02726591885307024),
    ],
)
def test_optimum_over_splits(d, n, L, expected):
    probe = qse.Probe.optimal(d, n)
    assert probe.L == L
    assert probe.infidelity() == pytest.approx(expected, rel=1e-12)


def test_direction_fidelities_of_bagan_et_al():
    found = [1 - float(qse.Probe.optimal(2, n).infidelity()) for n in range(1, 8)]
    exact = [2 / 3, (3 + 3**0.5) / 6, (6 + 6**0.5) / 10, (5 + 15**0.5) / 10]
    np.testing.assert_allclose(found[:4], exact, rtol=1e-14)
    np.testing.assert_allclose(found[4:], [0.9114, 0.9306, 0.9429], atol=5e-5)


@given(st.integers(2, 40), st.integers(1, 60), st.integers(0, 39))
def test_search_finds_the_best_of_all_splits(d, multiple, extra):
    n = d * multiple + extra
    every = [lowest_mode(Split(d, L, n - (d - 1) * L))[0] for L in range(n // d + 1)]
    assert every[best_split(d, n).L] == pytest.approx(min(every), rel=1e-13, abs=0)


@given(st.integers(0, 50), st.integers(0, 50), st.integers(-5, 60))
def test_first_true_from_any_guess(threshold, high, guess):
    assert first_true(lambda k: k >= threshold, 0, high, guess) == min(threshold, high)


def test_float32_keeps_three_digits_near_1e_minus_9(float32):
    probe = qse.Probe.analytic(2, 100_000)
    for value in (probe.infidelity(), jax.jit(qse.Probe.infidelity)(probe)):
        assert value.dtype == jnp.float32
        assert float(value) / qse.analytic_infidelity(2, 100_000) == pytest.approx(1, rel=1e-4)


def test_infidelity_under_jit_vmap_and_grad():
    def loss(f):
        return qse.Probe(3, 4, 9, f).infidelity()

    batch = np.random.default_rng(0).normal(size=(2, 5))
    np.testing.assert_allclose(jax.jit(jax.vmap(loss))(batch), [loss(f) for f in batch], rtol=1e-13)
    steps = 1e-6 * np.eye(5)
    differences = [(loss(batch[0] + h) - loss(batch[0] - h)) / 2e-6 for h in steps]
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(batch[0]), differences, atol=1e-8)


@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
def test_coefficients_are_normalised_at_any_scale(scale):
    probe = qse.Probe(2, 1, 1, [3 * scale, -4 * scale])
    np.testing.assert_allclose(probe.coefficients, [0.6, -0.8], rtol=1e-15)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: qse.Probe.analytic(1, 10), "d must be at least 2"),
        (lambda: qse.Probe.optimal(2, 0), "n must be at least 1"),
        (lambda: qse.analytic_infidelity(2, 0), "n must be at least 1"),
        (lambda: qse.Probe.analytic(2, 2.5), "n must be an integer"),
        (lambda: qse.Probe.analytic(2, 10**9), "past the limit"),
        (lambda: qse.Probe.optimal(2, 10**9), "past the limit"),
        (lambda: qse.Probe.optimal(3, 10, L=4), "at most 3"),
        (lambda: qse.Probe(2, 2, 1, [1, 1, 1]), "N ≥ L"),
        (lambda: qse.Probe(2, 0, 0, [1]), "n must be at least 1"),
        (lambda: qse.Probe(2, 1, 1, [1, 1, 1]), "must have shape"),
        (lambda: qse.Probe(2, 1, 1, [0, 0]), "all zero"),
        (lambda: qse.Probe(2, 1, 1, [1, np.nan]), "not finite"),
        (lambda: qse.Probe(2, 1, 1, [1, 1j]), "must be real"),
    ],
)
def test_bad_probes_are_refused(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


VERSION_1 = (
    '{"format": "jaxqse-probe", "version": 1, "d": 2, "L": 1, "N": 3, "dtype": "float64", '
    '"coefficients": [0.6, -0.8]}'
)


def test_a_version_1_file_opens(tmp_path):
    (tmp_path / "p.json").write_text(VERSION_1)
    probe = qse.Probe.load(tmp_path / "p.json")
    assert (probe.d, probe.L, probe.N, probe.coefficients.tolist()) == (2, 1, 3, [0.6, -0.8])


@given(splits, st.integers(0, 2**32), st.sampled_from([np.float32, np.float64]))
def test_a_saved_probe_loads_bit_for_bit(tmp_path_factory, split, seed, dtype):
    path = tmp_path_factory.getbasetemp() / "round.json"
    probe = qse.Probe(*split, np.random.default_rng(seed).normal(size=split[1] + 1).astype(dtype))
    probe.save(path)
    loaded = qse.Probe.load(path)
    assert (loaded.d, loaded.L, loaded.N) == split
    assert np.asarray(loaded.coefficients).tobytes() == np.asarray(probe.coefficients).tobytes()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "newer"),
        ({"format": "other"}, "lacks"),
        ({"L": 2}, "shape"),
        ({"d": "2"}, "integer"),
        ({"coefficients": [0.6, 0.7]}, "damaged"),
        ({"coefficients": [0.6, "0.8"]}, "damaged"),
        ({"coefficients": [0.6, math.nan]}, "damaged"),
        ({"dtype": "object"}, "damaged"),
        (None, "damaged"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(tmp_path, change, message):
    text = VERSION_1[:-9] if change is None else json.dumps(json.loads(VERSION_1) | change)
    (tmp_path / "p.json").write_text(text)
    with pytest.raises(ValueError, match=rf"p\.json.*{message}"):
        qse.Probe.load(tmp_path / "p.json")
