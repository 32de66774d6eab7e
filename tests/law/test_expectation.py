import jax
import numpy as np
import pytest
from scipy import stats

import jaxqse as qse


def test_a_step_gives_its_probability():
    law = qse.error_distribution(qse.Probe.optimal(8, 4000))
    x = law.quantile(0.9)
    assert float(law.expectation(lambda s: s > x)) == pytest.approx(0.1, rel=1e-9)


def test_a_kink_and_a_narrow_peak_match_the_beta_law():
    law, beta, x = qse.error_distribution(qse.Probe(5, 0, 30, [1])), stats.beta(4, 31), 0.13
    excess = beta.mean() * stats.beta(5, 31).sf(x) - x * beta.sf(x)
    assert float(law.expectation(lambda s: np.maximum(s - x, 0))) == pytest.approx(excess, rel=1e-9)
    peak = law.expectation(stats.norm(x, 1e-6).pdf)
    assert float(peak) == pytest.approx(beta.pdf(x), rel=1e-8)


def test_what_cannot_be_integrated_warns():
    law = qse.error_distribution(qse.Probe(5, 0, 30, [1]))
    with pytest.warns(UserWarning, match="too rough"):
        law.expectation(lambda s: np.sin(1e12 * np.asarray(s)))
    with pytest.warns(UserWarning, match="may have been missed"):
        law.expectation(lambda s: abs(np.asarray(s) - 0.13) < 1e-12)
    with pytest.warns(UserWarning, match="a step or a kink"):
        jax.eval_shape(lambda x: law.expectation(lambda s: s > x), 0.1)
    with pytest.warns(UserWarning, match="a step or a kink"):  # inside a jitted function
        jax.eval_shape(lambda x: law.expectation(lambda s: jax.nn.relu(s - x)), 0.1)
