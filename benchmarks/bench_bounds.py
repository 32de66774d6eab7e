"""The closed-form floor at the corners of its range, and the two sampled protocols."""

import jaxqse as qse
from benchmarks.harness import Row, once, steady

FLOOR_SECONDS, SHOTS_SECONDS = 0.1, 10
DIMENSIONS, BUDGETS = (2, 3, 16, 1000, 10**6, 2**30), (1, 100, 10**4, 10**6, 10**9, 10**12)


def closed_form(d, n):
    return qse.lower_bound(d, n, method="closed-form")


def shots(method, d, n, count):
    (row,) = qse.sweep(d, n, method, shots=count).rows
    return row["mean_infidelity"]


def run(quick):
    times = {(d, n): steady(closed_form, d, n, budget=0) for d in DIMENSIONS for n in BUDGETS}
    d, n = max(times, key=times.get)
    case = f"closed-form floor, the slowest of {len(times)} sizes"
    yield Row(case, times[d, n], target_seconds=FLOOR_SECONDS, notes={"d": d, "n": n})

    # Compilation counts, as it does for a user. Quick mode has no time to compile bootstrap.
    d, n, count = 16, 10**6, 1000
    for method in ["gradient"] if quick else ["gradient", "bootstrap"]:
        infidelity, first = once(shots, method, d, n, count)
        notes = {
            "mean_infidelity": infidelity,
            "seconds_once_compiled": once(shots, method, d, n, count)[1],
        }
        case = f"{count:,} shots of {method} with compilation, d={d}, n={n:,}"
        yield Row(case, first, target_seconds=SHOTS_SECONDS, notes=notes)
