"""`jaxqse combine`: saved shots, or counts from a device, into one estimate."""

import warnings
from pathlib import Path

import click

from jaxqse.cli._options import OUTPUT, json_option, question_options, use_float64
from jaxqse.cli._outputs import STATE, check_outputs, write_state
from jaxqse.cli._printing import Report, Rows, print_json, print_table, remark


@click.command(
    "combine",
    epilog="\b\nExample:\n  jaxqse estimate --queries 400 --shots 200 --out shots.npz\n"
    "  jaxqse combine shots.npz --observable ZII",
)
@click.argument(
    "files", nargs=-1, required=True, metavar="FILE...",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
)  # fmt: skip
@question_options
@click.option(
    "--noise", metavar="CHANNEL:P",
    help="For counts: the noise after every query.  [default: fitted to the counts]",
)  # fmt: skip
@click.option("--out", type=OUTPUT, metavar="STATE.npy", help="Save the estimated state.")
@json_option
def command(
    files: tuple[Path, ...],
    confidence: float,
    observables: tuple[str, ...],
    good: str | None,
    noise: str | None,
    out: Path | None,
    as_json: bool,
) -> None:
    """Combine many runs into one estimate, with error bars.

    Give files of shots that `jaxqse estimate --out` saved. Or give the description that
    `jaxqse compile` wrote, followed by JSON files of its counts.
    """
    check_outputs((out, STATE), inputs=[*files, good])
    use_float64()
    from jaxqse._core._checks import fraction
    from jaxqse.channels._channel import parse_channel
    from jaxqse.cli._answers import answers, print_state, warn_of_misfits
    from jaxqse.estimates._alarm import MISFIT
    from jaxqse.experiments._combined_files import combine_files

    if noise is not None:
        parse_channel(noise, "--noise")  # a misspelling is refused before any file is read
    fraction("--confidence", confidence)
    warnings.filterwarnings("ignore", MISFIT)  # the report says so
    combined, shots = combine_files(files, noise)
    probe, refusal = combined.probe, getattr(combined._bars, "refusal", None)
    record: Report = {"d": probe.d, "L": probe.L, "N": probe.N, "shots": shots}
    record |= {"runs": combined.runs, "queries": shots * probe.queries, "confidence": confidence}
    record["depolarizing"] = None if refusal else combined._bars.strength
    record |= answers(combined, confidence, observables, good)
    if out is not None:
        write_state(record["state"], out)
        remark(f"wrote {out}")
    if refusal:
        remark(
            "warning: noise that is not depolarizing biases the state by an amount that depends "
            "on U, so there is no radius"
        )
    warn_of_misfits(record)
    if as_json:
        print_json(record)
    else:
        print_table(_rows(record))
        print_state(record["state"])


def _rows(record: Report) -> Rows:
    from jaxqse.cli._answers import radius_rows, value_rows

    yield "dimension", f"{record['d']:,}"
    yield "conclusive runs", f"{record['runs']:,} of {record['shots']:,}"
    yield "queries in all", f"{record['queries']:,}"
    if record["depolarizing"]:
        yield "noise", f"depolarizing of strength {record['depolarizing']:.4g}"
    if record["radius"] is not None:
        yield "confidence", f"{record['confidence']}"
        yield from radius_rows(record)
    yield from value_rows(record)
