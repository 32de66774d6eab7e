"""The figure of `jaxqse optimize`: the coefficient profiles, and the convergence."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxqse.design._compare import Comparison
from jaxqse.plots._figures import new_figure, style

_LABELS = {"analytic": "analytic (paper)", "gradient": "gradient-found", "exact": "exact optimum"}
_MOST_POINTS = 2000  # more than a panel has pixels across
_MOST_MARKERS = 20  # more would hide their line


def optimization_figure(comparison: Comparison, quantity: str, sampled: bool = False) -> Figure:
    """Two panels. `quantity` names the scores; `sampled` says that the history estimates them."""
    figure, (left, right) = new_figure(2)
    _profiles(left, comparison)
    _convergence(right, comparison, quantity, sampled)
    for axes in (left, right):
        axes.xaxis.get_major_locator().set_params(integer=True)
        axes.legend()
    return figure


def _profiles(axes: Any, comparison: Comparison) -> None:
    probe = comparison.probes["gradient"]
    i = np.unique(np.linspace(0, probe.L, _MOST_POINTS).round().astype(int))
    for series, (name, each) in enumerate(comparison.probes.items()):
        # The exact profile usually lies on the gradient's, so it is drawn as markers alone.
        look = {"linestyle": "none", "fillstyle": "none"} if name == "exact" else {}
        if name != "exact" and probe.L > _MOST_MARKERS:
            look = {"marker": ""}
        f, every = np.asarray(each.coefficients)[i], max(len(i) // _MOST_MARKERS, 1)
        axes.plot(i, f, label=_LABELS[name], markevery=every, **style(series) | look)
    title = f"d = {probe.d:,}, n = {probe.queries:,} (L = {probe.L:,}, N = {probe.N:,})"
    axes.set(title=title, xlabel="$i$", ylabel="coefficient $f_i$")


def _convergence(axes: Any, comparison: Comparison, quantity: str, sampled: bool) -> None:
    result, scores = comparison.optimization, comparison.scores
    losses = np.asarray(result.losses, np.float64)
    levels = {name: score for name, score in scores.items() if name != "gradient"}
    if not sampled and scores.get("exact", 0) > 0:
        # On the loss's own scale everything after the first few steps would look flat.
        floor = np.finfo(result.losses.dtype).eps
        losses = np.maximum(losses / scores["exact"] - 1, floor)
        levels = {"analytic": max(scores["analytic"] / scores["exact"] - 1, floor)}
        quantity += " / exact optimum − 1"
    label = "gradient descent" + (", on its samples" if sampled else "")
    axes.plot(losses, label=label, **style(1) | {"marker": "" if len(losses) > 1 else "s"})
    for name, level in levels.items():
        look = style(list(_LABELS).index(name)) | {"marker": ""}
        axes.axhline(level, label=_LABELS[name], **look)
    if (losses > 0).all():
        axes.set_yscale("log")
    verdict = "converged" if result.converged else f"not converged ({result.status})"
    axes.set(title=verdict, xlabel="step", ylabel=quantity)
