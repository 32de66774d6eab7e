"""Which experiment `jaxqse learn` means: a new one, or its folder's if the options agree."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click
import numpy as np
from scipy.stats import unitary_group

from jaxqse._core._errors import InputError, LimitError
from jaxqse.channels._channel import parse_channel
from jaxqse.circuits._gate_limits import require_qiskit
from jaxqse.cli._sources import gate_in, opaque_gate
from jaxqse.inputs._circuit import Circuit, Gate
from jaxqse.inputs._load import Source
from jaxqse.inputs.arrays._columns import chosen_column
from jaxqse.sequential.files._folder import NOTES, CountSource, resumed
from jaxqse.sequential.files._simulated import simulated_counts
from jaxqse.sequential.learner._learner import Learner
from jaxqse.sequential.schedule._schedule import QUBIT_DIMENSIONS, Schedule

_KEPT = (
    "queries", "noise", "balanced", "max_power", "max_rounds", "simulate", "seed", "opaque",
    "column", "dim",
)  # fmt: skip
_SAME = 1e-9  # in an entry of a matrix; another machine rounds a circuit's product differently
_SHALLOW = 20  # a device that is worth measuring can take this many steps


def opened(folder: Path | None, options: dict[str, Any], given: set[str]) -> tuple[Learner, bool]:
    """The learner, and whether it is new. `given` names the options that are not defaults."""
    if options["opaque"] and (options["file"] or options["simulate"]):
        raise click.UsageError("--opaque leaves U undefined, so give neither FILE nor --simulate")
    if options["noise"] is not None:
        options = options | {"noise": "{}:{!r}".format(*parse_channel(options["noise"], "--noise"))}
    source = gate_in(options["file"], options["name"], options["dim"])
    guess = gate_in(options["guess"])
    for gate in filter(None, [source, guess]):
        _check_dimension(gate.label, gate.d)
    if folder is not None and (learner := resumed(folder)):
        _check_same(folder, learner._notes[NOTES], options, given, source, guess)
        return learner, False
    return _new(options, source, guess, written=folder is not None), True


def true_gate(learner: Learner) -> np.ndarray | None:
    """The U of a simulated experiment."""
    notes = learner._notes[NOTES]
    return np.array(notes["U"], float).view(complex) if notes["simulate"] else None


def device_of(learner: Learner) -> CountSource | None:
    """That of a simulated experiment. Each round has its own seed, so a resumed run agrees."""
    if (U := true_gate(learner)) is None:
        return None
    seed, noise = int(learner._notes[NOTES]["seed"]), learner.schedule.noise
    return lambda k, settings: simulated_counts(
        settings, U, noise, np.random.default_rng([seed, k])
    )


def _check_dimension(what: str, d: int) -> None:
    if d not in QUBIT_DIMENSIONS:
        raise LimitError(
            f"{what} has dimension {d:,}, and learn takes gates on one to three qubits (d = 2, 4 "
            "or 8); for any other, use qse.sequential.Learner"
        )


def _new(
    options: dict[str, Any], source: Source | None, guess: Source | None, written: bool
) -> Learner:
    if options["queries"] is None:
        raise click.UsageError("this starts an experiment, so give --queries, such as 20000")
    if source is None:
        _check_dimension("U", d := 2 if options["dim"] is None else options["dim"])
        seed = options["seed"]
        example = Source(f"the example of seed {seed}", unitary_group.rvs(d, random_state=seed))
        source = opaque_gate(d) if options["opaque"] else example
    column = chosen_column(source.label, source.content, options["column"]) or 0
    limits = (options[name] for name in ("queries", "noise", "balanced", "max_power", "max_rounds"))
    schedule = Schedule(source.d, *limits)
    learner = Learner(schedule, guess and _matrix(guess), column)
    learner._notes[NOTES] = {name: options[name] for name in _KEPT} | {
        "column": column,
        "dim": source.d,
        "estimates": source.describe(column),
        "U": None if options["opaque"] else _matrix(source).view(float).tolist(),
        "guess": guess and _matrix(guess).view(float).tolist(),
        "definition": _definition(source, options["opaque"]) if written else None,
        "steps": _steps(source),
    }
    unlimited = not (options["simulate"] or options["noise"] or options["max_power"])
    if unlimited and max(schedule.powers) > _SHALLOW:
        warnings.warn(
            f"warning: this schedule assumes perfect gates, and uses U up to "
            f"{max(schedule.powers):,} times in a circuit; for a real device, start in another "
            "folder with its --noise, or a --max-power",
            stacklevel=2,
        )
    return learner


def _definition(source: Source, opaque: bool) -> str:
    require_qiskit("writing circuits")
    from jaxqse.sequential.files._writing import gate_definition

    return gate_definition(None if opaque else source.content, source.d.bit_length() - 1)


def _matrix(source: Source) -> np.ndarray:
    return np.ascontiguousarray(source.unitary(-1), complex)  # with its last column left last


def _steps(source: Source) -> list[str]:
    """To a device, two circuits with one matrix are different gates."""
    steps = source.content.steps if isinstance(source.content, Circuit) else []
    return [f"{step.label} {step.axes}" for step in steps if isinstance(step, Gate)]


def _check_same(
    folder: Path,
    notes: Mapping[str, Any],
    options: dict[str, Any],
    given: set[str],
    source: Source | None,
    guess: Source | None,
) -> None:
    """Refuse any option that was given and is not the one that the experiment began with."""

    def differs(gate: Source, stored: Any) -> bool:
        now = _matrix(gate).view(float)
        return np.shape(stored) != now.shape or np.abs(now - stored).max() > _SAME

    changes = []
    if source and (differs(source, notes["U"]) or _steps(source) != notes["steps"]):
        changes.append(f"another gate than {source.label} now holds")
    if guess and differs(guess, notes["guess"]):
        changes.append("another --guess" if notes["guess"] else "no --guess")
    if options["column"] is not None and options["column"] < 0:
        options = options | {"column": options["column"] + notes["dim"]}
    for name in _KEPT:
        if name in given and options[name] != (old := notes[name]):
            flag = "--" + name.replace("_", "-")
            changes.append(f"no {flag}" if old is None or old is False else f"{flag} {old}")
    if changes:
        raise InputError(
            f"the experiment in {folder} began with {' and '.join(changes)}; to go on with it give "
            f"only --out {folder}, and for a new one choose another folder"
        )
