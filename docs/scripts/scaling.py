"""Print the tables of docs/theory/scaling.md, and draw its figures. It takes about ten minutes.

Name parts on the command line, as in `print_fits`, to run only those.
"""

import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
from scipy.optimize import minimize_scalar

import jaxqse as qse
from jaxqse.amplitude._mean import MEAN_EXPONENTIALS, mean_amplitude_error
from jaxqse.baselines import _bootstrap
from jaxqse.cli._outputs import write_figure
from jaxqse.plots._sweep_figures import sweep_figure

SHOTS, FEWER_SHOTS = 10**5, {"bootstrap": 16, "sequential": 16, "gradient": 100}
FIGURES = Path(__file__).parents[1] / "figures"
SMALL, LARGE = (16, 64, 256), (2**10, 2**12, 2**14)


def heisenberg(d):
    return [100 * d**2, 200 * d**2, 400 * d**2]


def classical(d):
    return [round(k * d**1.5) for k in (0.5, 1, 2)]


def spread(d):
    return np.geomspace(1e3, 1e6, 100).round().tolist()


# The method, its amplitude if any, the grid, and the powers p and q in n = C d^p / ε^q.
CASES = [
    ("analytic", None, SMALL, heisenberg, 1.5, 1),
    ("optimal", None, SMALL, heisenberg, 1.5, 1),
    ("analytic", None, LARGE, classical, 1, 2),
    ("optimal", None, LARGE, classical, 1, 2),
    ("copies", None, LARGE, classical, 1, 2),
    ("conjugate", None, SMALL, lambda d: [100 * d, 200 * d, 400 * d], 1, 1),
    ("unitary", None, SMALL, heisenberg, 2, 1),
    ("bootstrap", None, (32, 64, 128), lambda d: [10**3 * d * d, 10**4 * d * d], 2, 1),
    ("sequential", None, (16, 32, 64), lambda d: [5000 * d * d, 50_000 * d * d], 1.5, 1),
    ("gradient", None, (256, 1024, 4096), lambda d: [10**k * d for k in (4, 5, 6)], 1, 1),
    ("analytic", 0.0, SMALL, heisenberg, 1.5, 1),
    ("analytic", 0.6, SMALL, heisenberg, 1, 1),
    ("optimal", 0.6, SMALL, heisenberg, 1, 1),
    ("counting", 0.6, (16, 256), spread, 0, 2),
    ("brassard", 0.6, (16, 256), spread, 0, 1),
]


def fit(rows, column, p, q):
    """The fitted powers of d and 1/ε in n, and the constant for the stated powers at the top d."""
    if rows[0][column] is None:
        return "not sampled | | "
    d, n, error = np.log([[row[name] for name in ("d", "queries_used", column)] for row in rows]).T
    epsilon = error / 2 if rows[0]["task"] == "state" else error
    _, in_d, in_n = np.linalg.lstsq(np.column_stack([np.ones_like(d), d, n]), epsilon)[0]
    constant = np.exp(np.mean((n - p * d + q * epsilon)[d == d.max()]))
    return f"{round(-in_d / in_n, 2) + 0.0:.2f} | {-1 / in_n:.2f} | {constant:.2f}"


def print_fits(only=None):
    print("method | amplitude | law | mean: p, q, C | observed 90 % quantile: p, q, C")
    for method, amplitude, dims, budgets, p, q in CASES:
        if only not in (None, method):
            continue
        task = "state" if amplitude is None else "amplitude"
        options = {"task": task, "amplitude": amplitude, "shots": FEWER_SHOTS.get(method, SHOTS)}
        rows = [row for d in dims for row in qse.sweep(d, budgets(d), method, **options).rows]
        mean = "expected_infidelity" if task == "state" else "expected_amplitude_error"
        mean = "mean_infidelity" if rows[0][mean] is None else mean
        fits = " | ".join(fit(rows, column, p, q) for column in (mean, "quantile_90"))
        print(f"{method} | {amplitude} | d^{p}/ε^{q} | {fits}", flush=True)


def worst_amplitude(law, d, rank):
    """The largest mean absolute error over all amplitudes, and the amplitude that has it."""
    quantiles, mean = law.quantile(-np.expm1(-MEAN_EXPONENTIALS)), float(law.probe.infidelity())
    error, scale = partial(mean_amplitude_error, quantiles, d, rank, infidelity=mean), mean**0.5
    near_zero = np.geomspace(scale / d**0.5, 2 * scale, 6)
    grid = np.unique([0, *near_zero, 0.3, 0.6, 0.9, 1])
    errors = [error(a) for a in grid]
    k = int(np.argmax(errors))
    low, high = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
    options = {"xatol": (high - low) / 15}
    peak = minimize_scalar(lambda a: -error(a), bounds=(low, high), options=options)
    return max((errors[k], grid[k]), (-peak.fun, peak.x))


