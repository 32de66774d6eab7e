"""`jaxqse combine`: saved shots, or counts from a device, into one estimate."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import click

from jaxqse._core._devices import use_float64
from jaxqse._core._errors import InputError
from jaxqse.cli._options import OUTPUT, check_outputs, json_option
from jaxqse.cli._printing import print_json, print_table
from jaxqse.cli._values import print_state, value_options, value_rows, values_of


@click.command(
    "combine",
    epilog="\b\nExample:\n  jaxqse estimate --queries 400 --shots 200 --out shots.npz\n"
    "  jaxqse combine shots.npz --observable ZII",
)
@click.argument(
    "files", nargs=-1, required=True, metavar="FILE...",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
)  # fmt: skip
@value_options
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
    check_outputs(out, None, files)
    if out is not None and out.suffix != ".npy":
        raise InputError(f"cannot write {out}: the state is saved as .npy; end the name so")
    use_float64()
    import numpy as np

    from jaxqse._core._atomic import atomic_write
    from jaxqse._core._checks import fraction
    from jaxqse.channels._channel import as_channel, parse_channel
    from jaxqse.experiments._combined_files import combine_files
    from jaxqse.inference._alarm import MISFIT

    channel_for = None
    if noise is not None:
        parse_channel(noise, "--noise")  # a misspelling is refused before any file is read
        channel_for = partial(as_channel, "--noise", noise)
    fraction("--confidence", confidence)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", MISFIT)  # the report says so
        combined, shots = combine_files(files, channel_for)
    probe, refusal = combined.probe, getattr(combined._bars, "refusal", None)
    record: dict[str, Any] = {"d": probe.d, "L": probe.L, "N": probe.N, "shots": shots}
    record |= {"runs": combined.runs, "queries": shots * probe.queries, "confidence": confidence}
    record["depolarizing"] = None if refusal else combined._bars.strength
    record["radius"] = None if refusal else float(combined.radius(confidence))
    record["bias"] = None if refusal else float(combined._bars.bias())
    record["fits"] = None if refusal else not combined._bars.misfits()
    record["misfits"] = list(combined._bars.misfits())
    record |= values_of(combined, observables, good, confidence)
    state = np.asarray(combined.state)
    if out is not None:
        with atomic_write(out) as file:
            np.save(file, state)
        click.echo(f"jaxqse: wrote {out}", err=True)
    if refusal:
        click.echo(
            "jaxqse: warning: noise that is not depolarizing biases the state by an amount that "
            "depends on U, so there is no radius",
            err=True,
        )
    elif not record["fits"]:
        click.echo(f"jaxqse: warning: {MISFIT}: {'; '.join(record['misfits'])}", err=True)
    if as_json:
        print_json(record | {"state": np.stack([state.real, state.imag], axis=-1)})
    else:
        _print_report(record, state)


def _print_report(record: dict[str, Any], state: Any) -> None:
    rows = [
        ("dimension", f"{record['d']:,}"),
        ("conclusive runs", f"{record['runs']:,} of {record['shots']:,}"),
        ("queries in all", f"{record['queries']:,}"),
    ]
    if record["depolarizing"]:
        rows.append(("noise", f"depolarizing of strength {record['depolarizing']:.4g}"))
    if record["radius"] is not None:
        rows.append(("confidence", f"{record['confidence']}"))
        rows.append(("radius in trace distance", f"{record['radius']:.4g}"))
    if record["bias"]:
        rows.append(("of which allowed for bias", f"{record['bias']:.4g}"))
    print_table(rows + value_rows(record))
    click.echo()
    print_state(state)
