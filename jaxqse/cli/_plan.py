"""`jaxqse plan`: the fewest queries for a target, beside what other protocols need."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from jaxqse.cli._options import COUNT, OUTPUT, confidence_option, json_option, use_float64
from jaxqse.cli._outputs import PROBE, check_outputs
from jaxqse.cli._printing import Report, Rows, print_json, print_section, print_table, remark

if TYPE_CHECKING:
    from jaxqse.planning._planner import Plan

_FIELDS = (
    "task", "rank", "epsilon", "confidence", "queries", "success_probability",
    "failure_probability", "runs", "lower_bound", "method", "max_run", "compilable",
    "amplitude",
)  # fmt: skip


@click.command(
    "plan", epilog="\b\nExample:\n  jaxqse plan --dim 4 --epsilon 0.05 --confidence 0.9999"
)
@click.option("--dim", "d", type=COUNT, required=True, metavar="D", help="The dimension of U.")
@click.option(
    "--epsilon", type=float, required=True, metavar="E",
    help="The largest error: a trace distance, or that of the amplitude or the expectation.",
)  # fmt: skip
@confidence_option("The least probability that the error is within E.")
@click.option(
    "--task", type=click.Choice(["state", "amplitude", "expectation"]), default="state",
    show_default=True, help="What is estimated. An expectation is of any observable of norm 1.",
)  # fmt: skip
@click.option(
    "--rank", type=COUNT, metavar="R",
    help="The number of good states of an amplitude.  [default: any]",
)  # fmt: skip
@click.option(
    "--amplitude", type=float, metavar="A",
    help="A guess at the amplitude, which makes a sequential plan far cheaper.  [default: any]",
)  # fmt: skip
@click.option(
    "--noise", metavar="CHANNEL:P",
    help="The channel after every query. The parallel protocol takes only depolarizing:P.",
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
def command(d: int, noise: str | None, out: Path | None, as_json: bool, **options: Any) -> None:
    """Find the fewest queries that meet an error and a confidence."""
    if out is not None and options["method"] == "sequential":
        raise click.UsageError(
            "--out saves a probe, and a sequential plan has none; give its queries to jaxqse learn"
        )
    check_outputs((out, PROBE))
    use_float64()
    from jaxqse.channels._channel import as_channel
    from jaxqse.planning._planner import plan

    channel = None if noise is None else as_channel("--noise", noise, d)
    result = plan(d, noise=channel, **options)
    if out is not None:
        result.probe.save(out)
        remark(f"wrote {out}")
    if as_json:
        print_json(_record(result, noisy=noise is not None))
    else:
        _print_report(result)


def _record(result: "Plan", noisy: bool) -> Report:
    if schedule := result.schedule:
        record = {"d": result.d, "powers": schedule.powers, "circuits": schedule.circuits}
    else:
        record = result.probe.split._asdict()
    record |= {name: getattr(result, name) for name in _FIELDS}
    record["alternatives"] = result.alternatives()
    if noisy:
        channel, strength = _noise(result)
        record["noise"] = {
            "channel": channel,
            "strength": strength,
            "conclusive": result.conclusive,
        }
    return record


def _noise(result: "Plan") -> tuple[str, float]:
    """The channel's name and strength."""
    if result.schedule and (noise := result.schedule.noise):
        return str(noise.name), float(noise.strength)
    return "depolarizing", result.strength


def _rows(result: "Plan") -> Rows:
    target = f"trace distance at most {result.epsilon:g}"
    if result.task == "amplitude":
        rank = "any rank" if result.rank is None else f"rank {result.rank}"
        where = "every amplitude" if result.amplitude is None else f"amplitude {result.amplitude:g}"
        target = f"error at most {result.epsilon:g} at {where}, for {rank}"
    elif result.task == "expectation":
        target = f"error at most {result.epsilon:g} for every observable of norm 1"
    yield "dimension", f"{result.d:,}"
    yield "target", f"{target}, with confidence {result.confidence}"
    if result.strength:
        yield "noise", "{} of strength {:g} after every query".format(*_noise(result))
    if schedule := result.schedule:
        yield "rounds", f"{len(schedule.powers)}, with {schedule.circuits:,} circuits in all"
        yield "most queries in a circuit", f"{max(schedule.powers):,}"
        yield "queries", f"{result.queries:,}"
        yield "success probability", f"{result.success_probability:.4g}, as predicted"
    else:
        probe, several = result.probe, bool(result.strength or result.runs > 1)
        one_run = f"{probe.queries:,}  (L = {probe.L:,}, N = {probe.N:,})"
        if several:
            conclusive = f", each conclusive with probability {result.conclusive:.3g}"
            yield "queries in each run", one_run
            yield "runs", f"{result.runs:,}{conclusive if result.strength else ''}"
        yield "queries", f"{result.queries:,}" if several else one_run
        failure = result.failure_probability
        success = f"{result.success_probability:.6g}" if failure > 1e-3 else f"1 - {failure:.4g}"
        yield "success probability", "at least " * (several or result.task != "state") + success
    yield "can be compiled", _compiling(result)


def _compiling(result: "Plan") -> str:
    """Whether the plan can be compiled; and if not, what would give one that can."""
    from jaxqse.circuits._experiment import MOST_SITES
    from jaxqse.sequential._schedule import QUBIT_DIMENSIONS

    if result.compilable:
        return f"yes, by jaxqse {'learn' if result.schedule else 'compile'}"
    several = result.d in MOST_SITES and result.task == "state"
    remedies = [f"--max-run {MOST_SITES[result.d]}"] if several else []
    remedies += ["--method sequential"] * (result.d in QUBIT_DIMENSIONS)
    if not remedies:
        return "no, as U must act on one to three qubits"
    return f"no; for a plan that can, use {' or '.join(remedies)}"


def _verdict(result: "Plan", copies: int | None) -> str:
    if copies is not None and copies <= result.queries:
        return f"Plain copies win: they need {copies:,} queries, and this plan {result.queries:,}."
    if result.probe is not None and result.probe.L == 0:
        return "No entangled probe helps here: this plan's runs are plain copies."
    return "This plan needs fewer queries than plain copies."


def _print_report(result: "Plan") -> None:
    from jaxqse.baselines._registry import METHODS

    alternatives = result.alternatives()
    rows = [("this plan", f"{result.queries:,}", "1")]
    for name, n in alternatives.items():
        cells = ("past the limit", "") if n is None else (f"{n:,}", f"{n / result.queries:.3g}")
        label = "the parallel protocol" if name == "parallel" else METHODS[name].label
        rows.append(("noisy " * (name == "copies" and result.strength > 0) + label, *cells))
    print_table(_rows(result))
    print_section(rows, header=("protocol", "queries", "ratio"))
    if result.strength or result.lower_bound:
        click.echo()
    if result.strength:
        click.echo(_verdict(result, alternatives.get("copies", alternatives.get("counting"))))
    if result.lower_bound:
        click.echo(f"No forward protocol can do it in fewer than {result.lower_bound:,} queries.")
