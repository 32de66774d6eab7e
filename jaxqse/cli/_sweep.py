"""`jaxqse sweep`."""

import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from jaxqse._core._errors import InputError
from jaxqse.baselines import MODULES
from jaxqse.cli._options import (
    COUNT,
    OUTPUT,
    ListCommand,
    json_option,
    seed_option,
    source_options,
)
from jaxqse.cli._outputs import FIGURE, SWEEP, check_outputs, write_figure
from jaxqse.cli._printing import print_json, print_table, remark
from jaxqse.sweeps._file import ERRORS, PRECISIONS, Row

MAX_RANGE = 10_000  # a larger COUNT is refused before its list is built


class _Counts(click.ParamType):
    """Whole numbers: one, a comma-separated list, or START:STOP:COUNT, evenly spaced in log."""

    name = "counts"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        counts = []
        for item in value.strip(",").split(","):
            if re.fullmatch(r"0\d\d", item):
                self.fail(f"commas separate values in {value!r}; write 1000 or 1e3", param, ctx)
            numbers = [COUNT.convert(text, param, ctx) for text in item.split(":")]
            if len(numbers) > 1:
                if len(numbers) != 3 or min(numbers) < 1 or not 2 <= numbers[2] <= MAX_RANGE:
                    form = f"START:STOP:COUNT, all positive, with COUNT from 2 to {MAX_RANGE}"
                    self.fail(f"{item!r} is not a range {form}", param, ctx)
                start, stop, count = numbers
                inner = (start * (stop / start) ** (k / (count - 1)) for k in range(1, count - 1))
                numbers = [start, *map(round, inner), stop]
            counts += numbers
        return counts


@click.command(
    "sweep",
    cls=ListCommand,
    epilog="\b\nExample:\n"
    "  jaxqse sweep --dim 2 8 --queries 10:1e4:7 --method all --out sweep.csv --plot sweep.png",
)
@click.option("--dim", type=_Counts(), multiple=True, metavar="D...",
              help="Dimensions: numbers, or log-spaced ranges START:STOP:COUNT.")  # fmt: skip
@click.option("--queries", type=_Counts(), multiple=True, metavar="N...",
              help="Query budgets, written like the dimensions.")  # fmt: skip
@click.option("--method", multiple=True, default=["analytic"], metavar="M...",
              help=f"{', '.join(MODULES)}; or all, which leaves out the slow "
              "methods that have no exact mean (bootstrap, gradient and sequential).  "
              "[default: analytic]")  # fmt: skip
@click.option("--probe", multiple=True, metavar="FILE...",
              help="Saved probes, each run at its own d and n as the method 'own'.")  # fmt: skip
@click.option("--task", type=click.Choice(list(ERRORS)), default="state",
              show_default=True, help="What to estimate.")  # fmt: skip
@click.option("--shots", type=COUNT, default=1000, show_default=True, metavar="S",
              help="Runs at each point; 0 for the exact means alone.")  # fmt: skip
@seed_option
@click.option("--out", type=OUTPUT, required=True, metavar="FILE.csv",
              help="The file to append to, and to resume from.")  # fmt: skip
@click.option("--plot", type=OUTPUT, metavar="FILE",
              help="Draw this grid's errors as PNG, SVG or PDF.")  # fmt: skip
@click.option("--source", metavar="FILE",
              help="A unitary, state or circuit, in place of Haar-random unitaries.")  # fmt: skip
@source_options
@click.option("--good", "projector", metavar="STATES", help="The source's good basis states.")
@click.option("--rank", type=COUNT, metavar="R",
              help="The number of good states, without a source.  [default: d // 2]")  # fmt: skip
@click.option("--amplitude", type=float, multiple=True, metavar="A...",
              help="True amplitudes, without a source.  [default: Haar-random]")  # fmt: skip
