"""What `jaxqse learn` prints: the estimate so far, and what to do next."""

from pathlib import Path
from typing import Any

import click
import numpy as np

from jaxqse._core._atomic import atomic_write
from jaxqse.cli._learn_experiment import true_gate
from jaxqse.cli._printing import print_json, print_table
from jaxqse.cli._values import print_state, value_rows, values_of
from jaxqse.inference._alarm import MISFIT
from jaxqse.inference._calibration import check_confidence
from jaxqse.inputs._operators import as_observable, as_projector
from jaxqse.plots._figures import save_figure
from jaxqse.plots._rounds_figure import plot_rounds, progress_of, two_panels
from jaxqse.sequential.files._folder import NOTES, TABLE, Due
from jaxqse.sequential.learner._estimate import SequentialEstimate
from jaxqse.sequential.learner._learner import Learner


def check_questions(
    d: int, confidence: float, observables: tuple[str, ...], good: str | None
) -> None:
    """Refuse, before any round is taken in, what the report could not answer."""
    check_confidence(confidence)
    for text in observables:
        as_observable("--observable", text, d)
    if good is not None:
        as_projector("--good", good, d)


def report(
    learner: Learner,
    due: Due | None,
    confidence: float,
    observables: tuple[str, ...],
    good: str | None,
    state: Path | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Print the report, and write the state and the figure if there is an estimate."""
    schedule, notes = learner.schedule, learner._notes[NOTES]
    record: dict[str, Any] = {
        "estimates": notes["estimates"],
        "simulated": notes["simulate"],
        "d": schedule.d,
        "done": learner.done,
        "rounds": learner.rounds,
        "powers": schedule.powers,
        "planned_queries": schedule.queries,
        "confidence": confidence,
        "predicted_radius": schedule.radius(confidence),
        "next": due and _next(due),
        "estimate": None,
    }
    if learner.rounds:
        estimate = learner.estimate()
        record["estimate"] = _numbers(estimate, confidence) | values_of(
            estimate, observables, good, confidence
        )
        if (U := true_gate(learner)) is not None:
            found, truth = np.asarray(estimate.state), U[:, notes["column"]]
            record["estimate"]["error"] = np.linalg.norm(found - np.vdot(truth, found) * truth)
        if as_json:
            rounds = progress_of(estimate, confidence)
            record["estimate"]["history"] = [each._asdict() for each in rounds]
        _write(estimate, confidence, state, plot)
        if misfits := record["estimate"]["misfits"]:
            click.echo(f"jaxqse: warning: {MISFIT}: {'; '.join(misfits)}", err=True)
    elif state or plot:
        click.echo(f"jaxqse: there are no counts yet, so {state or plot} must wait", err=True)
    if due and due.unread:
        click.echo(f"jaxqse: warning: {due.unread[0]} is not read, as it is not .json", err=True)
    if as_json:
        print_json(record)
        return
    print_table(_rows(record))
    click.echo()
    if due:
        click.echo(_instructions(due, learner.rounds + 1, notes["opaque"]))
    else:
        print_state(record["estimate"]["state"] @ [1, 1j])


def _next(due: Due) -> dict[str, Any]:
    circuits = [
        {"file": str(due.folder / f"{s.name}.qasm"), "register": s.name, "shots": s.shots}
        for s in due.settings
    ]
    return {"folder": str(due.folder), "circuits": circuits, "missing": due.missing}


def _numbers(estimate: SequentialEstimate, confidence: float) -> dict[str, Any]:
    def pairs(array: Any) -> np.ndarray:
        return np.stack([np.real(array), np.imag(array)], axis=-1)

    return {
        "queries": estimate.queries,
        "radius": float(estimate.radius(confidence)),
        "bias": float(estimate.bias),
        "decay": estimate.decay,
        "fits": bool(estimate.fits),
        "misfits": list(estimate._bars.misfits()),
        "state": pairs(estimate.state),
        "unitary": pairs(estimate.unitary),
    }


def _write(
    estimate: SequentialEstimate, confidence: float, state: Path | None, plot: Path | None
) -> None:
    if state is not None:
        with atomic_write(state) as file:
            np.save(file, np.asarray(estimate.state))
    if plot is not None:
        from matplotlib.figure import Figure

        figure = Figure(layout="constrained")
        plot_rounds(estimate, two_panels(figure), confidence=confidence)
        save_figure(figure, plot)
    for path in filter(None, [state, plot]):
        click.echo(f"jaxqse: wrote {path}", err=True)


def _rows(record: dict[str, Any]) -> list[tuple[str, str]]:
    powers, estimate = record["powers"], record["estimate"]
    spent = estimate["queries"] if estimate else 0
    rows = [
        ("estimates", record["estimates"] + ", on a simulated device" * record["simulated"]),
        ("rounds done", f"{record['rounds']} of {len(powers)}, with powers up to {max(powers):,}"),
        ("queries", f"{spent:,}" + f" of {record['planned_queries']:,}" * (not record["done"])),
        ("confidence", f"{record['confidence']}"),
    ]
    if estimate:
        rows.append(("radius in trace distance", f"{estimate['radius']:.4g}"))
        if estimate["bias"]:
            rows.append(("of which allowed for bias", f"{estimate['bias']:.4g}"))
        if "error" in estimate:
            rows.append(("true error", f"{estimate['error']:.4g}"))
        rows.append(("fitted error of a step", f"{estimate['decay']:.2g}"))
        rows.append(("the model fits", "yes" if estimate["fits"] else "no"))
        rows += value_rows(estimate)
    if not record["done"]:
        rows.append(("radius predicted at the end", f"{record['predicted_radius']:.4g}"))
    return rows


def _instructions(due: Due, number: int, opaque: bool) -> str:
    count, name = len(due.settings), due.missing[0]
    zeros = "0" * (len(due.settings[0].between).bit_length() - 1)
    lines = [f"Round {number} has {count} circuits, in {due.folder}."]
    if len(due.missing) < count:
        lines.append(f"{len(due.missing)} of them have no counts yet, such as {name}.qasm.")
    if opaque:
        lines.append("In each, replace the line 'opaque query …' by your definition of that gate.")
    return "\n".join(
        [
            *lines,
            f"Run each with the shots that {TABLE} there gives. Save the counts in that folder:",
            f'  as {name}.json and so on, each like {{"{zeros}": 7, …}}, with qubit 0 rightmost;',
            f'  or in one file, like {{"{name}": {{…}}, …}}.',
            "Then run this command again.",
        ]
    )
