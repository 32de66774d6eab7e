"""`jaxqse estimate`: run the protocol on a unitary, a state or a circuit."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

import click

from jaxqse.cli._options import (
    COUNT,
    NAMED_PROBES,
    OUTPUT,
    confidence_option,
    json_option,
    saved_probe,
    seed_option,
    source_in,
    source_options,
    use_float64,
)
from jaxqse.cli._outputs import FIGURE, SHOTS, check_outputs, write_figure
from jaxqse.cli._printing import Report, Rows, print_json, print_section, print_table, remark

if TYPE_CHECKING:
    import numpy as np

    from jaxqse.probe._probe import Probe

DEFAULT_QUERIES = 4000
EXAMPLES = """\b
Examples:
  jaxqse estimate --queries 4000 --shots 1000 --plot errors.png
  jaxqse estimate --epsilon 0.01 --confidence 0.99
  jaxqse estimate --good '1**' --probe optimal
"""


@click.command(
    "estimate", epilog=EXAMPLES, short_help="Run the protocol on a unitary, state or circuit."
)
@click.argument("file", required=False)
@click.option(
    "--queries", type=COUNT, metavar="N",
    help=f"Queries to U in a shot.  [default: {DEFAULT_QUERIES}]",
)  # fmt: skip
@click.option(
    "--epsilon", type=float, metavar="E",
    help="Plan the fewest noiseless queries for this trace distance (or amplitude error).",
)  # fmt: skip
@confidence_option("Level of the radius, the intervals and the plan.")
@click.option(
    "--probe", "choice", metavar="analytic|optimal|FILE",
    help="The paper's probe, the least mean infidelity, or a saved probe.  [default: analytic]",
)  # fmt: skip
@click.option(
    "--shots", type=COUNT, metavar="S",
    help="Independent runs.  [default: 1000; fewer past 14 qubits]",
)  # fmt: skip
@source_options
@click.option(
    "--good", metavar="STATES",
    help="Also estimate the amplitude on indices (0,5), bit strings ('1**') or a projector file.",
)  # fmt: skip
@click.option(
    "--noise", metavar="CHANNEL:P",
    help="Also run with depolarizing, dephasing or amplitude_damping noise after each query.",
)  # fmt: skip
@click.option("--out", type=OUTPUT, metavar="FILE.npz", help="Save every shot.")
@click.option("--plot", type=OUTPUT, metavar="FILE", help="Draw the result as PNG, SVG or PDF.")
@seed_option
@json_option
def command(
    file: str | None,
    queries: int | None,
    epsilon: float | None,
    confidence: float,
    choice: str | None,
    shots: int | None,
    column: int | None,
    name: str | None,
    good: str | None,
    noise: str | None,
    out: Path | None,
    plot: Path | None,
    seed: int,
    as_json: bool,
) -> None:
    """Estimate the state that FILE stands for, and compare the error with its exact law.

    FILE holds a unitary, a state vector or an OpenQASM circuit; - is standard input. Without it, a
    built-in three-qubit example runs.
    """
    if epsilon is not None and (queries is not None or choice is not None):
        raise click.UsageError(
            "--epsilon plans the queries and the probe; drop --queries and --probe"
        )
    inputs = [file, good, None if choice in NAMED_PROBES else choice]
    check_outputs((out, SHOTS), (plot, FIGURE), inputs=inputs)

    from jaxqse._core._checks import fraction, integer
    from jaxqse.channels._channel import as_channel
    from jaxqse.experiments._run import (
        Request,
        default_shots,
        example_source,
        run_with_noise,
        run_without_noise,
    )
    from jaxqse.experiments._saved_shots import write_shots
    from jaxqse.inputs._operators import parse_good
    from jaxqse.inputs._register import basis_label
    from jaxqse.probe._probe import Probe, check_probe

    fraction("--confidence", confidence)
    for flag, count in [("--queries", queries), ("--shots", shots)]:
        if count is not None:
            integer(flag, count, 1)
    use_float64()

    saved = saved_probe(choice, queries)
    source = source_in(file, name) or (example_source(saved.d) if saved else example_source())
    record: Report = {"source": source.describe(column), "qubit_order": source.qubit_order}
    projector = None if good is None else parse_good(good, source.d)
    channel = None if noise is None else as_channel("--noise", noise, source.d)
    record["probe"] = choice or "analytic"
    if saved is not None:
        probe = check_probe(saved, source.d, f"the probe in {choice}")
    elif epsilon is None:
        probe = getattr(Probe, record["probe"])(source.d, queries or DEFAULT_QUERIES)
    else:
        probe, success = _planned_probe(source.d, epsilon, confidence, projector)
        record |= {"probe": "planned", "epsilon": epsilon, "success_probability": success}

    shots, truth = shots or default_shots(source.d), source.state(column)
    request = Request(probe, truth, shots, seed, confidence, projector, out is not None)
    noisy = None
    if channel is not None:
        noisy = run_with_noise(request, channel, source, column)
        record["noise"] = noisy.summary
        if not noisy.arrays and out is not None:
            remark(f"warning: no noisy shots were drawn, so {out} is noiseless")
    noiseless = run_without_noise(request)
    record |= noiseless.summary
    record["largest"] = [
        {"state": basis_label(index, source.d), "true_probability": true, "probability": found}
        for index, true, found in noiseless.largest()
    ]
    if out is not None:
        write_shots(out, noiseless, noisy)
    if plot is not None:
        from jaxqse.plots._run_figure import experiment_figure

        write_figure(experiment_figure(noiseless, noisy), plot)
    if as_json:
        print_json(record)
    else:
        _print_report(record)


def _planned_probe(
    d: int, epsilon: float, confidence: float, projector: "np.ndarray | None"
) -> tuple["Probe", float]:
    from jaxqse.amplitude._estimate import rank_of
    from jaxqse.planning._planner import plan

    rank = None if projector is None else int(rank_of(projector))
    result = plan(d, epsilon, confidence, task="state" if rank is None else "amplitude", rank=rank)
    return result.probe, result.success_probability


def _print_report(r: Report) -> None:
    """The settings, then prediction beside observation."""
    print_table(_settings(r))
    print_section(_errors(r), ("Without noise" * ("noise" in r), "predicted", "observed"))
    print_section(_largest(r), ("Largest probabilities", "true", "first shot"))
    if "amplitude" in r:
        print_section(_amplitude(r), ("On the good states", "true", "observed"))
    if "noise" not in r:
        return
    noisy = r["noise"] | {"confidence": r["confidence"]}
    print_section(_noise_settings(noisy))
    print_section(_errors(noisy), ("With noise", "predicted", "observed"))
    if "amplitude" in noisy:
        # The shots' own radius, where they have one, decides how many digits are shown.
        shared = {name: r[name] for name in ("true_amplitude", "true_probability", "radius")}
        rows = _amplitude(shared | noisy, "conclusive ")
        print_section(rows, ("Good states, with noise", "true", "observed"))


def _settings(r: Report) -> Rows:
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
    yield "Radius", _radius(r)
    copies, ratio = r["equivalent_copies"], r["equivalent_copies"] / r["queries"]
    yield "Plain copies", f"{copies:,} for the same mean infidelity, {ratio:.3g} times as many"


def _errors(r: Report) -> Rows:
    """Under noise, the errors are those of the conclusive shots, if any were drawn."""
    if "channel" in r:
        count = f"{r['conclusive_shots']:,} of {r['shots']:,} shots" if r["shots"] else ""
        yield "Conclusive", predicted(r, "conclusive"), count
        expected, shots, given = predicted(r, "infidelity"), "Conclusive shots", ", if conclusive"
    else:
        expected = f"{r['expected_infidelity']:.4g} ± {r['expected_infidelity_error']:#.2g}"
        shots, given = "Shots", ""
    seen = "mean_infidelity" in r
    yield f"Mean infidelity{given}", expected, _with_error(r, "mean_infidelity") if seen else ""
    if seen:
        names = ("expected_median_infidelity", "median_infidelity")
        yield f"Median infidelity{given}", *(f"{r[x]:.4g}" if x in r else "" for x in names)
    if "within_radius" in r:
        yield f"{shots} within the radius", _level(r), f"{100 * r['within_radius']:.4g} %"


def _largest(r: Report) -> Rows:
    for row in r["largest"]:
        yield f"|{row['state']}>", _fixed(r, row["true_probability"]), _fixed(r, row["probability"])


def _amplitude(r: Report, kind: str = "") -> Rows:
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


def _noise_settings(noise: Report) -> Rows:
    yield "Noise", f"{noise['channel']} of strength {noise['strength']:g} after every query"
    if "no_shots" in noise:
        yield "No noisy shots", noise["no_shots"]
    elif "radius" in noise:
        yield "Radius", f"{_radius(noise)}, if conclusive"
    else:
        yield "Radius", "none; this noise biases every estimate in a way that depends on U"


def predicted(noise: Report, name: str) -> str:
    """One of the two means that `noisy_performance` predicts, and whether it is exact."""
    if noise[name] == 0:
        return "too small for a float"
    error = f"± {noise[name + '_error']:.2g}, sampled" if noise["samples"] else "exact"
    return f"{noise[name]:.6g} ({error})"


def _radius(r: Report) -> str:
    return f"trace distance {r['radius']:.4g} at {_level(r)} confidence"


def _level(r: Report) -> str:
    return f"{100 * r['confidence']:.12g} %"


def _fixed(r: Report, value: float) -> str:
    """With enough decimals to show an error the size of the radius."""
    return f"{value:.{min(max(2 - math.floor(math.log10(r['radius'])), 3), 14)}f}"


def _with_error(r: Report, name: str) -> str:
    """A mean and its standard error, to the error's second digit."""
    mean, error = r[name], r[f"{name}_error"]
    if not error:
        return f"{mean:.4g}"
    digits = math.floor(math.log10(max(abs(mean), error))) - math.floor(math.log10(error)) + 2
    return f"{mean:#.{digits}g} ± {error:#.2g}"
