"""`jaxqse plan`: the fewest queries for a target, beside what other protocols need."""

from pathlib import Path
from typing import TYPE_CHECKING, Literal

import click

from jaxqse._core._devices import use_float64
from jaxqse.cli._options import COUNT, OUTPUT, check_outputs, json_option
from jaxqse.cli._printing import print_json, print_table

if TYPE_CHECKING:
    from jaxqse.planning._planner import Plan


@click.command(
    "plan", epilog="\b\nExample:\n  jaxqse plan --dim 4 --epsilon 0.05 --confidence 0.9999"
)
@click.option("--dim", "d", type=COUNT, required=True, metavar="D", help="The dimension of U.")
@click.option(
    "--epsilon", type=float, required=True, metavar="E",
    help="The largest error: a trace distance, or with --task amplitude the amplitude's.",
)  # fmt: skip
@click.option(
    "--confidence", type=float, default=0.95, show_default=True, metavar="C",
    help="The least probability that the error is within E.",
)  # fmt: skip
@click.option(
    "--task", type=click.Choice(["state", "amplitude"]), default="state", show_default=True,
    help="What is estimated.",
)  # fmt: skip
@click.option(
    "--rank", type=COUNT, metavar="R",
    help="The number of good states of an amplitude.  [default: any]",
)  # fmt: skip
@click.option(
    "--out", type=OUTPUT, metavar="PROBE.json", help="Save the probe, for `estimate --probe`."
)
@json_option
def command(
    d: int,
    epsilon: float,
    confidence: float,
    task: Literal["state", "amplitude"],
    rank: int | None,
    out: Path | None,
    as_json: bool,
) -> None:
    """Find the fewest queries that meet an error and a confidence."""
    check_outputs(out, None)
    use_float64()
    from jaxqse.planning._planner import plan

    result = plan(d, epsilon, confidence, task=task, rank=rank)
    if out is not None:
        result.probe.save(out)
        click.echo(f"jaxqse: wrote {out}", err=True)
    alternatives = result.alternatives()
    if not as_json:
        _print_report(result, alternatives)
        return
    fields = ["task", "rank", "epsilon", "confidence", "queries"]
    fields += ["success_probability", "failure_probability"]
    print_json(
        {name: getattr(result.probe, name) for name in ("d", "L", "N")}
        | {name: getattr(result, name) for name in fields}
        | {"alternatives": alternatives}
    )


def _print_report(result: "Plan", alternatives: dict[str, int | None]) -> None:
    from jaxqse.baselines._registry import METHODS

    probe, failure = result.probe, result.failure_probability
    success = f"{result.success_probability:.6g}" if failure > 1e-3 else f"1 - {failure:.4g}"
    target = f"trace distance at most {result.epsilon:g}"
    if result.task == "amplitude":
        rank = "any rank" if result.rank is None else f"rank {result.rank}"
        target = f"error at most {result.epsilon:g} at every amplitude, for {rank}"
        success = f"at least {success}"
    print_table(
        [
            ("dimension", f"{probe.d:,}"),
            ("target", f"{target}, with confidence {result.confidence}"),
            ("queries", f"{result.queries:,}  (L = {probe.L:,}, N = {probe.N:,})"),
            ("success probability", success),
        ]
    )
    click.echo()
    rows = [("this plan", f"{result.queries:,}", "1")]
    for name, n in alternatives.items():
        cells = ("past the limit", "") if n is None else (f"{n:,}", f"{n / result.queries:.3g}")
        rows.append((METHODS[name].label, *cells))
    print_table(rows, header=("protocol", "queries", "ratio"))
