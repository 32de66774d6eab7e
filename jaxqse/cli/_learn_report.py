"""What `jaxqse learn` prints: the estimate so far, and what to do next."""

from pathlib import Path

import click

from jaxqse._core._arithmetic import infidelity_of
from jaxqse.cli._answers import (
    answers,
    print_state,
    radius_rows,
    value_rows,
    warn_of_misfits,
)
from jaxqse.cli._learn_experiment import true_gate
from jaxqse.cli._outputs import write_figure, write_state
from jaxqse.cli._printing import Report, Rows, print_json, print_table, remark
from jaxqse.estimates._error_bars import check_confidence
from jaxqse.inputs._operators import as_observable, as_projector
from jaxqse.inputs._register import listed
from jaxqse.plots._rounds_figure import plot_rounds, progress_of, two_panels
from jaxqse.sequential.files._folder import Due, Folder
from jaxqse.sequential.files._writing import TABLE, circuit_path
from jaxqse.sequential.learner._driver import Driver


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
    driver: Driver,
    folder: Folder | None,
    confidence: float,
    observables: tuple[str, ...],
    good: str | None,
    state: Path | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Print the report, and write the state and the figure if there is an estimate."""
    learner, notes = driver.learner, driver.notes
    schedule, due = learner.schedule, folder.due if folder else None
    record: Report = {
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
        found = record["estimate"] = answers(estimate, confidence, observables, good)
        found |= {"queries": estimate.queries, "decay": estimate.decay, "unitary": estimate.unitary}
        if (U := true_gate(driver)) is not None:
            found["error"] = infidelity_of(found["state"], U[:, notes["column"]]) ** 0.5
        if as_json:
            found["history"] = [each._asdict() for each in progress_of(estimate, confidence)]
        if state is not None:
            write_state(found["state"], state)
        if plot is not None:
            from matplotlib.figure import Figure

            figure = Figure(layout="constrained")
            plot_rounds(estimate, two_panels(figure), confidence=confidence)
            write_figure(figure, plot)
        for path in filter(None, [state, plot]):
            remark(f"wrote {path}")
        warn_of_misfits(found)
    elif state or plot:
        remark(f"there are no counts yet, so {state or plot} must wait")
    if folder and folder.unread:
        remark(
            f"warning: passed over {listed(folder.unread)}: counts must be in a .json or .csv "
            "file, with their circuit's name in it or in its name"
        )
    if as_json:
        print_json(record)
        return
    print_table(_rows(record))
    if due:
        _print_instructions(due, learner.rounds + 1, notes)
    else:
        print_state(record["estimate"]["state"])


def _next(due: Due) -> Report:
    circuits = [
        {"file": str(circuit_path(due.folder, s)), "register": s.name, "shots": s.shots}
        for s in due.settings
    ]
    return {"folder": str(due.folder), "circuits": circuits, "missing": due.missing}


def _rows(record: Report) -> Rows:
    powers, estimate = record["powers"], record["estimate"]
    spent = estimate["queries"] if estimate else 0
    yield "estimates", record["estimates"] + ", on a simulated device" * record["simulated"]
    yield "rounds done", f"{record['rounds']} of {len(powers)}, with powers up to {max(powers):,}"
    yield "queries", f"{spent:,}" + f" of {record['planned_queries']:,}" * (not record["done"])
    yield "confidence", f"{record['confidence']}"
    if estimate:
        yield from radius_rows(estimate)
        if "error" in estimate:
            yield "true error", f"{estimate['error']:.4g}"
        yield "fitted error of a step", f"{estimate['decay']:.2g}"
        yield "the model fits", "yes" if estimate["fits"] else "no"
        yield from value_rows(estimate)
    if not record["done"]:
        yield "radius predicted at the end", f"{record['predicted_radius']:.4g}"


def _print_instructions(due: Due, number: int, notes: Report) -> None:
    count, name = len(due.settings), due.missing[0]
    zeros = "0" * (len(due.settings[0].between).bit_length() - 1)
    click.echo(f"\nRound {number} has {count} circuits, in {due.folder}.")
    if len(due.missing) < count:
        click.echo(f"{len(due.missing)} of them have no counts yet, such as {name}.qasm.")
    if "qubits" in notes:
        click.echo(f"Keep U on the qubits {notes['qubits']} of {notes['backend']}, as before.")
    if notes["definition"].startswith("opaque"):
        click.echo("In each, replace the line 'opaque query …' by your definition of that gate.")
    click.echo(
        f"Run each with the shots that {TABLE} there gives. Save the counts in that folder:\n"
        f'  as {name}.json and so on, each like {{"{zeros}": 7, …}}, with qubit 0 rightmost;\n'
        f'  or in one file, like {{"{name}": {{…}}, …}}.\n'
        "Then run this command again."
    )
