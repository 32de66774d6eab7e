import jax
import numpy as np
import pytest

import jaxqse as qse
from jaxqse.law._chooser import host_table
from jaxqse.law.table._peak_tail import peak_tail, window_at
from jaxqse.law.table._table import tail
from jaxqse.probe._confident_coefficients import confident_coefficients
from jaxqse.probe._split import Split


def tail_probability(split, f, s):
    return float(tail(host_table(split, f), np.array(s), upper=True))


@pytest.mark.parametrize(
    ("split", "epsilon"), [((2, 600, 600), 0.012), ((300, 900, 10**6), 0.00545)]
)
def test_the_peak_gives_the_whole_tail_and_its_slope(split, epsilon):
    split, s = Split(*split), epsilon**2
    window, loss = window_at(split, s), qse.design.FailureProbability(epsilon)
    kernel = jax.jit(jax.value_and_grad(lambda f: loss(qse.Probe(*split, f))))
    best = confident_coefficients(split, epsilon)
    tiny = tail_probability(split, best, s)
    assert 1e-14 < tiny < 1e-7
    assert float(kernel(best)[0]) == pytest.approx(tiny, rel=1e-8, abs=0)
    single = jax.jit(lambda f: peak_tail(window, f))(best.astype(np.float32))
    assert abs(float(single) - tiny) < 1e-3 * tiny + 1e-12

    f, direction = best + 0.01 * np.random.default_rng(0).normal(size=(2, split.L + 1))
    ends = [tail_probability(split, f + h * direction, s) for h in (1e-5, -1e-5)]
    assert float(kernel(f)[1] @ direction) == pytest.approx((ends[0] - ends[1]) / 2e-5, rel=1e-6)
