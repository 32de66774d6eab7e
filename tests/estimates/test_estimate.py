import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import sparse, stats

from jaxqse.estimates._alarm import FALSE_ALARMS, alarm_level, deviance, warn_of
from jaxqse.estimates._error_bars import ErrorBars, widened
from jaxqse.estimates._estimate import Estimate
from jaxqse.inputs._operators import as_observable

STATE = jnp.array([0.6, 0.8j])


class GaussianBars(ErrorBars):
    infidelity: float
    allowance: float = 0.0

    def quantiles(self, levels):
        return -self.infidelity * np.log1p(-levels)

    def mean(self):
        return self.infidelity

    def bias(self):
        return self.allowance

    def misfits(self):
        return ("biased",) if self.allowance else ()


def test_four_facts_about_the_error_give_the_radius_and_the_intervals():
    plain, biased = (Estimate(STATE, GaussianBars(1e-6, bias)) for bias in (0.0, 0.01))
    assert plain.fits
    assert not biased.fits
    assert float(plain.radius(0.95)) == pytest.approx(1e-3 * np.sqrt(np.log(20)))
    assert float(biased.radius() - plain.radius()) == pytest.approx(float(biased.bias))
    error = 0.8 * 1e-3 / np.sqrt(2)  # of the amplitude sin α, with α's variance half the infidelity
    assert float(biased.amplitude("0").error) == pytest.approx(error, rel=0.03)
    narrow, wide = (np.arcsin(e.amplitude("0").interval()) for e in (plain, biased))
    np.testing.assert_allclose(wide - narrow, np.arcsin([-0.01, 0.01]), rtol=1e-6)


@given(st.integers(0, 2**32), st.floats(1e-3, 1))
def test_a_widened_interval_holds_every_state_within_the_bias(seed, bias):
    rng = np.random.default_rng(seed)
    basis, half = rng.standard_normal((2, 3, 6)).view(complex)
    basis, observable = np.linalg.qr(basis)[0], half + half.conj().T
    away = rng.standard_normal((500, 4)).view(complex) @ basis[1:]
    states = np.sqrt(1 - bias**2) * basis[0] + bias * away / np.linalg.norm(away, axis=1)[:, None]
    values = ((states.conj() @ observable) * states).sum(1).real
    middle = (basis[0].conj() @ observable @ basis[0]).real
    low, high = widened(observable, middle, middle, bias)
    assert low - 1e-9 <= values.min()
    assert values.max() <= high + 1e-9


def test_a_sparse_observable_is_widened_as_its_matrix_is():
    flip = sparse.csr_array(np.eye(512)[::-1]) + 2 * sparse.eye_array(512)
    ends = widened(as_observable("O", flip, 512), np.array(2.0), np.array(2.0), 0.6)
    np.testing.assert_allclose(ends, [2 - 0.96, 2 + 0.96])


def test_true_counts_pass_the_alarm_level_as_rarely_as_is_stated():
    chances = np.arange(1, 6) / 15
    counts = np.random.default_rng(0).multinomial(3000, chances, 400_000)
    found = deviance(counts, 3000 * chances)
    assert np.mean(found > alarm_level(4)) == pytest.approx(FALSE_ALARMS, rel=0.2)
    assert stats.chi2.sf(alarm_level(4, tests=5), 4) == pytest.approx(FALSE_ALARMS / 5)
    assert alarm_level(0) == np.inf
    with pytest.warns(UserWarning, match="does not fit: one; two"):
        warn_of(("one", "two"))
