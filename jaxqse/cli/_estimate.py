"""`jaxqse estimate`: run the protocol on a unitary, a state or a circuit."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from jaxqse._core._devices import use_float64
from jaxqse._core._errors import InputError
from jaxqse.cli._estimate_report import print_report
from jaxqse.cli._options import (
    COUNT,
    OUTPUT,
    check_outputs,
    column_option,
    json_option,
    name_option,
    seed_option,
)
from jaxqse.cli._printing import print_json

if TYPE_CHECKING:
    import numpy as np

    from jaxqse.probe._probe import Probe

DEFAULT_QUERIES = 4000
NAMED_PROBES = ("analytic", "optimal")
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
@click.option(
    "--confidence", type=float, default=0.95, show_default=True, metavar="C",
    help="Level of the radius, the intervals and the plan.",
)  # fmt: skip
@click.option(
    "--probe", "choice", metavar="analytic|optimal|FILE",
    help="The paper's probe, the least mean infidelity, or a saved probe.  [default: analytic]",
)  # fmt: skip
@click.option(
    "--shots", type=COUNT, metavar="S",
    help="Independent runs.  [default: 1000; fewer past 14 qubits]",
)  # fmt: skip
@column_option
@name_option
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
    check_outputs(out, plot, [file, good, None if choice in NAMED_PROBES else choice])
    if out is not None and out.suffix.lower() != ".npz":
        raise click.UsageError(f"cannot write {out}: --out takes a name that ends in .npz")

    from jaxqse._core._checks import fraction, integer
    from jaxqse.channels._channel import as_channel
    from jaxqse.experiments._many_shots import Request
    from jaxqse.experiments._noisy_run import run_with_noise
    from jaxqse.experiments._single_run import default_shots, example_source, run_without_noise
    from jaxqse.inputs._load import read_source
    from jaxqse.inputs.arrays._basis_states import basis_label, parse_good
    from jaxqse.plots._figures import save_figure
    from jaxqse.probe._probe import Probe, check_probe

    fraction("--confidence", confidence)
    for flag, count in [("--queries", queries), ("--shots", shots)]:
        if count is not None:
            integer(flag, count, 1)
    use_float64()

    saved = _saved_probe(choice, queries)
    if file is not None:
        source = read_source(file, name=name)
    elif name is not None:
        raise click.UsageError("--name picks an array from FILE, but no FILE was given")
    else:
        source = example_source() if saved is None else example_source(saved.d)
    record: dict[str, Any] = {"source": source.describe(column), "qubit_order": source.qubit_order}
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

    shots = shots or default_shots(source.d)
    request = Request(shots, seed, confidence, projector, keep_states=out is not None)
    noisy = None
    if channel is not None:
        noisy = run_with_noise(source, column, probe, channel, request)
        record["noise"] = noisy.summary
        if not noisy.arrays and out is not None:
            click.echo(f"warning: no noisy shots were drawn, so {out} is noiseless", err=True)
    noiseless = run_without_noise(source.state(column), probe, request)
    record |= noiseless.summary
    record["largest"] = [
        {"state": basis_label(index, source.d), "true_probability": true, "probability": found}
        for index, true, found in noiseless.largest()
    ]
    if out is not None:
        noiseless.save(out, noisy)
    if plot is not None:
        from jaxqse.plots._run_figure import experiment_figure

        save_figure(experiment_figure(noiseless, noisy), plot)
    if as_json:
        print_json(record)
    else:
        print_report(record)


def _saved_probe(choice: str | None, queries: int | None) -> "Probe | None":
    from jaxqse.probe._probe import Probe

    if choice is None or choice in NAMED_PROBES:
        return None
    if not Path(choice).exists():
        raise InputError(f"--probe {choice} is not 'analytic', 'optimal' or an existing file")
    probe = Probe.load(choice)
    if queries not in (None, probe.queries):
        raise InputError(f"{choice} takes {probe.queries} queries, not {queries}; drop --queries")
    return probe


def _planned_probe(
    d: int, epsilon: float, confidence: float, projector: "np.ndarray | None"
) -> tuple["Probe", float]:
    from jaxqse.amplitude._estimate import rank_of
    from jaxqse.planning._planner import plan

    rank = None if projector is None else int(rank_of(projector))
    result = plan(d, epsilon, confidence, task="state" if rank is None else "amplitude", rank=rank)
    return result.probe, result.success_probability
