import signal
from decimal import Decimal, localcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, strategies as st
from scipy.linalg import eigh_tridiagonal

import jaxqse as qse
from jaxqse.design import _descent
from jaxqse.design._losses import Loss
from jaxqse.probe import _kind
from jaxqse.probe._coefficients import infidelity_matrix
from jaxqse.probe._confident_coefficients import confident_coefficients
from jaxqse.probe._split import Split

SPLIT = Split(3, 4, 16)
LEAST = 0.03373020335188614  # the smallest Jacobi zero on SPLIT, from 60-digit Newton steps
TARGET = -np.arange(1, 6) / np.sqrt(55)
stop = jax.lax.stop_gradient

# Losses of the mean infidelity x and the coefficients f.
AWKWARD = {
    "tiny": lambda x, f: 1e-20 * x,
    "huge": lambda x, f: 1e20 * x,
    "shifted": lambda x, f: x - 100,
    "distance": lambda x, f: ((f - TARGET) ** 2).sum(),
    "diagonal": lambda x, f: (np.arange(1.0, 6.0) * f**2).sum(),
    "turns NaN": lambda x, f: jnp.where(x < 0.04, jnp.nan, x),
    "turns infinite": lambda x, f: jnp.where(x < 0.04, -jnp.inf, x),
    "gradient turns NaN": lambda x, f: x + jnp.where(x > 1, jnp.sqrt(x - 0.04), 0),
    "always NaN": lambda x, f: jnp.log(-x),
    "plateau": lambda x, f: stop(x),
    "wrong gradient": lambda x, f: 2 * stop(x) - x,
    "kink": lambda x, f: x + abs(f[0] - 0.1),
    "noisy": lambda x, f: x + 1e-6 * stop(jnp.sin(1e17 * f[2])),
}


class Awkward(Loss):
    """One of AWKWARD. A plain function is compiled in every run; these share one kernel."""

    index: np.ndarray

    def __init__(self, name):
        self.index = np.array(list(AWKWARD).index(name))

    def __call__(self, probe):
        return jax.lax.switch(
            self.index, [*AWKWARD.values()], probe.infidelity(), probe.coefficients
        )


def history(result):
    """The losses in NumPy, as JAX would compile an index anew for each length."""
    return np.asarray(result.losses)


def flat(d=3, L=4, N=16):
    return qse.Probe(d, L, N, np.ones(L + 1))


def least_infidelity(d, L, N):
    """The smallest zero in s of P_(L+1)^(d−2,N−L)(1 − 2s), by bisection on the polynomial."""

    def sign(s):
        a, b, x = d - 2, N - L, 1 - 2 * s
        before, now = 1, (a + 1) + (a + b + 2) * (x - 1) / 2
        for q in range(2, L + 2):
            if now <= 0:
                return False
            c = 2 * q + a + b
            rise = (c - 1) * (c * (c - 2) * x + a * a - b * b) * now
            fall = 2 * (q + a - 1) * (q + b - 1) * c * before
            before, now = now, (rise - fall) / (2 * q * (q + a + b) * (c - 2))
        return now > 0

    with localcontext(prec=30):
        low, high = Decimal(0), Decimal(float(qse.analytic_infidelity(d, (d - 1) * L + N)))
        for _ in range(40):
            middle = (low + high) / 2
            low, high = (middle, high) if sign(middle) else (low, middle)
    return float(low)


@pytest.mark.parametrize(("d", "L"), [(2, 1000), (3, 1000), (64, 300)])
def test_flat_and_random_starts_reach_the_optimum_without_an_eigensolver(d, L, monkeypatch):
    N = (d + 1) * L
    exact = least_infidelity(d, L, N)
    for module, name in [(scipy.linalg, "eigh_tridiagonal"), (_kind, "lowest_mode")]:
        monkeypatch.delattr(module, name)
    for f in (np.ones(L + 1), *np.random.default_rng(d).standard_normal((2, L + 1))):
        start = qse.Probe(d, L, N, f)
        result = qse.optimize_probe(start)
        assert result.converged
        assert result.probe.infidelity() == pytest.approx(exact, rel=1e-10, abs=0)
        assert len(result.losses) < 200  # without the change of variables it takes thousands
        assert (np.diff(result.losses) <= 0).all()
        np.testing.assert_allclose(history(result)[0], start.infidelity(), rtol=1e-12)
        np.testing.assert_allclose(history(result)[-1], result.probe.infidelity(), rtol=1e-12)
        assert np.asarray(result.probe.coefficients).sum() > 0


