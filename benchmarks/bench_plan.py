"""The planner and the lower bound, each timed on its first call in a new process."""

import jaxqse as qse
from benchmarks.harness import Row, agree, cold

TARGET_SECONDS = 60


def plan(d, epsilon, confidence, task):
    """All that `jaxqse plan` computes."""
    result = qse.plan(d, epsilon, confidence, task=task)
    return {"queries": result.queries, **result.alternatives()}


def noisy_plan(d, epsilon, p):
    result = qse.plan(d, epsilon, noise=qse.Channel.depolarizing(d, p))
    return {"queries": result.queries, "runs": result.runs, **result.alternatives()}


def bound(d, n):
    return {
        "bound": qse.lower_bound(d, n),
        "with_inverses": qse.lower_bound(d, n, inverse=True),
        "optimal_probe": float(qse.Probe.optimal(d, n).infidelity()),
    }


def run(quick):
    plans = [
        (1024, 1e-3, 0.95, "state"),
        (2, 1e-5, 0.95, "state"),
        (1024, 1e-3, 1 - 1e-9, "state"),
        (2, 1e-5, 1 - 1e-9, "state"),
        (64, 1e-3, 0.95, "amplitude"),
    ]
    for d, epsilon, confidence, task in [(4, 0.05, 0.9999, "state")] if quick else plans:
        notes, seconds, peak = cold(plan, d, epsilon, confidence, task)
        case = f"plan and comparisons, {task}, d={d}, ε={epsilon:g}, confidence={confidence}"
        yield Row(case, seconds, target_seconds=TARGET_SECONDS, peak_bytes=peak, notes=notes)
    for d, epsilon, p in [] if quick else [(8, 1e-3, 1e-4)]:
        notes, seconds, peak = cold(noisy_plan, d, epsilon, p)
        case = f"plan under noise, d={d}, ε={epsilon:g}, p={p:g}"
        yield Row(case, seconds, target_seconds=TARGET_SECONDS, peak_bytes=peak, notes=notes)
    for d, n in [(4, 20)] if quick else [(3, 100), (4, 48), (6, 24)]:
        notes, seconds, peak = cold(bound, d, n)
        agree(notes["bound"], notes["optimal_probe"], 1e-10)
        case = f"lower bound, d={d}, n={n}"
        yield Row(case, seconds, target_seconds=TARGET_SECONDS, peak_bytes=peak, notes=notes)
