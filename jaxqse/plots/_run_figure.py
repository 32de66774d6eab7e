"""The figure of one experiment: its errors over the exact law, and one estimate over the truth."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxqse.experiments._single_run import Experiment
from jaxqse.inputs._basis_states import basis_label
from jaxqse.plots._figures import new_figure, style
from jaxqse.probe._law import error_distribution

_MOST_STATES = 16


def experiment_figure(experiment: Experiment) -> Figure:
    """Two panels, and a third where an amplitude was estimated."""
    panels = [_errors, _state] + [_amplitude] * ("amplitudes" in experiment.arrays)
    figure, axes = new_figure(len(panels))
    for draw, ax in zip(panels, axes, strict=True):
        draw(experiment, ax)
        ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    summary = experiment.summary
    figure.suptitle(
        f"d = {summary['d']:,}, n = {summary['queries']:,}, shots = {summary['shots']:,}"
    )
    return figure


def _errors(experiment: Experiment, ax: Axes) -> None:
    law, summary = error_distribution(experiment.probe), experiment.summary
    distances = np.sqrt(experiment.arrays["infidelities"])
    low, high = np.sqrt(np.asarray(law.quantile([1e-4, 0.995])))
    high = max(high, 1.05 * summary["radius"])
    edges = np.linspace(low, high, int(np.clip(1.5 * len(distances) ** 0.5, 10, 100)))
    # Dividing by every shot, not only by those in view, keeps the bars on the law's scale.
    heights = np.histogram(distances, edges)[0] / (len(distances) * np.diff(edges))
    ax.stairs(heights, edges, fill=True, color="0.75", label="observed")
    x = np.linspace(low, high, 800)
    ax.plot(x, 2 * x * np.asarray(law.pdf(x**2)), color=style(0)["color"], label="exact law")
    label = f"{100 * summary['confidence']:.10g} % radius"
    ax.axvline(summary["radius"], color=style(1)["color"], linestyle="--", label=label)
    ax.set(xlabel="trace distance from the true state", ylabel="probability density")
    ax.locator_params(axis="x", nbins=6)


def _state(experiment: Experiment, ax: Axes) -> None:
    truth, estimate = experiment.truth, experiment.first_state
    estimate = estimate * np.exp(1j * np.angle(np.vdot(estimate, truth)))  # the phase is random
    shown = sorted(index for index, _, _ in experiment.largest(_MOST_STATES))
    for series, (name, part) in enumerate([("Re", np.real), ("Im", np.imag)]):
        x, look = np.arange(len(shown)) + 0.4 * series - 0.2, style(series)
        bars = {"color": look["color"], "alpha": 0.35, "hatch": "//" * series}
        ax.bar(x, part(truth[shown]), 0.38, label=f"{name}, true", **bars)
        look |= {"linestyle": "none", "markersize": 5}
        ax.plot(x, part(estimate[shown]), label=f"{name}, first shot", **look)
    labels = [basis_label(index, len(truth)) for index in shown]
    ax.set_xticks(range(len(shown)), labels, rotation=90 * (sum(map(len, labels)) > 32))
    ax.axhline(0, color="black", linewidth=0.5)
    which = f", the {len(shown)} largest" * (len(shown) < len(truth))
    ax.set(xlabel=f"basis state{which}", ylabel="amplitude")


def _amplitude(experiment: Experiment, ax: Axes) -> None:
    estimates = experiment.arrays["amplitudes"][:40]
    low, high = experiment.arrays["intervals"][:40].T
    label = f"estimate, {100 * experiment.summary['confidence']:.10g} % interval"
    shots = np.arange(1, len(estimates) + 1)
    bars = [estimates - low, high - estimates]
    ax.errorbar(shots, estimates, bars, fmt="o", ms=4, color=style(0)["color"], label=label)
    ax.axhline(experiment.summary["true_amplitude"], color=style(1)["color"], label="true")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlabel="shot", ylabel="amplitude on the good states")
