"""The analytic, the gradient-found and the exact probe for one loss, all on one split."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax.random import fold_in

from jaxqse._core._errors import LimitError
from jaxqse.bounds._floor import quick_bound
from jaxqse.design._descent import evaluator
from jaxqse.design._losses import (
    FailureProbability,
    Loss,
    MeanInfidelity,
    MonteCarloInfidelity,
)
from jaxqse.design._noisy_losses import NoisyInfidelity
from jaxqse.design._optimizer import Optimization, optimize_probe
from jaxqse.probe._coefficients import best_split
from jaxqse.probe._kind import ANALYTIC, Kind
from jaxqse.probe._probe import Probe, probe_of
from jaxqse.probe._split import check_split, paper_split, split_of

MAX_DENSE_L = 300  # the dense form takes L + 1 gradients
RESOLVED = 1e-25  # a smaller probability is the law's rounding error


class Comparison(NamedTuple):
    """Probes by name, "analytic", "gradient" and (if known) "exact", with their exact scores."""

    probes: dict[str, Probe]
    scores: dict[str, float]
    optimization: Optimization


def starting_probe(d: int, n: int, choice: str | int, seed: int | None) -> Probe:
    """Random coefficients, or flat ones without a seed, on the "paper", "best" or given split."""
    named = {"paper": paper_split, "best": best_split}
    split = named[choice](d, n) if isinstance(choice, str) else split_of(d, n, choice)
    size = check_split(*split).L + 1
    f = np.ones(size) if seed is None else np.random.default_rng(seed).normal(size=size)
    return Probe(*split, f)


def compare(start: Probe, loss: Loss, max_steps: int) -> Comparison:
    """Optimise from `start`. `loss` must be the mean of something over one run's outcome.

    A Monte Carlo loss flatters the probe that was fitted to it, so there the scores are the exact
    mean infidelities.
    """
    split = start.split
    result = optimize_probe(start, loss, max_steps=max_steps)
    score = MeanInfidelity() if isinstance(loss, MonteCarloInfidelity) else loss
    if result.status == "sampled":  # samples that have neither fitted the probe nor chosen it
        score = eqx.tree_at(lambda loss: loss.key, loss, replace_fn=partial(fold_in, data=2))
    probes = {"analytic": probe_of(split, ANALYTIC), "gradient": result.probe}
    if isinstance(score, MeanInfidelity):
        probes["exact"] = Probe.optimal(start.d, start.queries, start.L)
    elif isinstance(score, FailureProbability):
        probes["exact"] = probe_of(split, Kind("planned", score.epsilon))
    elif start.L <= MAX_DENSE_L and result.status != "sampled":
        f = np.linalg.eigh(_dense_form(start, score))[1][:, 0]
        probes["exact"] = Probe(*split, np.copysign(1, f.sum()) * f)
    return Comparison(probes, {name: float(score(p)) for name, p in probes.items()}, result)


def findings(comparison: Comparison, loss: Loss) -> dict[str, Any]:
    """The scores and their ratios, each None where it is unknown, and how the run went."""
    scores, result = comparison.scores, comparison.optimization
    record: dict[str, Any] = {name: scores.get(name) for name in ("analytic", "gradient", "exact")}
    for name in ("analytic", "gradient"):
        record[f"{name}_ratio"] = ratio(scores[name], record["exact"])
    if isinstance(loss, MeanInfidelity | MonteCarloInfidelity):
        try:
            best = Probe.optimal(result.probe.d, result.probe.queries)
            record["best_split"] = {"L": best.L, "N": best.N, "exact": float(best.infidelity())}
        except LimitError:  # its L is past the limit, though the chosen one is not
            record["best_split"] = None
    if isinstance(loss, MeanInfidelity | MonteCarloInfidelity | NoisyInfidelity):
        record["lower_bound"] = quick_bound(result.probe.d, result.probe.queries)
    if isinstance(loss, MonteCarloInfidelity):
        record["effective_samples"] = float(loss.effective_samples(result.probe))
    record |= {name: getattr(result, name) for name in ("converged", "status", "message")}
    return record | {"losses": [x if np.isfinite(x) else None for x in result.losses.tolist()]}


def ratio(score: float, exact: float | None) -> float | None:
    """A score over the exact optimum's, where that is known and resolved."""
    return None if exact is None or exact < RESOLVED else score / exact


def _dense_form(like: Probe, loss: Loss) -> np.ndarray:
    """The A of a loss fᵀAf / fᵀf. At a unit f, A f = loss · f + gradient / 2."""
    _, values, gradients = zip(*map(evaluator(loss, like), np.eye(like.L + 1)), strict=True)
    return np.diag(values) + np.array(gradients) / 2
