import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st

from jaxqse.law._chooser import host_table
from jaxqse.law.asymptotic._lobes import law_equation, lobe_quantiles, trace_lobes
from jaxqse.law.table._table import tail
from jaxqse.probe._coefficients import analytic_coefficients, least_infidelity, lowest_mode
from jaxqse.probe._split import Split

quantiles = jax.jit(lambda equation, x: lobe_quantiles(trace_lobes(equation), x))


@given(
    st.sampled_from([2, 3, 40, 5000, 2**30]),
    st.integers(0, 3000),
    st.sampled_from([1, 7, 10**4, 10**11]),
)
def test_the_first_zero_is_the_lowest_eigenvalue(d, L, extra):
    split = Split(d, L, L + extra)
    assert least_infidelity(split) == pytest.approx(lowest_mode(split)[0], rel=1e-13, abs=0)


@pytest.mark.parametrize("optimal", [True, False])
@pytest.mark.parametrize(
    "split", [(2, 0, 1), (3, 2, 9), (2, 85, 86), (16, 1000, 15_000), (1024, 500, 500_000)]
)
def test_the_equation_gives_the_law_of_the_series(split, optimal):
    split, exponentials = Split(*split), np.linspace(0.005, 2.5, 5000) ** 4
    f = lowest_mode(split)[1] if optimal else analytic_coefficients(split)
    s = np.asarray(quantiles(law_equation(split, optimal), exponentials))
    found = tail(host_table(split, f), s, upper=True)
    assert np.abs(found - np.exp(-exponentials)).max() < 1e-5
    np.testing.assert_allclose(found, np.exp(-exponentials), rtol=1e-3)