def print_worst_amplitudes():
    dims, ranks = (16, 64, 256, 1024, 4096), {"d/2": lambda d: d // 2, "d − 1": lambda d: d - 1}
    print(f"probe | rank | p | q | C | n ε / d^power at d = {dims} | worst amplitude / ε")
    for build, power in [(qse.Probe.analytic, 1.5), (qse.Probe.optimal, 1.25)]:
        laws = [qse.error_distribution(build(d, k * d * d)) for d in dims for k in (20, 40)]
        for name, rank in ranks.items():
            rows = []
            for law in laws:
                d, n = law.probe.d, law.probe.queries
                error, where = worst_amplitude(law, d, rank(d))
                rows.append({"task": "amplitude", "d": d, "queries_used": n, "error": error})
                rows[-1] |= {"constant": n * error / d**power, "where": where / error}
            constants = " | ".join(f"{row['constant']:.2f}" for row in rows[1::2])
            where = ", ".join(f"{row['where']:.1f}" for row in rows[1::2])
            fitted = fit(rows[-6:], "error", power, 1)  # the three largest d
            print(f"{build.__name__} | {name} | {fitted} | {constants} | {where}", flush=True)


def print_diamond_distances():
    print("d | shots | n ε / d² for the column | for the diamond distance")
    for d, shots in [(2, 20_000), (4, 4000), (16, 400), (64, 20)]:
        n = 1000 * d * d
        U = qse.haar_unitary(jax.random.key(0), d, (shots,))
        schedule = _bootstrap.parameters_of(*_bootstrap.schedule(d, n))
        run = jax.jit(jax.vmap(_bootstrap.learn_unitary, (0, 0, None, None, None, None)))
        residuals = np.eye(d) + run(jax.random.split(jax.random.key(1), shots), U, *schedule)
        states = np.asarray(U)[..., -1]
        column = 1 - abs(np.einsum("si,sij,sj->s", states.conj(), residuals, states)) ** 2
        # Half the diamond norm is the sine of half the arc that the eigenvalues of UV† span.
        arcs = np.ptp(np.angle(np.linalg.eigvals(np.asarray(residuals))), axis=1)
        diamond = np.sin(np.minimum(arcs, np.pi) / 2)
        errors = np.sqrt([column.mean(), np.square(diamond).mean()])
        print(d, shots, *(f"{n * error / d**2:.1f}" for error in errors), sep=" | ", flush=True)


def draw_headline():
    budgets = [2**k for k in range(7, 24)]
    rows = qse.sweep(64, budgets, "all", shots=0).rows
    rows += qse.sweep(64, budgets[1:], "gradient", shots=1000).rows
    rows += qse.sweep(64, budgets[6:], "bootstrap", shots=16).rows
    rows += qse.sweep(64, budgets, "sequential", shots=8).rows
    write_figure(sweep_figure(rows), FIGURES / "headline.png")


def print_theorem():
    dims, budgets = [2**k for k in range(1, 13)], np.geomspace(1, 1e12, 400).round().tolist()
    ratios = [
        row["expected_infidelity"] * n * (n + d**2) / d**3
        for row in qse.sweep(dims, budgets, shots=0).rows
        if (n := row["queries"]) >= 2 * (d := row["d"])
    ]
    print(f"infidelity over d³/(n(n+d²)), n ≥ 2d: from {min(ratios):.2f} to {max(ratios):.2f}")


def draw_queries():
    dims, rows = [2**k for k in range(2, 9)], []
    for method, top in [("analytic", 8), ("optimal", 7), ("copies", 9), ("unitary", 9)]:
        rows += qse.sweep(dims, [10**k for k in range(3, top + 1)], method, shots=0).rows
    rows += qse.sweep(dims, [10**k for k in range(3, 7)], "conjugate", shots=0).rows
    rows += qse.sweep(dims, [10**k for k in range(4, 8)], "gradient", shots=1000).rows
    for d in dims[:5]:
        rows += qse.sweep(d, [1500 * d * d, 6000 * d * d], "bootstrap", shots=4096 // d).rows
    write_figure(sweep_figure(rows, 0.001), FIGURES / "queries.png")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    tables = print_theorem, print_fits, print_worst_amplitudes, print_diamond_distances
    for part in (*tables, draw_headline, draw_queries):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
