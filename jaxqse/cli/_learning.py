"""The experiment of `jaxqse learn`: a new one, or its folder's if the options agree.

It is apart from the options so that `--help` need not import it.
"""

import warnings
from typing import Any

import click
import numpy as np

from jaxqse._core._errors import InputError, LimitError
from jaxqse.channels._channel import parse_channel
from jaxqse.cli._options import gate_in, gate_without_file
from jaxqse.hardware import require_qiskit
from jaxqse.inputs._arrays import chosen_column
from jaxqse.inputs._load import Source
from jaxqse.inputs._operators import as_observable, as_projector
from jaxqse.sequential._choice import chosen_schedule
from jaxqse.sequential._history import digest
from jaxqse.sequential._learner import Learner
from jaxqse.sequential._schedule import QUBIT_DIMENSIONS, as_wanted
from jaxqse.sequential.device._driver import (
    Carrier,
    Driver,
    gate_facts,
    matrix_of,
    simulated_counts,
)
from jaxqse.sequential.value._endings import NO_VALUES, Wanted

_OF_SCHEDULE = ("queries", "epsilon", "noise", "balanced", "max_power", "max_rounds")
_FIXED = (*_OF_SCHEDULE, "simulate", "seed", "column", "dim")  # by the first run
_SHALLOW = 20  # a device that is worth measuring can take this many steps

Values = tuple[tuple[str, ...], str | None]  # the texts of --observable, and that of --good


def open_experiment(
    driver: Driver, options: dict[str, Any], given: set[str], values: Values | None
) -> None:
    """Begin it; or else hold it to the options that are `given`, which are not defaults.

    `values` are the observables and the good states, if the experiment is for those alone.
    """
    if options["opaque"] and (options["file"] or options["simulate"]):
        raise click.UsageError("--opaque leaves U undefined, so give neither FILE nor --simulate")
    if options["noise"] is not None:
        options = options | {"noise": "{}:{!r}".format(*parse_channel(options["noise"], "--noise"))}
    source = gate_in(options["file"], options["name"], options["dim"])
    guess = gate_in(options["guess"])
    for gate in filter(None, [source, guess]):
        _check_dimension(gate.label, gate.d)
    if driver.is_new:
        _begin(driver, options, source, guess, values)
    else:
        _resume(driver, options, given, source, guess)
        if values and any(values):
            driver.require_values(_wanted(values, driver.learner.schedule.d))
        elif values and not driver.learner.schedule._wanted.quantities:
            raise click.UsageError("--values-only must be given when the experiment begins")
    driver.calibrates = not driver.notes["simulate"]  # whose known gates are exact


def true_gate(driver: Driver) -> np.ndarray | None:
    """The U of a simulated experiment."""
    return matrix_of(driver.notes["U"]) if driver.notes["simulate"] else None


def device_of(driver: Driver) -> Carrier | None:
    """That of a simulated experiment. Each round has its own seed, so a resumed run agrees."""
    if (U := true_gate(driver)) is None:
        return None
    learner, seed = driver.learner, int(driver.notes["seed"])
    return lambda settings: simulated_counts(
        settings, U, learner.schedule.noise, np.random.default_rng([seed, learner.rounds])
    )


def _begin(
    driver: Driver,
    options: dict[str, Any],
    source: Source | None,
    guess: Source | None,
    values: Values | None,
) -> None:
    if values and not any(values):
        raise click.UsageError("--values-only needs the values; give --observable or --good")
    if (options["queries"] is None) == (options["epsilon"] is None):
        raise click.UsageError(
            "this starts an experiment, so give --queries, such as 20000, or else --epsilon"
        )
    if source is None:
        _check_dimension("U", d := 2 if options["dim"] is None else options["dim"])
        source = gate_without_file(d, options["opaque"], options["seed"])
    column = chosen_column(source.label, source.content, options["column"]) or 0
    wanted = _wanted(values, source.d) if values else NO_VALUES
    schedule = chosen_schedule(source.d, **{x: options[x] for x in _OF_SCHEDULE}, wanted=wanted)
    content = None if options["opaque"] else source.content
    driver.require(
        {name: options[name] for name in _FIXED}
        | gate_facts(content)
        | {"column": column, "dim": source.d, "guess": guess and digest(gate_matrix(guess))}
    )
    driver.begin(Learner(schedule, guess and gate_matrix(guess), column))
    driver.notes["estimates"] = source.describe(column)
    if values:
        driver.notes["observables"] = list(values[0])
    if driver.path is not None:
        require_qiskit("writing circuits")
        from jaxqse.hardware._qasm import gate_definition

        driver.notes["definition"] = gate_definition(content, source.d.bit_length() - 1)
    unlimited = not (options["simulate"] or options["noise"] or options["max_power"])
    if unlimited and max(schedule.powers) > _SHALLOW:
        warnings.warn(
            f"warning: this schedule assumes perfect gates, and uses U up to "
            f"{max(schedule.powers):,} times in a circuit; for a real device, start in another "
            "folder with its --noise, or a --max-power",
            stacklevel=2,
        )


def _wanted(values: Values, d: int) -> Wanted:
    observables, good = values
    check_questions(d, observables, good)
    return as_wanted(list(observables) or None, good, d)


def _resume(
    driver: Driver,
    options: dict[str, Any],
    given: set[str],
    source: Source | None,
    guess: Source | None,
) -> None:
    facts = {name: options[name] for name in _FIXED if name in given}
    if facts.get("column", 0) < 0:
        facts["column"] += driver.notes["dim"]
    if guess is not None:
        facts["guess"] = digest(gate_matrix(guess))
    if "definition" not in driver.notes and (source or not driver.learner.done):
        raise InputError(
            f"{driver.path} was saved by sequential.run of jaxqse 0.3, which did not record U; "
            "call run with it first"
        )
    if source is not None:
        facts |= gate_facts(source.content)
    elif options["opaque"] and not driver.notes.get("definition", "").startswith("opaque"):
        facts |= gate_facts(None)
    driver.require(facts)


def _check_dimension(what: str, d: int) -> None:
    if d not in QUBIT_DIMENSIONS:
        raise LimitError(
            f"{what} has dimension {d:,}, and learn takes gates on one to three qubits (d = 2, 4 "
            "or 8); for any other, use qse.sequential.Learner"
        )


def gate_matrix(source: Source) -> np.ndarray:
    """Its unitary, with the last column left last."""
    return np.asarray(source.unitary(-1), complex)


def check_questions(d: int, observables: tuple[str, ...], good: str | None) -> None:
    """Refuse them by their options' names."""
    for text in observables:
        as_observable("--observable", text, d)
    if good is not None:
        as_projector("--good", good, d)
