"""The text report of `jaxqse estimate`, from the record that `--json` prints."""

import math
from collections.abc import Iterator
from typing import Any

import click

from jaxqse.cli._printing import print_table

Record = dict[str, Any]
Rows = Iterator[tuple[str, ...]]


def print_report(r: Record) -> None:
    """Print the settings, then prediction beside observation."""
    print_table(_settings(r))
    _section(_errors(r), ("Without noise" * ("noise" in r), "predicted", "observed"))
    _section(_largest(r), ("Largest probabilities", "true", "first shot"))
    if "amplitude" in r:
        _section(_amplitude(r), ("On the good states", "true", "observed"))
    if "noise" in r:
        _print_noise(r)


def _print_noise(r: Record) -> None:
    noise = r["noise"]
    _section(_noise_settings(r))
    _section(_noisy_errors(r), ("With noise", "predicted", "observed"))
    if "amplitude" in noise:
        # The shots' own radius, where they have one, decides how many digits are shown.
        shared = {name: r[name] for name in ("true_amplitude", "true_probability", "confidence")}
        figures = shared | {"radius": r["radius"]} | noise
        _section(
            _amplitude(figures, "conclusive "), ("Good states, with noise", "true", "observed")
        )


def _section(rows: Rows, header: tuple[str, ...] | None = None) -> None:
    click.echo()
    print_table(rows, header)


def _settings(r: Record) -> Rows:
    yield "Estimated", r["source"]
    if r["qubit_order"]:
        yield "Qubit order", r["qubit_order"]
    probe = f"{r['probe']} probe, L = {r['L']:,}, N = {r['N']:,}"
    yield "Queries", f"{r['queries']:,} a shot at d = {r['d']:,}; {probe}"
    yield "Shots", f"{r['shots']:,}, seed {r['seed']}"
    if "epsilon" in r:
        error = "amplitude error" if "amplitude" in r else "trace distance"
        chance = "at least " * ("amplitude" in r) + f"{r['success_probability']:.12g}"
        caveat = ", without noise; to allow for noise, run `jaxqse plan --noise`" * ("noise" in r)
        yield "Plan", f"{error} ≤ {r['epsilon']:g} with probability {chance}{caveat}"
    yield "Radius", f"trace distance {r['radius']:.4g} at {_level(r)} confidence"
    copies, ratio = r["equivalent_copies"], r["equivalent_copies"] / r["queries"]
    yield "Plain copies", f"{copies:,} for the same mean infidelity, {ratio:.3g} times as many"


def _errors(r: Record) -> Rows:
    expected = f"{r['expected_infidelity']:.4g} ± {r['expected_infidelity_error']:#.2g}"
    yield "Mean infidelity", expected, _with_error(r, "mean_infidelity")
    medians = (f"{r[name]:.4g}" for name in ("expected_median_infidelity", "median_infidelity"))
    yield "Median infidelity", *medians
    yield "Shots within the radius", _level(r), f"{100 * r['within_radius']:.4g} %"


def _largest(r: Record) -> Rows:
    for row in r["largest"]:
        yield f"|{row['state']}>", _fixed(r, row["true_probability"]), _fixed(r, row["probability"])


def _amplitude(r: Record, kind: str = "") -> Rows:
    first = f"{_fixed(r, r['amplitude'])} in the first {kind}shot"
    if "interval" in r:
        low, high = (_fixed(r, end) for end in r["interval"])
        first += f", {_level(r)} interval [{low}, {high}]"
    yield "Amplitude", _fixed(r, r["true_amplitude"]), first
    mean = f"{_with_error(r, 'mean_probability')} over all {kind}shots"
    yield "Probability, unclipped", _fixed(r, r["true_probability"]), mean
    yield "RMS amplitude error", "", f"{r['rms_amplitude_error']:.4g}"
    if "coverage" in r:
        yield "Intervals that cover", f"≥ {_level(r)}", f"{100 * r['coverage']:.4g} %"


def _noise_settings(r: Record) -> Rows:
    noise = r["noise"]
    yield "Noise", f"{noise['channel']} of strength {noise['strength']:g} after every query"
    if "no_shots" in noise:
        yield "No noisy shots", noise["no_shots"]
    elif "radius" in noise:
        radius = f"trace distance {noise['radius']:.4g} at {_level(r)} confidence"
        yield "Radius", f"{radius}, if conclusive"
    else:
        yield "Radius", "none; this noise biases every estimate in a way that depends on U"


def _noisy_errors(r: Record) -> Rows:
    noise = r["noise"]
    count = f"{noise['conclusive_shots']:,} of {noise['shots']:,} shots" if noise["shots"] else ""
    yield "Conclusive", predicted(noise, "conclusive"), count
    seen = "mean_infidelity" in noise
    mean = _with_error(noise, "mean_infidelity") if seen else ""
    yield "Mean infidelity, if conclusive", predicted(noise, "infidelity"), mean
    if seen:
        names = ("expected_median_infidelity", "median_infidelity")
        medians = (f"{noise[name]:.4g}" if name in noise else "" for name in names)
        yield "Median infidelity, if conclusive", *medians
    if "within_radius" in noise:
        yield (
            "Conclusive shots within the radius",
            _level(r),
            f"{100 * noise['within_radius']:.4g} %",
        )


def predicted(noise: Record, name: str) -> str:
    """One of the two means that `noisy_performance` predicts, and whether it is exact."""
    if noise[name] == 0:
        return "too small for a float"
    error = f"± {noise[name + '_error']:.2g}, sampled" if noise["samples"] else "exact"
    return f"{noise[name]:.6g} ({error})"


def _level(r: Record) -> str:
    return f"{100 * r['confidence']:.12g} %"


def _fixed(r: Record, value: float) -> str:
    """With enough decimals to show an error the size of the radius."""
    return f"{value:.{min(max(2 - math.floor(math.log10(r['radius'])), 3), 14)}f}"


def _with_error(r: Record, name: str) -> str:
    """A mean and its standard error, to the error's second digit."""
    mean, error = r[name], r[f"{name}_error"]
    if not error:
        return f"{mean:.4g}"
    digits = math.floor(math.log10(max(abs(mean), error))) - math.floor(math.log10(error)) + 2
    return f"{mean:#.{digits}g} ± {error:#.2g}"
