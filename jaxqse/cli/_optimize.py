"""`jaxqse optimize`: the analytic, the gradient-found and the exact coefficients side by side."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from jaxqse._core._errors import InputError
from jaxqse.cli._options import COUNT, OUTPUT, json_option, seed_option, use_float64
from jaxqse.cli._outputs import FIGURE, PROBE, check_outputs, write_figure
from jaxqse.cli._printing import Report, print_json, print_table, remark

if TYPE_CHECKING:
    from jaxqse.design._losses import Loss

# What each objective's scores are.
_QUANTITIES = {
    "infidelity": "mean infidelity",
    "trace-distance": "mean trace distance",
    "failure": "failure probability",
    "monte-carlo": "mean infidelity",
    "noise": "infidelity under noise",
}
_OWNERS = {"epsilon": "failure", "samples": "monte-carlo", "noise": "noise"}
_SAMPLES = 100_000  # the default, a compromise between sampling error and time


@click.command(
    short_help="Optimise the probe's coefficients by gradient descent.",
    epilog="\b\nExample:\n  jaxqse optimize --dim 3 --queries 600 --out probe.json",
)
@click.option("--dim", "d", type=COUNT, required=True, metavar="D", help="Dimension.")
@click.option("--queries", type=COUNT, required=True, metavar="N", help="Queries in one run.")
@click.option(
    "--objective", type=click.Choice(list(_QUANTITIES)), default="infidelity", show_default=True,
    help="The loss to minimise.",
)  # fmt: skip
@click.option(
    "--epsilon", type=float, metavar="E",
    help="For failure: a run fails if its trace distance is over E.",
)  # fmt: skip
@click.option(
    "--samples", type=COUNT, metavar="M",
    help=f"For monte-carlo: the number of Haar samples.  [default: {_SAMPLES}]",
)  # fmt: skip
@click.option(
    "--noise", metavar="CHANNEL:P",
    help="For noise: as in dephasing:0.01. U is Haar-random, and an inconclusive run a guess.",
)  # fmt: skip
@click.option(
    "--split", default="paper", show_default=True, metavar="paper|best|L",
    help="The paper's L = n // 2d, the L that is best for the mean infidelity, or a number.",
)  # fmt: skip
@click.option(
    "--start", type=click.Choice(["flat", "random"]), default="flat", show_default=True,
    help="The first coefficients.",
)  # fmt: skip
@click.option("--max-steps", type=COUNT, default=2000, show_default=True, help="Step budget.")
@click.option("--out", type=OUTPUT, metavar="PROBE.json", help="Save the gradient-found probe.")
@click.option("--plot", type=OUTPUT, metavar="FILE", help="Draw the profiles and the convergence.")
@seed_option
@json_option
def command(
    d: int,
    queries: int,
    objective: str,
    split: str,
    start: str,
    max_steps: int,
    out: Path | None,
    plot: Path | None,
    seed: int,
    as_json: bool,
    **settings: Any,
) -> int:
    """Compare the paper's coefficients, those that autodiff finds, and the exact optimum.

    All three are on one split of the queries, n = (d−1)L + N. For a mean infidelity, a last column
    gives a proven floor on every forward protocol. If the optimiser does not converge, its best
    probe is still shown and saved, and the exit status is 1.
    """
    _check_settings(objective, settings)
    check_outputs((out, PROBE), (plot, FIGURE))
    use_float64()
    from jaxqse._core._checks import MAX_DIMENSION, integer
    from jaxqse.design._compare import compare, findings, starting_probe
    from jaxqse.probe._split import MAX_QUERIES

    d = integer("--dim", d, 2, MAX_DIMENSION)
    queries = integer("--queries", queries, 1, MAX_QUERIES)
    max_steps = integer("--max-steps", max_steps, 1)
    choice = _split_option(split, queries // d)
    first = starting_probe(d, queries, choice, seed if start == "random" else None)
    loss = _loss(objective, d, seed, **settings)
    comparison = compare(first, loss, max_steps)

    result = comparison.optimization
    record = {"d": d, "queries": queries, "L": first.L, "N": first.N, "objective": objective}
    record |= {name: value for name, value in settings.items() if value is not None}
    record |= findings(comparison, loss)
    if out:
        result.probe.save(out)
    if plot:
        from jaxqse.plots._optimization_figure import optimization_figure

        sampled = objective == "monte-carlo"
        write_figure(optimization_figure(comparison, _QUANTITIES[objective], sampled), plot)
    if as_json:
        print_json(record)
    else:
        _print_report(record)
    if result.status in ("converged", "sampled"):
        return 0
    remark(f"not converged: {result.message}")
    return 1


def _check_settings(objective: str, settings: dict[str, Any]) -> None:
    for name, owner in _OWNERS.items():
        if settings[name] is not None and objective != owner:
            raise InputError(
                f"--{name} has no effect on --objective {objective}; "
                f"drop it, or use --objective {owner}"
            )
    if objective == "failure" and settings["epsilon"] is None:
        raise InputError("--objective failure needs --epsilon, the trace distance to stay within")
    if objective == "noise" and settings["noise"] is None:
        raise InputError("--objective noise needs --noise, as in --noise depolarizing:0.01")
    if objective == "monte-carlo" and settings["samples"] is None:
        settings["samples"] = _SAMPLES


def _split_option(text: str, longest: int) -> str | int:
    if text in ("paper", "best"):
        return text
    if not (text.isdecimal() and len(text) < 20 and int(text) <= longest):
        raise InputError(f"--split must be paper, best or an L from 0 to {longest}, got {text!r}")
    return int(text)


def _loss(objective: str, d: int, seed: int, epsilon: float, samples: int, noise: str) -> "Loss":
    import jax

    from jaxqse import design
    from jaxqse._core._checks import fraction, integer
    from jaxqse.channels._noise import as_noise

    if objective == "failure":
        return design.FailureProbability(fraction("--epsilon", epsilon))
    if objective == "monte-carlo":
        samples = integer("--samples", samples, 2)
        return design.MonteCarloInfidelity(jax.random.key(seed), d, samples)
    if objective == "noise":
        return design.NoisyInfidelity(as_noise("--noise", noise, d, 1), key=jax.random.key(seed))
    return design.MeanInfidelity() if objective == "infidelity" else design.MeanTraceDistance()


def _print_report(record: Report) -> None:
    from jaxqse.design._compare import MAX_DENSE_L, RESOLVED, ratio

    def cell(value: float | None, form: str) -> str:
        return "-" if value is None else format(value, form)

    exact, best = record["exact"], record.get("best_split")
    columns = [
        ("analytic", record, record["analytic"]),
        ("gradient", record, record["gradient"]),
        ("exact", record, exact),
    ]
    if best and best["L"] != record["L"]:
        columns.append(("exact, best split", best, best["exact"]))
    if "lower_bound" in record:
        columns.append(("floor", {}, record["lower_bound"]))
    given = "".join(f", {name} = {record[name]}" for name in _OWNERS if name in record)
    click.echo(f"d = {record['d']}, n = {record['queries']}{given}\n")
    ratios = [ratio(score, exact) for *_, score in columns]
    rows = [
        ["split (L, N)", *(f"({s['L']}, {s['N']})" if s else "-" for _, s, _ in columns)],
        [_QUANTITIES[record["objective"]], *(cell(score, ".8g") for *_, score in columns)],
        ["ratio to exact", *(cell(each, "#.9g") for each in ratios)],
    ]
    print_table(rows, ["", *(name for name, *_ in columns)])
    verdict = {"converged": "Converged", "sampled": "Stopped"}.get(
        record["status"], "Not converged"
    )
    steps = len(record["losses"]) - 1
    click.echo(f"\n{verdict} after {steps} step{'s' * (steps != 1)}: {record['message']}.")
    if "lower_bound" in record:
        click.echo("No protocol with these forward queries goes below the floor.")
    if record["status"] == "sampled":
        click.echo("The table is a mean over fresh samples, with a Haar-random U in each.")
    elif exact is None:
        click.echo(f"The exact optimum of this objective is computed only up to L = {MAX_DENSE_L}.")
    elif exact < RESOLVED:
        click.echo(f"Values below {RESOLVED:g} are rounding error; use a smaller --epsilon.")
    if "effective_samples" in record:
        click.echo(
            f"The table is exact. On its own samples ({record['effective_samples']:.0f} effective) "
            f"the gradient's probe scores {cell(record['losses'][-1], '.6g')}."
        )
