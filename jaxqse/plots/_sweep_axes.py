"""The two plots of a sweep, on a user's axes. Importing this must not import Matplotlib."""

from typing import TYPE_CHECKING, Any

from jaxqse.plots._curves import as_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_errors(
    results: Any, ax: "Axes | None" = None, *, statistic: str = "mean", floor: bool = True
) -> "Axes":
    """Draw error against the budget of queries, on log axes.

    Lines join exact means; markers are observed, with one standard error. The legend gives the
    slope of each line, fitted for 2d ≤ n ≤ d² and for n ≥ 10d² where the grid reaches them.

    Args:
        results: What `sweep` or `read_sweep` returns, a sweep file or a pandas table, of one task.
        ax: The Matplotlib axes to draw on. By default, those of a new figure.
        statistic: "mean", "median", "quantile_90", "quantile_95" or "quantile_99".
        floor: Whether to shade the errors that no forward protocol can reach. That applies only
            to the mean infidelity of states at one d.

    Returns:
        The axes.

    >>> result = qse.sweep(2, [100, 1000, 10000], ["analytic", "copies"], shots=0)
    >>> ax = qse.plot_errors(result)
    >>> [text.get_text().split(": ")[1] for text in ax.get_legend().get_texts()]
    ['slope −1.98', 'slope −1.00']
    """
    from jaxqse.plots._panels import draw_alone, error_panel

    return draw_alone(error_panel(as_rows(results), statistic, floor), ax, floor_side="left")


def plot_queries(
    results: Any,
    epsilon: float,
    ax: "Axes | None" = None,
    *,
    statistic: str = "mean",
    floor: bool = True,
) -> "Axes":
    """Draw the queries needed for an error of `epsilon` against d.

    The queries are interpolated between grid points, and the legend gives each fitted slope. A
    warning names each curve that is left out: one that does not cross the target, or a noisy one.

    Args:
        results: As for `plot_errors`.
        epsilon: The target. For states it is a trace distance, so the infidelity is `epsilon`².
        ax: The Matplotlib axes to draw on. By default, those of a new figure.
        statistic: The statistic of the error that must meet the target, as for `plot_errors`.
        floor: Whether to shade the queries with which no forward protocol can meet the target.
            That applies only to states.

    Returns:
        The axes.

    >>> result = qse.sweep([64, 256], [10**k for k in range(3, 10)], shots=0)
    >>> qse.plot_queries(result, 0.001).get_legend().get_texts()[0].get_text()
    'analytic ($U$): slope 1.50'
    """
    from jaxqse.plots._panels import draw_alone, queries_panel

    panel = queries_panel(as_rows(results), epsilon, statistic, floor)
    return draw_alone(panel, ax, floor_side="right")
