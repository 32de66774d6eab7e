import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st

from jaxqse.law._chooser import host_table
from jaxqse.law._sampling import look_up
from jaxqse.law.asymptotic._lobes import law_equation, lobe_quantiles, trace_lobes
from jaxqse.law.table._table import tail
from jaxqse.probe._coefficients import (
    analytic_coefficients,
    closed_form_infidelity,
    least_infidelity,
    lowest_mode,
)
from jaxqse.probe._split import Split

quantiles = jax.jit(lobe_quantiles)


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
    (lobes,) = trace_lobes([law_equation(split, optimal)])
    s = np.asarray(quantiles(lobes, np.exp(-exponentials)))
    np.testing.assert_allclose(lobe_quantiles(lobes, np.exp(-exponentials)), s, rtol=1e-6)
    found = tail(host_table(split, f), s, upper=True)
    assert np.abs(found - np.exp(-exponentials)).max() < 1e-5
    np.testing.assert_allclose(found, np.exp(-exponentials), rtol=1e-3)


SPLITS = st.builds(
    lambda d, L, extra: Split(d, L, L + extra),
    st.sampled_from([2, 3, 8, 40, 5000, 2**30]),
    st.integers(0, 120) | st.integers(0, 10**7),
    st.sampled_from([1, 7, 10**4, 10**11]),
)


@given(st.lists(st.tuples(SPLITS, st.booleans()), min_size=2, max_size=3))
def test_a_law_has_the_exact_mean_and_is_the_same_in_any_batch(cases):
    equations, x = [law_equation(*case) for case in cases], np.linspace(0, 2.5, 20_001)[1:]
    lobes, (split, optimal) = trace_lobes(equations)[-1], cases[-1]
    jax.tree.map(np.testing.assert_array_equal, lobes, *trace_lobes(equations[-1:]))
    mean = lobe_quantiles(lobes, np.exp(-(x**4))) @ (4 * x**3 * np.exp(-(x**4))) * x[0]
    exact = (least_infidelity if optimal else closed_form_infidelity)(split)
    assert mean == pytest.approx(exact, rel=2e-5, abs=0)


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 2e-6), (np.float32, 1e-4)])
@pytest.mark.parametrize("split", [(2, 30, 30), (64, 12, 900)])
def test_draws_from_a_tables_cells_have_its_law(split, dtype, error):
    split, exponentials = Split(*split), np.linspace(0.005, 2.1, 5000) ** 4
    for f in (analytic_coefficients(split), np.random.default_rng(0).normal(size=split.L + 1)):
        table = host_table(split, f)
        s = jax.jit(look_up)(*jax.tree.map(lambda x: np.asarray(x, dtype), (table, exponentials)))
        found = tail(table, np.asarray(s, float), upper=True)
        # Near s = 1 a float32 cannot tell one draw from the next.
        assert np.abs(found - np.exp(-exponentials))[s < 0.999].max() < error
