"""The text report of `jaxqse estimate`, from the record that `--json` prints."""

import math
from typing import Any

import click

from jaxqse.cli import _noise
from jaxqse.cli._common import print_table


def print_report(r: dict[str, Any]) -> None:
    """Print the settings, then prediction beside observation."""
    level = f"{100 * r['confidence']:.10g} %"
    rows = [
        ("Estimated", r["source"]),
        (
            "Queries",
            f"{r['queries']:,} a shot at d = {r['d']:,}; {r['probe']} probe, L = {r['L']:,}, N = {r['N']:,}",
        ),
        ("Shots", f"{r['shots']:,}, seed {r['seed']}"),
        ("Radius", f"trace distance {r['radius']:.4g} at {level} confidence"),
        (
            "Plain copies",
            f"{r['equivalent_copies']:,} for the same mean infidelity, {r['equivalent_copies'] / r['queries']:.3g} times as many",
        ),
    ]
    if "epsilon" in r:
        error = "amplitude error" if "amplitude" in r else "trace distance"
        rows.insert(
            3,
            (
                "Plan",
                f"{error} ≤ {r['epsilon']:g} with probability {r['success_probability']:.10g}",
            ),
        )
    print_table(rows)
    click.echo()
    print_table(
        [
            (
                "Mean infidelity",
                f"{r['expected_infidelity']:.4g} ± {r['expected_infidelity_error']:#.2g}",
                _with_error(r, "mean_infidelity"),
            ),
            (
                "Median infidelity",
                f"{r['expected_median_infidelity']:.4g}",
                f"{r['median_infidelity']:.4g}",
            ),
            ("Shots within the radius", level, f"{100 * r['within_radius']:.4g} %"),
        ],
        header=("", "predicted", "observed"),
    )
    click.echo()
    digits = min(max(2 - math.floor(math.log10(r["radius"])), 3), 14)
    print_table(
        [
            (
                f"|{row['state']}>",
                f"{row['true_probability']:.{digits}f}",
                f"{row['probability']:.{digits}f}",
            )
            for row in r["largest"]
        ],
        header=("Largest probabilities", "true", "first shot"),
    )
    if r["qubit_order"]:
        click.echo(f"Qubit order: {r['qubit_order']}")
    if "amplitude" in r:
        low, high = r["interval"]
        click.echo()
        print_table(
            [
                (
                    "Good amplitude",
                    f"{r['true_amplitude']:.{digits}f}",
                    f"{r['amplitude']:.{digits}f} in the first shot, {level} interval [{low:.{digits}f}, {high:.{digits}f}]",
                ),
                (
                    "Good probability",
                    f"{r['true_probability']:.{digits}f}",
                    f"{_with_error(r, 'mean_probability')} over all shots",
                ),
                ("RMS amplitude error", "", f"{r['rms_amplitude_error']:.4g}"),
                ("Intervals that cover", f"≥ {level}", f"{100 * r['coverage']:.4g} %"),
            ],
            header=("", "true", "observed"),
        )
    if "noise" in r:
        click.echo()
        print_table(_noise.rows(r["noise"]))


def _with_error(record: dict[str, Any], name: str) -> str:
    """A mean and its standard error, to the error's second digit."""
    mean, error = record[name], record[f"{name}_error"]
    if not error:
        return f"{mean:.4g}"
    digits = math.floor(math.log10(max(abs(mean), error))) - math.floor(math.log10(error)) + 2
    return f"{mean:#.{digits}g} ± {error:#.2g}"
