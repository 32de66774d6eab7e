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
    "--max-run", type=COUNT, metavar="N",
    help="The most queries in one run, or in one circuit of the sequential protocol.",
)  # fmt: skip
@click.option(
    "--method", type=click.Choice(["parallel", "sequential"]), default="parallel",
    show_default=True, help="The paper's protocol on entangled registers, or that on one register.",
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
    max_run: int | None,
    method: Literal["parallel", "sequential"],
    out: Path | None,
    as_json: bool,
) -> None:
    """Find the fewest queries that meet an error and a confidence."""
    if out is not None and method == "sequential":
        raise click.UsageError(
            "--out saves a probe, and a sequential plan has none; give its queries to jaxqse learn"
        )
    check_outputs(out, None)
    use_float64()
    from jaxqse.channels._channel import as_channel
    from jaxqse.planning._planner import plan

    channel = None if noise is None else as_channel("--noise", noise, d)
    result = plan(
        d, epsilon, confidence, task=task, rank=rank, noise=channel, max_run=max_run, method=method
    )
    if out is not None:
        result.probe.save(out)
        click.echo(f"jaxqse: wrote {out}", err=True)
    alternatives = result.alternatives()
    if not as_json:
        _print_report(result, alternatives)
        return
    fields = ["task", "rank", "epsilon", "confidence", "queries"]
    fields += ["success_probability", "failure_probability", "runs", "lower_bound"]
    fields += ["method", "max_run", "compilable"]
    if schedule := result.schedule:
        shape = {"d": d, "powers": schedule.powers, "circuits": schedule.circuits}
    else:
        shape = result.probe.split._asdict()
    print_json(
        shape
        | {name: getattr(result, name) for name in fields}
        | {"alternatives": alternatives}
        | ({} if noise is None else {"noise": _noise_record(result)})
    )


def _noise_record(result: "Plan") -> dict[str, object]:
    return {"channel": "depolarizing", "strength": result.strength, "conclusive": result.conclusive}


def _cost_rows(result: "Plan") -> list[tuple[str, str]]:
    rows = []
    if result.strength:
        rows.append(("noise", f"depolarizing of strength {result.strength:g} after every query"))
    if schedule := result.schedule:
        rows.append(
            ("rounds", f"{len(schedule.powers)}, with {schedule.circuits:,} circuits in all")
        )
        rows.append(("most queries in a circuit", f"{max(schedule.powers):,}"))
        return [*rows, ("queries", f"{result.queries:,}")]
    probe = result.probe
    one_run = f"{probe.queries:,}  (L = {probe.L:,}, N = {probe.N:,})"
    if not result.strength and result.runs == 1:
        return [("queries", one_run)]
    conclusive = f", each conclusive with probability {result.conclusive:.3g}"
    return [
        *rows,
        ("queries in each run", one_run),
        ("runs", f"{result.runs:,}{conclusive if result.strength else ''}"),
        ("queries", f"{result.queries:,}"),
    ]


def _compiling(result: "Plan") -> str:
    """Whether the plan can be compiled; and if not, what would give one that can."""
    from jaxqse.circuits._gate_limits import MOST_SITES
    from jaxqse.sequential.schedule._schedule import QUBIT_DIMENSIONS

    if result.compilable:
        return f"yes, by jaxqse {'learn' if result.schedule else 'compile'}"
    remedies = [f"--max-run {MOST_SITES[result.d]}"] if result.d in MOST_SITES else []
    remedies += ["--method sequential"] * (result.d in QUBIT_DIMENSIONS)
    if not remedies:
        return "no, as U must act on one to three qubits"
    state = "" if result.task == "state" else "state's "
    return f"no; for a {state}plan that can, use {' or '.join(remedies)}"


def _verdict(result: "Plan", copies: int | None) -> str:
    if copies is not None and copies <= result.queries:
        return f"Plain copies win: they need {copies:,} queries, and this plan {result.queries:,}."
    if result.probe is not None and result.probe.L == 0:
        return "No entangled probe helps here: this plan's runs are plain copies."
    return "This plan needs fewer queries than plain copies."


def _print_report(result: "Plan", alternatives: dict[str, int | None]) -> None:
    from jaxqse.baselines._registry import METHODS

    failure = result.failure_probability
    success = f"{result.success_probability:.6g}" if failure > 1e-3 else f"1 - {failure:.4g}"
    target = f"trace distance at most {result.epsilon:g}"
    if result.task == "amplitude":
        rank = "any rank" if result.rank is None else f"rank {result.rank}"
        target = f"error at most {result.epsilon:g} at every amplitude, for {rank}"
    if result.schedule:
        success = f"{result.success_probability:.4g}, as predicted"
    elif result.task == "amplitude" or result.strength or result.runs > 1:
        success = f"at least {success}"
    print_table(
        [
            ("dimension", f"{result.d:,}"),
            ("target", f"{target}, with confidence {result.confidence}"),
            *_cost_rows(result),
            ("success probability", success),
            ("can be compiled", _compiling(result)),
        ]
    )
    click.echo()
    rows = [("this plan", f"{result.queries:,}", "1")]
    for name, n in alternatives.items():
        cells = ("past the limit", "") if n is None else (f"{n:,}", f"{n / result.queries:.3g}")
        label = "the parallel protocol" if name == "parallel" else METHODS[name].label
        rows.append(("noisy " * (name == "copies" and result.strength > 0) + label, *cells))
    print_table(rows, header=("protocol", "queries", "ratio"))
    if result.strength or result.lower_bound:
        click.echo()
    if result.strength:
        click.echo(_verdict(result, alternatives["copies"]))
    if result.lower_bound:
        click.echo(f"No forward protocol can do it in fewer than {result.lower_bound:,} queries.")
