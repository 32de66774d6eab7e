"""Sweeps, each in a new process with compilation: many grid points, and many shots."""

import tempfile
from pathlib import Path

import numpy as np

import jaxqse as qse
from benchmarks.harness import Row, agree, cold


def run_grid(dims, queries, methods, shots):
    with tempfile.TemporaryDirectory() as folder:
        result = qse.sweep(dims, queries, methods, shots=shots, out=Path(folder, "sweep.csv"))
    if result.failures:
        raise RuntimeError(result.failures[0]["error"])
    return [row["mean_infidelity"] / row["expected_infidelity"] for row in result.rows]


def run(quick):
    dims = [16] if quick else [2, 3, 4, 8, 16]
    queries = np.geomspace(10, 1e5, 3 if quick else 10).round().astype(int).tolist()
    ratios, seconds, peak = cold(run_grid, dims, queries, ["analytic", "optimal"], 10**4)
    agree(np.median(ratios), 1.0, 0.03)
    yield Row(
        f"{len(ratios)} points of 1e4 shots, d ≤ 16, n ≤ 1e5",
        seconds,
        target_seconds=None if quick else 60,
        peak_bytes=peak,
    )

    previous = None
    for power in (6, 7) if quick else (7, 8):
        ratios, seconds, peak = cold(run_grid, 8, 1000, "optimal", 10**power)
        agree(ratios, 1.0, 0.005)
        yield Row(
            f"one point of 1e{power} shots",
            seconds,
            peak_bytes=peak,
            target_bytes=previous and 1.2 * previous,
            notes={"memory_ratio": round(peak / previous, 3)} if previous else {},
        )
        previous = peak
