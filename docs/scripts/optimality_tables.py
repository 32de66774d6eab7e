"""Rewrite the tables of docs/theory/optimality.md and docs/guides/planning.md.

It takes a few minutes. Name tables on the command line, as in `floor_table`, to rewrite only those.
"""

import math
import re
import sys
from pathlib import Path

import jax
from scipy.optimize import brentq

import jaxqse as qse
from jaxqse._core._search import argmin_unimodal
from jaxqse.bounds._blocks import lowest_block
from jaxqse.bounds._confidence import query_floor
from jaxqse.bounds._floor import proven_floor
from jaxqse.law._chooser import log_success
from jaxqse.probe._split import split_of

DOCS = Path(__file__).parent.parent
BOUND_RANGES = {3: 100, 4: 60, 5: 40, 6: 32, 8: 26, 16: 20, 1024: 16}


def best_radius(optimal, confidence):
    """The least trace distance that any split and coefficients reach with this confidence."""
    d, n = optimal.d, optimal.queries

    def margin(epsilon):
        def cost(L):
            return -log_success(split_of(d, n, L), epsilon)

        return -math.log(confidence) - cost(argmin_unimodal(cost, 0, n // d, optimal.L))

    return brentq(margin, math.sqrt(optimal.infidelity()), 1.0, rtol=1e-5)


def analytic_table():
    yield "d", "n", "Mean infidelity", "Same split", "Best split", "95 %", "99.99 %"
    for d in (2, 16, 256, 1024):
        for n in (d * d // 2, 128 * d * d):
            analytic, optimal = qse.Probe.analytic(d, n), qse.Probe.optimal(d, n)
            mean, law = analytic.infidelity(), qse.error_distribution(analytic)
            ratios = [mean / p.infidelity() for p in (qse.Probe.optimal(d, n, analytic.L), optimal)]
            ratios += [law.quantile(c) ** 0.5 / best_radius(optimal, c) for c in (0.95, 0.9999)]
            yield d, f"{n:,}", f"{mean:.3g}", *(f"{ratio:.2f}" for ratio in ratios)


def floor_table():
    yield "d", "n = d", "n = d^1.5", "n = d²", "n = 8d²", "n = 128d²"
    for d in (2, 4, 16, 256, 1024):
        budgets = d, round(d**1.5), d * d, 8 * d * d, 128 * d * d
        ratios = (qse.Probe.optimal(d, n).infidelity() / proven_floor(d, n) for n in budgets)
        yield d, *(f"{ratio:.2f}" for ratio in ratios)


def confidence_table():
    targets = (0.1, 0.95), (0.001, 2 / 3), (0.001, 0.95), (0.001, 0.9999)
    yield "d", *(f"ε = {epsilon:g}, {100 * level:.4g} %" for epsilon, level in targets)
    for d in (2, 4, 16, 256, 1024):
        ratios = (qse.plan(d, *target).queries / query_floor(d, *target) for target in targets)
        yield d, *(f"{ratio:.2f}" for ratio in ratios)


def bound_table():
    yield "d", "n", "Best μ is a rectangle", "Largest L", "Largest relative gap to `Probe.optimal`"
    for d, top in BOUND_RANGES.items():
        blocks = [lowest_block(d, n) for n in range(1, top + 1)]
        rectangles = sum(mu == mu[:1] * (d - 1) for _, mu in blocks)
        gap = max(
            abs(value / qse.Probe.optimal(d, n).infidelity() - 1)
            for n, (value, _) in enumerate(blocks, 1)
        )
        longest = max(max(mu, default=0) for _, mu in blocks)
        yield d, f"1 to {top}", f"{rectangles} of {top}", longest, f"{gap:.0e}"


def overhead_table():
    yield (
        "d",
        "`Probe.optimal`: n ε / d^1.5",
        "With inverses: n ε / d",
        "Ratio of queries",
        "√(d−1)",
    )
    for d in (2, 4, 16, 256):
        n = 2000 * d * d
        forward = n * math.sqrt(qse.Probe.optimal(d, n).infidelity())
        inverse = 10_000 * d * math.sqrt(qse.lower_bound(d, 10_000 * d, inverse=True))
        row = forward / d**1.5, inverse / d, forward / inverse, math.sqrt(d - 1)
        yield d, *(f"{x:.2f}" for x in row)


def plan_rows(cases, **options):
    for d, epsilon, confidence, *rank in cases:
        plan = qse.plan(d, epsilon, confidence, rank=rank[0] if rank else None, **options)
        others = plan.alternatives().items()
        counts = (plan.queries, *(n for k, n in others if k not in ("sequential", "brassard")))
        level = confidence if confidence < 0.999999 else f"1 − {1 - confidence:.0e}"
        yield d, f"{epsilon:g}", level, *(r or "any" for r in rank), *(f"{n:,}" for n in counts)


def state_table():
    yield "d", "ε", "Confidence", "`plan`", "Paper's probe", "Plain copies", "With U*"
    cases = [(4, 0.05, confidence) for confidence in (0.95, 0.9999, 1 - 1e-9)]
    yield from plan_rows([*cases, (2, 1e-5, 0.95), (1024, 1e-3, 0.95)])


def amplitude_table():
    yield "d", "ε", "Confidence", "Rank", "`plan`", "Paper's probe", "Shot counting"
    cases = [(2, 0.01, 0.95, 1), (64, 1e-3, 0.95, 1), (64, 1e-3, 0.95, None)]
    yield from plan_rows(cases, task="amplitude")


def rewrite(page, table):
    header, *rows = table()
    lines = [header, ["---:"] * len(header), *rows]
    text = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
    marker = f"<!-- {table.__name__} -->\n\n"
    path = DOCS / page
    updated, count = re.subn(marker + r"(\|.*\n)+", marker + text, path.read_text("utf-8"))
    if count != 1:
        raise ValueError(f"{page} must have one table after {marker.strip()}")
    path.write_text(updated, "utf-8")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    PAGES = {
        "theory/optimality.md": (
            analytic_table, floor_table, confidence_table, overhead_table, bound_table,
        ),
        "guides/planning.md": (state_table, amplitude_table),
    }  # fmt: skip
    for page, tables in PAGES.items():
        for table in tables:
            if table.__name__ in sys.argv[1:] or not sys.argv[1:]:
                rewrite(page, table)
