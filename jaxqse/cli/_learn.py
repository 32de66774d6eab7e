"""`jaxqse learn`: the sequential protocol through files, a round at a time."""

import warnings
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from jaxqse.cli._options import (
    COUNT,
    OUTPUT,
    gate_options,
    json_option,
    question_options,
    seed_option,
    use_float64,
)
from jaxqse.cli._outputs import FIGURE, FOLDER, STATE, check_outputs

EXAMPLES = """\b
Examples:
  jaxqse learn --simulate --queries 20000 --noise depolarizing:0.005 --plot run.png
  jaxqse learn --opaque --queries 20000 --max-power 100 --out experiment
"""


@click.command(
    "learn", epilog=EXAMPLES, short_help="Learn a gate's state on any device, through files."
)
@click.argument("file", required=False)
@click.option("--queries", type=COUNT, metavar="N", help="The most uses of U, in all.")
@click.option(
    "--epsilon", type=float, metavar="E", help="The 95 % radius to aim for, in place of --queries."
)
@click.option("--dry-run", is_flag=True, help="Print what the rounds will take, and write nothing.")
@click.option(
    "--out", type=click.Path(file_okay=False, path_type=Path), metavar="FOLDER",
    help="The experiment's folder, for its circuits, counts and progress.",
)  # fmt: skip
@click.option("--simulate", is_flag=True, help="Run every round here, on a simulated device.")
@click.option(
    "--noise", metavar="CHANNEL:P",
    help="The error of one step, which is U and a known gate, as in depolarizing:0.005.",
)  # fmt: skip
@click.option(
    "--balanced", is_flag=True,
    help="Spend more queries, to cancel the bias of any noise.  [default: where --noise needs it]",
)  # fmt: skip
@click.option("--max-power", type=COUNT, metavar="T", help="The most uses of U in one circuit.")
@click.option("--max-rounds", type=COUNT, metavar="R", help="The most rounds.")
@click.option("--guess", metavar="FILE", help="A unitary or a circuit within about 0.3 of U.")
@click.option(
    "--barriers/--no-barriers", default=None,
    help="Whether barriers keep a compiler from merging gates. Cirq cannot read them.  "
    "[default: barriers]",
)  # fmt: skip
@gate_options
@question_options
@click.option(
    "--values-only", is_flag=True,
    help="Spend the queries on the values of --observable and --good, and not on the state. "
    "--epsilon is then half of their intervals.",
)  # fmt: skip
@click.option("--ideal", metavar="FILE", help="The gate that was meant, for the error's angles.")
@click.option("--state", type=OUTPUT, metavar="STATE.npy", help="Save the estimated state.")
@click.option(
    "--plot", type=OUTPUT, metavar="FILE",
    help="Draw the error bar and the visibility of each round, as PNG, SVG or PDF.",
)  # fmt: skip
@seed_option
@json_option
def command(
    out: Path | None,
    dry_run: bool,
    barriers: bool | None,
    confidence: float,
    observables: tuple[str, ...],
    good: str | None,
    values_only: bool,
    ideal: str | None,
    state: Path | None,
    plot: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Learn the state that a gate prepares, by the sequential protocol.

    FILE holds U, as a circuit or a matrix on one to three qubits. Without it, U is a random matrix.
    The command writes a round's circuits as OpenQASM 2, and says where their counts go. Run it
    again, and it reads them and writes the next round, or prints the estimate. After the first
    time, --out alone is enough.
    """
    if out is None and not (options["simulate"] or dry_run):
        raise click.UsageError("give --out FOLDER for the circuits, or --simulate to see it work")
    inputs = [options["file"], options["guess"], good, ideal]
    check_outputs((out, FOLDER), (state, STATE), (plot, FIGURE), inputs=inputs)
    use_float64()
    from jaxqse.cli._learning import device_of, open_experiment
    from jaxqse.cli._learning_report import checked_questions, report, report_cost
    from jaxqse.estimates._alarm import MISFIT
    from jaxqse.sequential.device._driver import driving
    from jaxqse.sequential.device._folder import Folder, driving_in

    source_of = click.get_current_context().get_parameter_source
    given = {name for name in options if source_of(name) is not ParameterSource.DEFAULT}
    with driving(None, "") if out is None else driving_in(out) as driver:
        open_experiment(driver, options, given, (observables, good) if values_only else None)
        questions = checked_questions(driver.learner.schedule, confidence, observables, good, ideal)
        if dry_run:
            report_cost(driver, as_json)
            return
        device = device_of(driver)
        folder = None if out is None else Folder(driver, out, barriers, device)
        carrier = folder or device
        assert carrier is not None
        driver.drive(carrier)
    warnings.filterwarnings("ignore", MISFIT)  # the report says so
    report(driver, folder, questions, state, plot, as_json)
