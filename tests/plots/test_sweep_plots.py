from pathlib import Path

import numpy as np
import pandas
import pytest

import jaxqse as qse
from jaxqse.plots._figures import new_figure
from jaxqse.plots._sweep_figures import error_figure

VERSION_1 = Path(__file__).parents[1] / "sweeps/data" / "version1.csv"
STATES = qse.read_sweep(VERSION_1)[:4]


@pytest.fixture
def ax():
    return new_figure()[1][0]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def power_law(dims=(2,), queries=(10**3, 10**4, 10**5), **cells):
    """Rows with infidelity d³/n²."""
    exact = STATES[0] | dict.fromkeys(["mean_infidelity", "standard_error"]) | cells
    return [
        exact | {"d": d, "queries": n, "queries_used": n, "expected_infidelity": d**3 / n**2}
        for d in dims
        for n in queries
    ]


def test_the_given_axes_get_exact_lines_and_observed_points_with_error_bars(ax):
    assert qse.plot_errors(STATES, ax) is ax
    assert (ax.get_xscale(), ax.get_yscale(), ax.get_ylabel()) == ("log", "log", "mean infidelity")
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[4, 1 / 8], [40, 1 / 242]])
    ((points, _, (bars,)),) = ax.containers
    means, errors = ([row[k] for row in STATES[:2]] for k in ("mean_infidelity", "standard_error"))
    np.testing.assert_allclose(points.get_xydata()[:, 1], means)
    np.testing.assert_allclose([np.ptp(bar[:, 1]) / 2 for bar in bars.get_segments()], errors)


def test_the_legend_shows_both_regimes_of_the_theorem(ax):
    qse.plot_errors(qse.sweep(64, [2**k for k in range(7, 24)], shots=0), ax)
    assert legend(ax) == ["analytic ($U$): slope −1.00 → −1.99"]


def test_a_single_number_of_queries_is_well_inside_the_axes():
    (ax,) = error_figure(qse.sweep(4, [400], ["analytic", "copies"], shots=100)).axes
    low, high = ax.get_xlim()
    assert 1.1 * low < 400 < high / 1.1


def test_curves_differ_in_grey(ax):
    qse.plot_errors(qse.sweep(2, [4, 8], "all", shots=0), ax)
    samples = ax.get_legend().legend_handles
    assert len({str(line._unscaled_dash_pattern) for line in samples}) == len(samples) == 5


def test_a_pandas_table_plots_like_the_rows(ax):
    table = pandas.read_csv(VERSION_1).query("task == 'amplitude'")
    qse.plot_errors(table, ax, statistic="quantile_90")
    assert ax.get_title() == "$d$ = 4, rank = 2, amplitude = 0.8192"
    assert ax.lines[0].get_ydata().tolist() == table["quantile_90"][:2].tolist()


def test_the_row_with_most_shots_is_drawn(ax):
    rows = [STATES[0] | {"shots": k, "mean_infidelity": 1 / k} for k in (10, 1000, 100)]
    assert qse.plot_errors(rows, ax).containers[0][0].get_xydata().tolist() == [[4, 0.001]]


def test_queries_against_d_recovers_a_known_law(ax):
    with pytest.warns(UserWarning, match="left out analytic at d = 256"):
        qse.plot_queries(power_law([8, 16, 64, 256]), 0.01, ax)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[d, 100 * d**1.5] for d in (8, 16, 64)])
    assert legend(ax) == ["analytic ($U$): slope 1.50"]


def test_no_line_or_interpolation_joins_two_variants(ax):
    rows = power_law(queries=[10, 100], variant="a") + power_law(variant="b")
    with pytest.raises(ValueError, match="no curve crosses"):
        qse.plot_queries(rows, 0.01, ax)
    assert [len(line.get_xdata()) for line in qse.plot_errors(rows, ax).lines] == [2, 3]


def test_a_figure_has_a_panel_for_each_task_and_for_each_d_of_several_methods():
    assert len(error_figure(qse.read_sweep(VERSION_1)).axes) == 2
    rows = power_law([2, 3, 4])
    assert len(error_figure(rows).axes) == 1
    assert len(error_figure(rows + power_law([2], method="copies")).axes) == 3


@pytest.mark.parametrize(
    ("results", "statistic", "message"),
    [
        (VERSION_1, "mean", "mix the state and amplitude tasks"),
        ([], "mean", "no rows"),
        ([{"d": 2}], "mean", "all its columns"),
        (STATES, "mode", "statistic must be"),
        (STATES[2:], "median", "nothing to plot"),
    ],
)
def test_what_cannot_be_plotted_is_refused(results, statistic, message, ax):
    with pytest.raises((ValueError, TypeError), match=message):
        qse.plot_errors(results, ax, statistic=statistic)
