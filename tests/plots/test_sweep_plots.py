from pathlib import Path

import numpy as np
import pandas
import pytest

import jaxqse as qse
from jaxqse.plots._figures import new_figure
from jaxqse.plots._sweep_figures import sweep_figure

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
    (ax,) = sweep_figure(qse.sweep(4, [400], ["analytic", "copies"], shots=100)).axes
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


def test_two_variants_share_a_line_but_no_interpolation(ax):
    rows = power_law(queries=[10, 100], variant="a") + power_law(variant="b")
    with pytest.raises(ValueError, match="no curve crosses"):
        qse.plot_queries(rows, 0.01, ax)
    assert [len(line.get_xdata()) for line in qse.plot_errors(rows, ax).lines] == [5]


def test_a_method_that_leaves_queries_unspent_has_a_point_at_each_budget(ax):
    budgets = [128, 256, 512, 1024, 2048]
    queries, errors = (
        qse.plot_errors(qse.sweep(64, budgets, "unitary", shots=0), ax).lines[0].get_data()
    )
    assert queries.tolist() == budgets
    assert (np.diff(errors) <= 0).all()
    assert errors[-1] < 0.85


def floors(ax):
    return [c.get_paths()[0].vertices[:-3] for c in ax.collections if c.get_gid() == "floor"]


def test_the_floor_spans_the_axes_and_is_the_lower_bound(ax):
    qse.plot_errors(power_law([16]), ax)
    (edge,) = floors(ax)
    assert edge[0, 0] <= ax.get_xlim()[0] < ax.get_xlim()[1] <= edge[-1, 0]
    assert ax.get_ylim()[0] < edge[-1, 1] < 100 * ax.get_ylim()[0]
    np.testing.assert_allclose(edge[::20, 1], [qse.lower_bound(16, n) for n in edge[::20, 0]])


def test_the_floor_on_queries_is_where_the_lower_bound_meets_the_target(ax):
    ((d, n), *_) = floors(qse.plot_queries(power_law([8, 16]), 0.01, ax))[0]
    assert qse.lower_bound(d, n) <= 1e-4 < qse.lower_bound(d, n - 1)


def test_the_floor_is_drawn_only_where_it_applies():
    amplitudes = [row for row in qse.read_sweep(VERSION_1) if row["task"] == "amplitude"]
    for rows, options in [
        (STATES, {"floor": False}), (STATES, {"statistic": "median"}), (amplitudes, {}),
        (power_law([2, 3]), {}),
    ]:  # fmt: skip
        assert not floors(qse.plot_errors(rows, new_figure()[1][0], **options))


def test_each_noise_strength_is_a_curve_without_a_slope_or_a_cost(ax):
    noisy = [row for p in (0.01, 0.1) for row in power_law(noise="depolarizing", noise_strength=p)]
    qse.plot_errors(power_law() + noisy, ax)
    assert [label.removeprefix("analytic ($U$)") for label in legend(ax)] == [
        ": slope −2.00", ", depolarizing 0.01", ", depolarizing 0.1",
    ]  # fmt: skip
    assert ax.get_ylabel() == "mean infidelity, given a conclusive run"
    with pytest.warns(UserWarning, match="left out the noisy rows"):
        assert len(qse.plot_queries(power_law() + noisy, 1e-3, new_figure()[1][0]).lines) == 1
    with pytest.raises(ValueError, match="all the rows are noisy"):
        qse.plot_queries(noisy, 1e-3, ax)


def test_a_figure_has_a_panel_for_each_task_and_for_each_d_of_several_methods():
    assert len(sweep_figure(qse.read_sweep(VERSION_1)).axes) == 2
    rows = power_law([2, 3, 4])
    assert len(sweep_figure(rows).axes) == 1
    assert len(sweep_figure(rows + power_law([2], method="copies")).axes) == 3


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


def three_panels(**options):
    methods = {"copies": (4, 16), "unitary": (16, 64), "conjugate": (4, 64)}
    queries = [10**k for k in range(1, 6)]
    rows = [
        row | {"variant": "optimal" if row["queries"] < 500 else "sine determinant"}
        for method, dims in methods.items()
        for row in power_law(dims, queries, method=method)
    ]
    return sweep_figure(rows, **options)


def test_panels_share_one_legend_in_plain_words():
    figure = three_panels()
    (shared,) = figure.legends
    assert [ax.get_legend() for ax in figure.axes] == [None] * 3
    assert [text.get_text() for text in shared.get_texts()] == [
        "plain copies", "with access to $U^*$ (conjugate)", "all of $U$, one column kept (unitary)",
        "no protocol with $U$ alone",
    ]  # fmt: skip


def test_a_label_has_one_look_in_every_panel():
    noisy = power_law([3], noise="depolarizing", noise_strength=0.1)
    figure = sweep_figure(power_law([2], method="copies") + noisy + power_law([3, 2]))
    (copies, clean), (noisy, also_clean) = (ax.lines for ax in figure.axes)
    assert clean.get_color() == also_clean.get_color()
    assert len({line.get_color() for line in (copies, clean, noisy)}) == 3


def test_no_label_overprints_another_or_leaves_the_figure(ax):
    qse.plot_errors(power_law([4], queries=[8, 128, 2048]), ax)
    for figure in (ax.figure, three_panels(size=(7, 2.6))):
        figure.draw_without_rendering()
        labels = [*figure.legends]
        for panel in figure.axes:
            knees = [text for top in panel.child_axes for text in top.get_xticklabels()]
            assert [text.get_text() for text in knees] == ["$n = d^2$"]
            labels += [*knees, *panel.texts, panel.title, panel.xaxis.label, panel.yaxis.label]
        boxes = [label.get_window_extent() for label in labels]
        assert [box.count_overlaps(boxes) for box in boxes] == [1] * len(boxes)
        assert all(figure.bbox.count_contains(box.corners()) == 4 for box in boxes)
