"""Run the benchmark suites, or with `gpu` check and time an accelerator."""

import argparse
import json
import os
import platform
import sys
from dataclasses import asdict
from importlib import import_module, metadata
from pathlib import Path

import jax

from benchmarks.harness import peak_rss
from jaxqse._core._atomic import atomic_write

HERE = Path(__file__).parent
SUITES = sorted(path.stem.removeprefix("bench_") for path in HERE.glob("bench_*.py"))
PACKAGES = {"jaxqse", "jax", "jaxlib", "numpy", "scipy"}
PACKAGES |= {"spherical", "piquasso", "ducc0", "cotengra", "quimb", "torch", "cupy-cuda13x"}


def machine():
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    models = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return {
        "processor": models[0] if models else platform.processor(),
        "cores": os.cpu_count(),
        "system": f"{platform.system()} {platform.machine()}",
        "devices": [device.device_kind for device in jax.devices()],
        "python": platform.python_version(),
        "versions": {p.name: p.version for p in metadata.distributions() if p.name in PACKAGES},
    }


def describe(row):
    if row.failure:
        return f"{row.case:<58} FAILED: {row.failure}"
    parts = [f"{row.case:<58} {row.seconds:9.3g} s"]
    if row.ratio is not None:
        parts.append(f"{row.ratio:.3g}x {row.peer}")
    for label, seconds in [("set-up", row.setup_seconds), ("compile", row.compile_seconds)]:
        if seconds is not None:
            parts.append(f"{label} {seconds:.2g} s")
    if row.peak_bytes is not None:
        parts.append(f"{row.peak_bytes / 1e6:,.0f} MB")
    parts += [f"{name} {value}" for name, value in row.notes.items()]
    if row.met is not None:
        parts.append("target met" if row.met else "TARGET MISSED")
    return " | ".join(parts)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=", ".join([*SUITES, "gpu"]))
    parser.add_argument("--quick", action="store_true", help="small cases, to check the suites")
    parser.add_argument("--out", type=Path, default=HERE / "results.json")
    options = parser.parse_args()
    if unknown := set(options.suites) - {*SUITES, "gpu"}:
        parser.error(f"no suite named {', '.join(unknown)}; choose from {', '.join(SUITES)}, gpu")

    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # leave room for the peers
    jax.config.update("jax_enable_x64", True)
    report = {"machine": machine(), "quick": options.quick, "rows": []}
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}")
    for suite in options.suites or SUITES:
        print(f"\n{suite}", flush=True)
        for row in import_module("benchmarks." + "bench_" * (suite in SUITES) + suite).run(
            options.quick
        ):
            if options.quick:  # the targets are for the full sizes
                row.target_ratio = row.target_seconds = row.target_bytes = row.holds = None
            print(" ", describe(row), flush=True)
            report["rows"].append(
                {"suite": suite, **asdict(row), "ratio": row.ratio, "met": row.met}
            )
            report["peak_process_bytes"] = peak_rss()
            with atomic_write(options.out) as file:
                file.write(json.dumps(report, indent=1).encode())
    missed = sum(row["met"] is False for row in report["rows"])
    print(f"\n{len(report['rows'])} rows, {missed} missed targets; written to {options.out}")
    return any(row["failure"] for row in report["rows"])


if __name__ == "__main__":
    sys.exit(main())
