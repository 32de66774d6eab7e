"""The figure of one experiment: its errors over the exact law, and one estimate over the truth."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxqse.experiments._noisy_run import NoisyRun
from jaxqse.experiments._single_run import NoiselessRun
from jaxqse.inputs.arrays._basis_states import basis_label
from jaxqse.law._chooser import error_distribution
from jaxqse.plots._figures import new_figure, style

_MOST_STATES = 16


def experiment_figure(noiseless: NoiselessRun, noisy: NoisyRun | None = None) -> Figure:
    """Two panels, one more where an amplitude was estimated, and one for any noisy shots."""
    panels: list[Any] = [_errors, _state] + [_amplitude] * ("amplitudes" in noiseless.arrays)
    if noisy is not None and noisy.arrays:
        panels.append(partial(_noisy_errors, noisy))
    figure, axes = new_figure(len(panels))
    for draw, ax in zip(panels, axes, strict=True):
        draw(noiseless, ax)
        ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    summary = noiseless.summary
    figure.suptitle(
        f"d = {summary['d']:,}, n = {summary['queries']:,}, shots = {summary['shots']:,}"
    )
    return figure


def _errors(noiseless: NoiselessRun, ax: Axes) -> None:
    law = error_distribution(noiseless.probe)
    _distances(ax, noiseless.arrays["infidelities"], "observed", law, noiseless.summary)
    ax.set_xlabel("trace distance from the true state")


def _noisy_errors(noisy: NoisyRun, noiseless: NoiselessRun, ax: Axes) -> None:
    summary = noiseless.summary | noisy.summary
    has_law = "radius" in noisy.summary
    law = error_distribution(noiseless.probe, noisy.channel) if has_law else None
    s = noisy.arrays["infidelities"][noisy.arrays["conclusive"]]
    _distances(ax, s, f"{len(s):,} conclusive", law, summary)
    channel = summary["channel"].replace("_", " ")
    ax.set_xlabel(f"trace distance, with {channel} {summary['strength']:g}")


def _distances(ax: Axes, s: np.ndarray, label: str, law: Any, summary: dict[str, Any]) -> None:
    """A histogram of √s, under its exact law and the radius if there is a law."""
    distances = np.sqrt(s)
    if law is None:
        low, high = 0, 1.05 * distances.max() if len(s) else 1
    else:
        low, high = np.sqrt(np.asarray(law.quantile([1e-4, 0.995])))
        high = max(high, 1.05 * summary["radius"])
    edges = np.linspace(low, high, int(np.clip(1.5 * len(s) ** 0.5, 10, 100)))
    # Dividing by every shot, not only by those in view, keeps the bars on the law's scale.
    heights = np.histogram(distances, edges)[0] / (max(len(s), 1) * np.diff(edges))
    ax.stairs(heights, edges, fill=True, color="0.75", label=label)
    if law is not None:
        x = np.linspace(low, high, 800)
        ax.plot(x, 2 * x * np.asarray(law.pdf(x**2)), color=style(0)["color"], label="exact law")
        level = f"{100 * summary['confidence']:.10g} % radius"
        ax.axvline(summary["radius"], color=style(1)["color"], linestyle="--", label=level)
    ax.set_ylabel("probability density")
    ax.locator_params(axis="x", nbins=6)


def _state(noiseless: NoiselessRun, ax: Axes) -> None:
    truth, estimate = noiseless.truth, noiseless.first_state
    estimate = estimate * np.exp(1j * np.angle(np.vdot(estimate, truth)))  # the phase is random
    shown = sorted(index for index, _, _ in noiseless.largest(_MOST_STATES))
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


def _amplitude(noiseless: NoiselessRun, ax: Axes) -> None:
    estimates = noiseless.arrays["amplitudes"][:40]
    low, high = noiseless.arrays["intervals"][:40].T
    label = f"estimate, {100 * noiseless.summary['confidence']:.10g} % interval"
    shots = np.arange(1, len(estimates) + 1)
    bars = [estimates - low, high - estimates]
    ax.errorbar(shots, estimates, bars, fmt="o", ms=4, color=style(0)["color"], label=label)
    ax.axhline(noiseless.summary["true_amplitude"], color=style(1)["color"], label="true")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlabel="shot", ylabel="amplitude on the good states")
