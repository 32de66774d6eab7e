"""What `jaxqse learn` prints: the cost beforehand, the estimate so far, and what to do next."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np

from jaxqse._core._arithmetic import infidelity_of
from jaxqse._core._errors import InputError
from jaxqse.cli._answers import (
    answers,
    print_state,
    radius_rows,
    value_record,
    value_rows,
    warn_of_misfits,
)
from jaxqse.cli._learning import check_questions, gate_matrix, true_gate
from jaxqse.cli._options import gate_in
from jaxqse.cli._outputs import write_figure, write_state
from jaxqse.cli._printing import Report, Rows, print_json, print_table, remark
from jaxqse.estimates._error_bars import check_confidence
from jaxqse.inputs._register import listed
from jaxqse.plots._rounds_figure import plot_rounds, progress_of, two_panels
from jaxqse.sequential._choice import reported_radius
from jaxqse.sequential._estimate import SequentialEstimate
from jaxqse.sequential._schedule import Schedule
from jaxqse.sequential.device._cost import cost_of
from jaxqse.sequential.device._driver import (
    Driver,
)
from jaxqse.sequential.device._folder import TABLE, Due, Folder, circuit_path

_KNOWN_DEPTHS = {2: 5, 4: 23, 8: 125}  # of a known gate, by d; on three qubits it varies a little


class Questions(NamedTuple):
    """What the report is asked."""

    confidence: float
    observables: tuple[str, ...]
    good: str | None
    ideal: np.ndarray | None


def checked_questions(
    schedule: Schedule,
    confidence: float,
    observables: tuple[str, ...],
    good: str | None,
    ideal: str | None,
) -> Questions:
    """Refuse, before any round is taken in, what the report could not answer."""
    check_confidence(confidence)
    check_questions(schedule.d, observables, good)
    if (gate := gate_in(ideal)) and gate.d != schedule.d:
        raise InputError(f"--ideal has dimension {gate.d}, and U has {schedule.d}")
    if gate and schedule._allocation.design.copies:
        raise InputError("--ideal needs all of U, and so few queries measure only its one column")
    return Questions(confidence, observables, good, gate_matrix(gate) if gate else None)


def report_cost(driver: Driver, as_json: bool) -> None:
    """Print what the unfinished rounds will take. A use of U counts as one layer of gates."""
    cost = cost_of(driver, 1 + _KNOWN_DEPTHS[driver.learner.schedule.d], len)
    record = cost._asdict() | {"powers": driver.learner.powers}
    del record["schedule"], record["jobs"]
    if as_json:
        print_json(record)
        return
    alone = "{:,}, of which {:,} are of known gates alone".format
    print_table(
        [
            ("rounds", f"{cost.rounds}, with powers up to {max(cost.schedule.powers):,}"),
            ("queries", f"{cost.queries:,}"),
            ("circuits", alone(cost.circuits, cost.calibration_circuits)),
            ("shots", alone(cost.shots, cost.calibration_shots)),
            ("greatest depth", f"about {cost.depth:,}, if U is one gate"),
            (
                f"95 % {_bar(bool(cost.schedule._wanted.quantities))} predicted",
                f"{cost.radius:.4g}",
            ),
        ]
    )


def report(
    driver: Driver,
    folder: Folder | None,
    questions: Questions,
    state: Path | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Print the report, and write the state and the figure if there is an estimate."""
    (confidence, observables, good, ideal), learner, notes = questions, driver.learner, driver.notes
    schedule, due = learner.schedule, folder.due if folder else None
    record: Report = {
        "estimates": notes["estimates"],
        "simulated": notes["simulate"],
        "d": schedule.d,
        "done": learner.done,
        "rounds": learner.rounds,
        "powers": learner.powers,
        "values_only": bool(schedule._wanted.quantities),
        "planned_queries": schedule.queries,
        "confidence": confidence,
        "predicted_radius": reported_radius(schedule, confidence),
        "next": due and _next(due),
        "estimate": None,
    }
    if learner.rounds:
        estimate = learner.estimate()
        found = record["estimate"] = answers(estimate, confidence, observables, good)
        _add_own_values(found, estimate, notes.get("observables", ()), confidence)
        found |= {"queries": estimate.queries, "decay": estimate.decay, "unitary": estimate.unitary}
        found |= {"decay_interval": estimate.decay_interval(confidence), "leaked": estimate.leaked}
        found["calibration"] = estimate.calibration and estimate.calibration._asdict()
        found["error_angles"] = {
            axis: {"value": x.value, "error": x.error, "interval": x.interval(confidence)}
            for axis, x in ({} if ideal is None else estimate.error_angles(ideal)).items()
        }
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


def _bar(values_only: bool) -> str:
    return "half-interval" if values_only else "radius"


def _add_own_values(
    found: Report, estimate: SequentialEstimate, names: Sequence[str], confidence: float
) -> None:
    """Those that the experiment is for, whether or not they were asked for this time."""
    for k, quantity in enumerate(estimate._history.schedule._wanted.quantities):
        if not quantity.is_amplitude:
            name = names[k] if names else f"observable {k}"
            value = estimate.expectation(quantity.matrix)
            found["expectations"][name] = value_record(value, confidence)
        elif found["amplitude"] is None:
            found["amplitude"] = value_record(estimate.amplitude(quantity.matrix), confidence)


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
        decay = estimate["decay"], *estimate["decay_interval"]
        yield "fitted error of a step", "{:.2g}, from {:.2g} to {:.2g}".format(*decay)
        if estimate["leaked"]:
            yield "shots that leaked", f"{100 * estimate['leaked']:.2g} %"
        if known := estimate["calibration"]:
            yield "known gates alone", "{circuits:,} circuits, {shots:,} shots".format_map(known)
            for name in ("over_rotations", "phase_errors"):
                yield f"their {name.replace('_', ' ')}", ", ".join(f"{x:.2g}" for x in known[name])
        yield "the model fits", "yes" if estimate["fits"] else "no"
        yield from value_rows(estimate)
        shown = "{value:.4g} ± {error:.2g}, from {interval[0]:.4g} to {interval[1]:.4g}".format_map
        for axis, angle in estimate["error_angles"].items():
            yield f"error about {axis}, in radians", shown(angle)
    if not record["done"]:
        yield (
            f"{_bar(record['values_only'])} predicted at the end",
            f"{record['predicted_radius']:.4g}",
        )


def _print_instructions(due: Due, number: int, notes: Report) -> None:
    count, name = len(due.settings), due.missing[0]
    zeros = "0" * (len(due.settings[0].between).bit_length() - 1)
    click.echo(f"\nRound {number} has {count} circuits, in {due.folder}.")
    if len(due.missing) < count:
        click.echo(f"{len(due.missing)} of them have no counts yet, such as {name}.qasm.")
    if "qubits" in notes:
        click.echo(f"Keep U on the qubits {notes['qubits']} of {notes['backend']}, as before.")
    if notes["definition"].startswith("opaque"):
        click.echo("Wherever there is a line 'opaque query …', put your definition of that gate.")
    click.echo(
        f"Run each with the shots that {TABLE} there gives. Save the counts in that folder:\n"
        f'  as {name}.json and so on, each like {{"{zeros}": 7, …}}, with qubit 0 rightmost;\n'
        f'  or in one file, like {{"{name}": {{…}}, …}}.\n'
        "Then run this command again."
    )
