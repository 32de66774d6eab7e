"""The planner at the corners of its range, timed on its first call in a new process."""

import jaxqse as qse
from benchmarks.harness import Row, cold

TARGET_SECONDS = 60


def plan(d, epsilon, confidence):
    """All that `jaxqse plan` computes."""
    result = qse.plan(d, epsilon, confidence)
    return {"queries": result.queries, **result.alternatives()}


def run(quick):
    plans = [
        (1024, 1e-3, 0.95),
        (2, 1e-5, 0.95),
        (1024, 1e-3, 1 - 1e-9),
        (2, 1e-5, 1 - 1e-9),
    ]
    for d, epsilon, confidence in [(4, 0.05, 0.9999)] if quick else plans:
        notes, seconds, peak = cold(plan, d, epsilon, confidence)
        case = f"plan and comparisons, d={d}, ε={epsilon:g}, confidence={confidence}"
        yield Row(case, seconds, target_seconds=TARGET_SECONDS, peak_bytes=peak, notes=notes)