@given(st.lists(st.integers(-3, 3), min_size=5, max_size=5).filter(any))
def test_every_start_reaches_the_optimum(f):
    result = qse.optimize_probe(qse.Probe(*SPLIT, f))
    assert result.converged
    assert history(result)[-1] == pytest.approx(LEAST, rel=1e-11)


def test_the_failure_probability_is_least_at_the_commuting_matrixs_eigenvector():
    for epsilon in (0.15, 0.3, 0.6):
        loss = qse.design.FailureProbability(epsilon)
        exact = qse.Probe(*SPLIT, confident_coefficients(SPLIT, epsilon))
        for f in (np.ones(5), np.random.default_rng(0).standard_normal(5)):
            result = qse.optimize_probe(qse.Probe(*SPLIT, f), loss)
            assert result.converged
            assert history(result)[-1] == pytest.approx(float(loss(exact)), rel=1e-9, abs=0)
            np.testing.assert_allclose(result.probe.coefficients, exact.coefficients, atol=1e-6)


@pytest.mark.slow
def test_a_plateau_of_a_small_probability_is_not_called_a_minimum(float32):
    start, loss = qse.Probe.analytic(64, 38_400), qse.design.FailureProbability(0.019)
    assert loss(qse.Probe(*start.split, confident_coefficients(start.split, 0.019))) < 1e-10
    assert not qse.optimize_probe(start, loss).converged


def test_a_users_loss_reaches_its_own_optimum_and_is_not_remembered():
    extra = np.zeros(5)

    def loss(probe):
        return probe.infidelity() + (extra * probe.coefficients**2).sum()

    diagonal, off = infidelity_matrix(SPLIT)
    for weight in (0.1, 1.0):
        extra = weight * np.arange(5.0)
        exact = eigh_tridiagonal(diagonal + extra, off)[0][0]
        assert history(qse.optimize_probe(flat(), loss))[-1] == pytest.approx(exact, rel=1e-10)


@pytest.mark.parametrize("name", ["tiny", "huge", "shifted"])
def test_a_factor_or_a_constant_in_the_loss_does_not_matter(name):
    result = qse.optimize_probe(flat(), Awkward(name))
    assert result.converged
    assert result.probe.infidelity() == pytest.approx(LEAST, rel=1e-10)


def test_a_loss_whose_minimum_is_zero_converges_and_keeps_its_sign():
    result = qse.optimize_probe(flat(), Awkward("distance"))
    assert result.converged
    np.testing.assert_allclose(result.probe.coefficients, TARGET, atol=1e-12)


@pytest.mark.parametrize("mode", [1, 4])
def test_a_saddle_or_a_maximum_is_left(mode):
    vectors = eigh_tridiagonal(*infidelity_matrix(SPLIT))[1]
    result = qse.optimize_probe(qse.Probe(*SPLIT, vectors[:, mode]))
    assert result.converged
    assert history(result)[-1] == pytest.approx(LEAST, rel=1e-11)


@pytest.mark.parametrize("mode", [0, 1, 4])
def test_a_saddle_or_a_maximum_is_named(mode):
    # The gradient is exactly 0 here. From a computed eigenvector, rounding may lead downhill.
    result = qse.optimize_probe(qse.Probe(*SPLIT, np.eye(5)[mode]), Awkward("diagonal"))
    assert result.converged
    assert history(result)[-1] == pytest.approx(1, rel=1e-11)
    assert ("saddle" in result.message) == (mode > 0)


def test_a_spent_budget_is_reported_and_the_run_can_be_continued():
    result = qse.optimize_probe(flat(), max_steps=2)
    assert (result.converged, result.status, len(result.losses)) == (False, "max_steps", 3)
    assert LEAST * 1.00001 < result.probe.infidelity() < history(result)[0]
    assert "status='max_steps'" in repr(result)
    assert qse.optimize_probe(result.probe).converged


