"""Print the tables of docs/scaling.md, and draw its figure of queries against d."""

from pathlib import Path

import numpy as np

import jaxqse as qse
from jaxqse.plots._figures import save_figure
from jaxqse.plots._sweep_figures import queries_figure

SHOTS = 10**5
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


def print_fits():
    print("method | amplitude | law | exact mean: p, q, C | observed 90 % quantile: p, q, C")
    for method, amplitude, dims, budgets, p, q in CASES:
        task = "state" if amplitude is None else "amplitude"
        options = {"task": task, "amplitude": amplitude, "shots": SHOTS}
        rows = [row for d in dims for row in qse.sweep(d, budgets(d), method, **options).rows]
        mean = "expected_infidelity" if task == "state" else "expected_amplitude_error"
        fits = " | ".join(fit(rows, column, p, q) for column in (mean, "quantile_90"))
        print(f"{method} | {amplitude} | d^{p}/ε^{q} | {fits}", flush=True)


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
    figures = Path(__file__).parents[1] / "figures"
    save_figure(queries_figure(rows, 0.001), figures / "queries.png")


if __name__ == "__main__":
    print_theorem()
    print_fits()
    draw_queries()
