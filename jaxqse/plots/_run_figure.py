"""The figure of one experiment: its errors over the exact law, and one estimate over the truth."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxqse.experiments._run import Run
from jaxqse.inputs._register import basis_label
from jaxqse.law._chooser import error_distribution
from jaxqse.plots._figures import new_figure, style

_MOST_STATES = 16  # the labels of more would overlap
_MOST_INTERVALS = 40  # and so would more error bars


def experiment_figure(noiseless: Run, noisy: Run | None = None) -> Figure:
    """Two panels, one more where an amplitude was estimated, and one for any noisy shots."""
    panels = [(_errors, noiseless), (_state, noiseless)]
    if "amplitudes" in noiseless.arrays:
        panels.append((_amplitude, noiseless))
    if noisy is not None and noisy.arrays:
        panels.append((_errors, noisy))
    figure, axes = new_figure(len(panels))
    for (draw, run), ax in zip(panels, axes, strict=True):
        draw(run, ax)
        ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    summary = noiseless.summary
    figure.suptitle(
        f"d = {summary['d']:,}, n = {summary['queries']:,}, shots = {summary['shots']:,}"
    )
    return figure


def _errors(run: Run, ax: Axes) -> None:
    """A histogram of the trace distances, under their exact law and the radius if there is one."""
    s, radius = run.arrays["infidelities"], run.summary.get("radius")
    label, quantity = "observed", "trace distance from the true state"
    if run.channel is not None:
        s, channel = s[run.arrays["conclusive"]], run.summary["channel"].replace("_", " ")
        label = f"{len(s):,} conclusive"
        quantity = f"trace distance, with {channel} {run.summary['strength']:g}"
    distances = np.sqrt(s)
    if radius is None:
        low, high = 0, 1.05 * distances.max() if len(s) else 1
    else:
        law = error_distribution(run.request.probe, run.channel)
        low, high = np.sqrt(np.asarray(law.quantile([1e-4, 0.995])))
        high = max(high, 1.05 * radius)
    edges = np.linspace(low, high, int(np.clip(1.5 * len(s) ** 0.5, 10, 100)))
    # Dividing by every shot, not only by those in view, keeps the bars on the law's scale.
    heights = np.histogram(distances, edges)[0] / (max(len(s), 1) * np.diff(edges))
    ax.stairs(heights, edges, fill=True, color="0.75", label=label)
    if radius is not None:
        x = np.linspace(low, high, 800)
        ax.plot(x, 2 * x * np.asarray(law.pdf(x**2)), color=style(0)["color"], label="exact law")
        level = f"{100 * run.request.confidence:.10g} % radius"
        ax.axvline(radius, color=style(1)["color"], linestyle="--", label=level)
    ax.set(xlabel=quantity, ylabel="probability density")
    ax.locator_params(axis="x", nbins=6)


def _state(run: Run, ax: Axes) -> None:
    truth, estimate = run.request.truth, run.first_state
    estimate = estimate * np.exp(1j * np.angle(np.vdot(estimate, truth)))  # the phase is random
    shown = sorted(index for index, _, _ in run.largest(_MOST_STATES))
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


def _amplitude(run: Run, ax: Axes) -> None:
    estimates = run.arrays["amplitudes"][:_MOST_INTERVALS]
    low, high = run.arrays["intervals"][:_MOST_INTERVALS].T
    label = f"estimate, {100 * run.summary['confidence']:.10g} % interval"
    shots = np.arange(1, len(estimates) + 1)
    bars = [estimates - low, high - estimates]
    ax.errorbar(shots, estimates, bars, fmt="o", ms=4, color=style(0)["color"], label=label)
    ax.axhline(run.summary["true_amplitude"], color=style(1)["color"], label="true")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlabel="shot", ylabel="amplitude on the good states")