@pytest.mark.parametrize("name", ["turns NaN", "turns infinite", "gradient turns NaN"])
def test_a_loss_that_turns_nan_is_reported_and_the_best_finite_probe_is_kept(name):
    result = qse.optimize_probe(flat(), Awkward(name))
    assert (result.converged, result.status) == (False, "not_finite")
    assert "NaN" in result.message
    assert np.isfinite(result.losses).all()
    assert result.probe.infidelity() == pytest.approx(0.04, rel=1e-3)


def test_a_loss_that_is_nan_at_the_start_returns_the_start():
    start = flat()
    result = qse.optimize_probe(start, Awkward("always NaN"))
    assert (result.status, result.probe) == ("not_finite", start)
    assert "at the start" in result.message


@pytest.mark.parametrize("cause", ["flat", "plateau", "wrong gradient", "kink", "noisy"])
def test_a_stall_is_reported_with_its_cause(cause):
    result = qse.optimize_probe(flat(), Awkward(cause) if cause in AWKWARD else lambda probe: 1.0)
    assert (result.converged, result.status) == (False, "stalled")
    assert cause in result.message
    assert history(result)[-1] <= history(result)[0]


def test_plain_copies_have_nothing_to_optimise():
    result = qse.optimize_probe(qse.Probe(4, 0, 3, [1.0]))
    assert result.converged
    np.testing.assert_allclose(result.losses, [3 / 7])


def test_float32_converges_to_its_own_precision(float32):
    start = qse.Probe(2, 1000, 3000, np.random.default_rng(0).standard_normal(1001))
    result = qse.optimize_probe(start)
    assert result.converged
    assert result.probe.coefficients.dtype == result.losses.dtype == np.float32
    assert result.probe.infidelity() == pytest.approx(
        least_infidelity(2, 1000, 3000), rel=2e-5, abs=0
    )


def test_ctrl_c_stops_the_run_at_the_next_step(monkeypatch):
    steps = []

    def interrupted(*_):
        steps.append(None)
        if len(steps) == 3:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(_descent.Descent, "_record", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            qse.optimize_probe(flat())
    finally:
        signal.signal(signal.SIGINT, before)
    assert len(steps) == 3


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"start": np.ones(5)}, TypeError, "start must be a Probe"),
        ({"loss": "infidelity"}, TypeError, "loss must be a function"),
        ({"loss": qse.design.MeanInfidelity}, TypeError, "not the class"),
        ({"loss": lambda p: p.coefficients}, TypeError, r"one real.*float64\[5\]"),
        ({"loss": lambda p: 1j * p.infidelity()}, TypeError, "complex128"),
        ({"loss": lambda p: None}, TypeError, "NoneType"),
        ({"loss": lambda p: float(p.infidelity())}, TypeError, "jax.numpy"),
        ({"loss": lambda p: np.sqrt(np.asarray(p.coefficients))}, TypeError, "jax.numpy"),
        ({"max_steps": 0}, ValueError, "max_steps must be at least 1"),
        ({"tolerance": 0.0}, ValueError, "tolerance must lie"),
    ],
)
def test_bad_arguments_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        qse.optimize_probe(**{"start": flat()} | arguments)


def test_a_traced_start_and_an_oversized_one_are_refused(monkeypatch):
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(qse.optimize_probe)(flat())
    monkeypatch.setenv("JAXQSE_MEMORY_GB", "0.001")
    with pytest.raises(ValueError, match="optimising a probe with L = 1,000 needs"):
        qse.optimize_probe(flat(2, 1000, 1000))


@pytest.mark.parametrize("shift", [0, 0.01])
def test_the_variables_factorise_the_shifted_form(shift):
    diagonal, off = infidelity_matrix(SPLIT)
    variables = _descent.Variables(SPLIT, shift)
    B = np.transpose([variables.of(f) for f in np.eye(5)])
    K = np.diag(diagonal + shift) + np.diag(off, 1) + np.diag(off, -1)
    np.testing.assert_allclose(B.T @ B, K, atol=1e-14)
    np.testing.assert_allclose(B @ variables.coefficients(TARGET), TARGET)
    np.testing.assert_allclose(B.T @ variables.gradient(TARGET), TARGET)
