"""Draw docs/figures/saving.png and print its table: what a noisy plan saves on plain copies.

With the argument `search`, compare three small plans with a full search instead.
"""

import sys
from pathlib import Path

import jax
import numpy as np

import jaxqse as qse
from jaxqse.cli._outputs import write_figure
from jaxqse.inference._runs_bars import model_of
from jaxqse.planning._many_runs import Candidate
from jaxqse.planning._targets import Target
from jaxqse.plots._figures import new_figure, style
from jaxqse.probe._confident_coefficients import confident_coefficients

EPSILON_OVER_P = 0.1  # so small that the runs are many, and the saving depends on it no more
DIMENSIONS = (2, 4, 8, 16)
STRENGTHS = (1e-4, 1e-3, 1e-2, 3e-2, 1e-1)
SMALL_CASES = [(2, 0.2, 0.1), (2, 0.08, 0.2), (3, 0.3, 0.08)]  # d, ε, p
LONGEST = 12


def draw():
    figure, (axis,) = new_figure()
    print("d | p | queries in a run | conclusive | saving")
    for series, d in enumerate(DIMENSIONS):
        savings = []
        for p in STRENGTHS:
            plan = qse.plan(d, EPSILON_OVER_P * p, noise=qse.Channel.depolarizing(d, p))
            savings.append(plan.alternatives()["copies"] / plan.queries)
            cells = d, p, plan.probe.queries, f"{plan.conclusive:.2f}", f"{savings[-1]:.3g}"
            print(*cells, sep=" | ", flush=True)
        axis.loglog(STRENGTHS, savings, label=f"d = {d}", **style(series))
    axis.axhline(1, color="0.5", linewidth=0.8)
    axis.set(
        xlabel="depolarizing strength p", ylabel="saving: queries of noisy copies / of the plan"
    )
    axis.legend()
    write_figure(figure, Path(__file__).parents[1] / "figures" / "saving.png")


def full_search(d, epsilon, p, cost):
    """The least cost below `cost`, over every split of every length, three probes on each, and
    every number of runs. Also its length and runs.
    """
    target, noise, best = Target(d, epsilon, 0.95), qse.Channel.depolarizing(d, p), (cost,)
    for n in range(1, LONGEST + 1):
        for L in range(n // d + 1):
            optimal = qse.Probe.optimal(d, n, L)
            conclusive = float(qse.noisy_performance(optimal, noise).conclusive)
            radii = [x * np.sqrt(float(optimal.infidelity())) for x in (0.8, 1.5) if L]
            tuned = [confident_coefficients(optimal.split, min(x, 1)) for x in radii]
            for probe in [optimal, *(qse.Probe(*optimal.split, f) for f in tuned)]:
                run = Candidate(probe, conclusive, model_of(probe, p), target)
                runs = (best[0] - 1) // n
                while runs and run.failure(runs) <= 0.05:
                    best, runs = (n * runs, n, runs), runs - 1
    return best


def compare():
    for d, epsilon, p in SMALL_CASES:
        plan = qse.plan(d, epsilon, noise=qse.Channel.depolarizing(d, p))
        found = plan.queries, plan.probe.queries, plan.runs
        print((d, epsilon, p), found, full_search(d, epsilon, p, plan.queries + 1), flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    compare() if sys.argv[1:] == ["search"] else draw()
