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
    "--noise", metavar="depolarizing:P",
    help="Plan many runs, for a depolarizing channel of strength P after every query.",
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
    noise: str | None,
    out: Path | None,
    as_json: bool,
) -> None:
    """Find the fewest queries that meet an error and a confidence."""
    check_outputs(out, None)
    use_float64()
    from jaxqse.channels._channel import as_channel
    from jaxqse.planning._planner import plan

    channel = None if noise is None else as_channel("--noise", noise, d)
    result = plan(d, epsilon, confidence, task=task, rank=rank, noise=channel)
    if out is not None:
        result.probe.save(out)
        click.echo(f"jaxqse: wrote {out}", err=True)
    alternatives = result.alternatives()
    if not as_json:
        _print_report(result, alternatives)
        return
    fields = ["task", "rank", "epsilon", "confidence", "queries"]
    fields += ["success_probability", "failure_probability", "runs", "lower_bound"]
    print_json(
        {name: getattr(result.probe, name) for name in ("d", "L", "N")}
        | {name: getattr(result, name) for name in fields}
        | {"alternatives": alternatives}
        | ({} if noise is None else {"noise": _noise_record(result)})
    )


def _noise_record(result: "Plan") -> dict[str, object]:
    return {"channel": "depolarizing", "strength": result.strength, "conclusive": result.conclusive}


def _cost_rows(result: "Plan") -> list[tuple[str, str]]:
    probe = result.probe
    one_run = f"{probe.queries:,}  (L = {probe.L:,}, N = {probe.N:,})"
    if not result.strength:
        return [("queries", one_run)]
    return [
        ("noise", f"depolarizing of strength {result.strength:g} after every query"),
        ("queries in each run", one_run),
        ("runs", f"{result.runs:,}, each conclusive with probability {result.conclusive:.3g}"),
        ("queries", f"{result.queries:,}"),
    ]


def _verdict(result: "Plan", copies: int | None) -> str:
    if copies is not None and copies <= result.queries:
        return f"Plain copies win: they need {copies:,} queries, and this plan {result.queries:,}."
    if result.probe.L == 0:
        return "No entangled probe helps here: this plan's runs are plain copies."
    return "This plan needs fewer queries than plain copies."


def _print_report(result: "Plan", alternatives: dict[str, int | None]) -> None:
    from jaxqse.baselines._registry import METHODS

    probe, failure = result.probe, result.failure_probability
    success = f"{result.success_probability:.6g}" if failure > 1e-3 else f"1 - {failure:.4g}"
    target = f"trace distance at most {result.epsilon:g}"
    if result.task == "amplitude":
        rank = "any rank" if result.rank is None else f"rank {result.rank}"
        target = f"error at most {result.epsilon:g} at every amplitude, for {rank}"
    if result.task == "amplitude" or result.strength:
        success = f"at least {success}"
    print_table(
        [
            ("dimension", f"{probe.d:,}"),
            ("target", f"{target}, with confidence {result.confidence}"),
            *_cost_rows(result),
            ("success probability", success),
        ]
    )
    click.echo()
    rows = [("this plan", f"{result.queries:,}", "1")]
    for name, n in alternatives.items():
        cells = ("past the limit", "") if n is None else (f"{n:,}", f"{n / result.queries:.3g}")
        rows.append((("noisy " if result.strength else "") + METHODS[name].label, *cells))
    print_table(rows, header=("protocol", "queries", "ratio"))
    if result.strength or result.lower_bound:
        click.echo()
    if result.strength:
        click.echo(_verdict(result, alternatives["copies"]))
    if result.lower_bound:
        click.echo(f"No forward protocol can do it in fewer than {result.lower_bound:,} queries.")
