"""Which experiment `jaxqse learn` means: a new one, or its folder's if the options agree."""

import warnings
from typing import Any

import click
import numpy as np
from scipy.stats import unitary_group

from jaxqse._core._errors import InputError, LimitError
from jaxqse.channels._channel import parse_channel
from jaxqse.cli._sources import gate_in, opaque_gate
from jaxqse.hardware import require_qiskit
from jaxqse.inputs._load import Source
from jaxqse.inputs.arrays._columns import chosen_column
from jaxqse.sequential.files._simulated import simulated_counts
from jaxqse.sequential.learner._driver import Carrier, Driver, gate_facts, matrix_of
from jaxqse.sequential.learner._learner import Learner
from jaxqse.sequential.learner._settings import digest
from jaxqse.sequential.schedule._schedule import QUBIT_DIMENSIONS, Schedule

_OF_SCHEDULE = ("queries", "noise", "balanced", "max_power", "max_rounds")
_FIXED = (*_OF_SCHEDULE, "simulate", "seed", "column", "dim")  # by the first run
_SHALLOW = 20  # a device that is worth measuring can take this many steps


def open_experiment(driver: Driver, options: dict[str, Any], given: set[str]) -> None:
    """Begin it; or else hold it to the options that are `given`, which are not defaults."""
    if options["opaque"] and (options["file"] or options["simulate"]):
        raise click.UsageError("--opaque leaves U undefined, so give neither FILE nor --simulate")
    if options["noise"] is not None:
        options = options | {"noise": "{}:{!r}".format(*parse_channel(options["noise"], "--noise"))}
    source = gate_in(options["file"], options["name"], options["dim"])
    guess = gate_in(options["guess"])
    for gate in filter(None, [source, guess]):
        _check_dimension(gate.label, gate.d)
    if driver.is_new:
        _begin(driver, options, source, guess)
    else:
        _resume(driver, options, given, source, guess)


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
    driver: Driver, options: dict[str, Any], source: Source | None, guess: Source | None
) -> None:
    if options["queries"] is None:
        raise click.UsageError("this starts an experiment, so give --queries, such as 20000")
    if source is None:
        _check_dimension("U", d := 2 if options["dim"] is None else options["dim"])
        seed = options["seed"]
        example = Source(f"the example of seed {seed}", unitary_group.rvs(d, random_state=seed))
        source = opaque_gate(d) if options["opaque"] else example
    column = chosen_column(source.label, source.content, options["column"]) or 0
    schedule = Schedule(source.d, *(options[name] for name in _OF_SCHEDULE))
    content = None if options["opaque"] else source.content
    driver.require(
        {name: options[name] for name in _FIXED}
        | gate_facts(content)
        | {"column": column, "dim": source.d, "guess": guess and digest(_matrix(guess))}
    )
    driver.begin(Learner(schedule, guess and _matrix(guess), column))
    driver.notes["estimates"] = source.describe(column)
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
        facts["guess"] = digest(_matrix(guess))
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


def _matrix(source: Source) -> np.ndarray:
    return np.asarray(source.unitary(-1), complex)  # with its last column left last