@click.option("--noise", multiple=True, metavar="CHANNEL:P...",
              help="Noise on the queries, as in depolarizing:0,1e-3, dephasing:0.01 or "
              "one_over_f:0.01. Errors are then those of conclusive runs.")  # fmt: skip
@click.option("--chunk", type=COUNT, metavar="S", help="Shots that a process holds at once.")
@click.option("--precision", type=click.Choice(PRECISIONS),
              help="[default: float64 if the device has it]")  # fmt: skip
@click.option("--coordinator", metavar="HOST:PORT", help="Process 0's address, on several hosts.")
@click.option("--processes", type=int, metavar="P", help="The number of processes.")
@click.option("--process-id", type=int, metavar="I", help="This process, from 0 to P − 1.")
@click.option("--no-cluster", is_flag=True, help="Do not join the other tasks of a SLURM step.")
@json_option
def command(
    dim: tuple[list[int], ...],
    queries: tuple[list[int], ...],
    method: tuple[str, ...],
    amplitude: tuple[float, ...],
    noise: tuple[str, ...],
    probe: tuple[str, ...],
    out: Path,
    plot: Path | None,
    coordinator: str | None,
    processes: int | None,
    process_id: int | None,
    no_cluster: bool,
    as_json: bool,
    **options: Any,
) -> int:
    """Measure errors over a grid of d, n and methods, into a CSV file.

    Run the same command again to resume. The exit status is 1 if any point could not run.
    """
    if not queries and not probe:
        raise click.UsageError("give --queries, or files as --probe")
    if not dim and not probe and options["source"] is None:
        raise click.UsageError("give --dim, or a file as --source")
    import jax

    from jaxqse.probe._probe import Probe
    from jaxqse.sweeps._cluster import is_first_process, join_cluster
    from jaxqse.sweeps._runner import sweep

    # The other processes write nothing, and may be on other file systems.
    if is_first_process(process_id, detect=not no_cluster):
        inputs = [options["source"], options["projector"], *probe]
        check_outputs((out, SWEEP), (plot, FIGURE), inputs=inputs)
    join_cluster(coordinator, processes, process_id, detect=not no_cluster)
    with jax.enable_x64(True):  # as the files hold them
        probes = [Probe.load(path) for path in probe]
    result = sweep(
        [d for values in dim for d in values],
        [n for values in queries for n in values],
        [name for names in method for name in names.strip(",").split(",")],
        amplitude=amplitude or None,
        noise=[one for text in noise for one in _strengths(text)] or None,
        probes=probes or None,
        out=out,
        **options,
    )
    if jax.process_index() == 0:
        if plot and result.rows:
            from jaxqse.plots._sweep_figures import sweep_figure

            write_figure(sweep_figure(result.rows), plot)
        if as_json:
            print_json(asdict(result))
        else:
            _print_rows(result.rows)
        counts = f"{len(result.rows) - result.resumed} new, {result.resumed} resumed"
        remark(f"{out}: {counts}, {len(result.failures)} failed")
    return 1 if result.failures else 0


def _strengths(text: str) -> list[str]:
    """One CHANNEL:P for each of the strengths that commas separate."""
    channel, colon, numbers = text.partition(":")
    strengths = numbers.strip(",").split(",")
    if any(re.fullmatch(r"\s*\d+\s*", p) and p.strip() != "0" for p in strengths[1:]):
        raise InputError(f"commas separate strengths in {text!r}; write 0.01 with a point, or 1.0")
    return [channel + colon + p for p in strengths]


def _print_rows(rows: list[Row]) -> None:
    if rows:
        error = ERRORS[rows[0]["task"]]
        names = ["method", "d", "queries", "amplitude", "noise", "noise_strength", "conclusive"]
        names += [f"expected_{error}", f"mean_{error}", "standard_error", "median"]
        names = [name for name in names if any(row[name] is not None for row in rows)]
        print_table(([_cell(row[name]) for name in names] for row in rows), names)


def _cell(value: Any) -> str:
    return "" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)
