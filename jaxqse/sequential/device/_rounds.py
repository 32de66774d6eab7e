"""A whole run on a device: set it up or resume it, and take it through its rounds."""

import os
from dataclasses import replace
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import Instruction
from qiskit.circuit.library import get_standard_gate_name_mapping

from jaxqse._core._errors import InputError, LimitError
from jaxqse._core._progress import progress
from jaxqse.circuits._query import LABEL, Query, as_query
from jaxqse.inputs._arrays import as_array
from jaxqse.sequential.device._circuits import round_circuits
from jaxqse.sequential.device._compiler import Compiler
from jaxqse.sequential.device._device import Device
from jaxqse.sequential.device._jobs import MOST_INSTRUCTIONS, round_counts
from jaxqse.sequential.device._qubits import chosen_qubits
from jaxqse.sequential.device._resume import KEY, array_digest, gate_digest, resumed
from jaxqse.sequential.device._step import suited_schedule, typical_step
from jaxqse.sequential.learner._learner import Learner
from jaxqse.sequential.schedule._schedule import QUBIT_DIMENSIONS, Schedule

Path = str | os.PathLike[str]


def finished_learner(
    U: Any,
    backend: Any,
    schedule: Schedule | None,
    limits: dict[str, Any],
    qubits: Any,
    guess: Any,
    column: int | None,
    save: Path | None,
) -> Learner:
    """`run`, with a schedule or else the `limits` on queries, power and rounds that make one."""
    device = Device(backend)
    query = _as_query(U, column, device)
    count = query.instruction.num_qubits
    facts = {
        "U": gate_digest(query.instruction),
        "backend": device.name,
        "column": query.column,
        "guess": None if guess is None else array_digest(as_array("guess", guess)),
        **({"queries": None} if schedule else limits),
    }
    if qubits is not None:
        facts["qubits"] = qubits = list(chosen_qubits(device.target, count, qubits))
    # A resumed run keeps its qubits and its schedule, though the error rates may have changed.
    if learner := resumed(save, facts) if save is not None and os.path.exists(save) else None:
        if schedule not in (None, learner.schedule):
            raise InputError(f"{save} holds a run with another schedule, {learner.schedule}")
        if learner.done:
            return learner
        qubits, schedule = learner._notes[KEY]["qubits"], learner.schedule

    compiler = Compiler(device, chosen_qubits(device.target, count, qubits))
    compiled = compiler.query(query.instruction)
    step = typical_step(compiler, compiled)
    schedule = schedule or suited_schedule(compiler, step, **limits)
    _check_runnable(schedule, step)
    if learner is None:
        learner = Learner(schedule, guess, query.column)
        notes = {KEY: facts | {"qubits": list(compiler.qubits)}}
        learner._history = replace(learner._history, register=query.register, notes=notes)
    _run_rounds(learner, compiler, compiled, save)
    return learner


def _run_rounds(
    learner: Learner, compiler: Compiler, query: QuantumCircuit, save: Path | None
) -> None:
    total = len(learner.schedule.powers)
    advice = "With save=, a run can resume." if save is None else "The same call resumes."
    if save is not None:
        learner.save(save)  # a path that cannot be written shows before any job is paid for
    with progress("learning U", total) as advance:
        advance(learner.rounds)
        while not learner.done:
            settings, number = learner.ask(), learner.rounds
            advance(0, f"round {number + 1} of {total}, on qubits {list(compiler.qubits)}")
            circuits = round_circuits(settings, query, compiler.known, compiler.qubits)
            try:
                learner.tell(round_counts(compiler.device, settings, circuits, number))
            except BaseException as error:
                error.add_note(f"This was round {number + 1} of {total}. {advice}")
                raise
            if save is not None:
                learner.save(save)
            advance()


def _as_query(U: Any, column: int | None, device: Device) -> Query:
    """A bare standard gate keeps the errors of its name, unless the model has some for "U"."""
    if isinstance(U, Instruction) and not U.label and U.name in get_standard_gate_name_mapping():
        U = U.to_mutable()
        U.label = LABEL if device.has_errors_on(LABEL) else U.name
    if isinstance(U, QuantumCircuit | Instruction) and (
        U.parameters if isinstance(U, QuantumCircuit) else U.is_parameterized()
    ):
        raise InputError("U has parameters with no value; assign them first")
    return as_query(U, column, _check_dimension)


def _check_dimension(d: int) -> None:
    if d not in QUBIT_DIMENSIONS:
        raise LimitError(
            f"U has dimension {d}, and circuits are built for gates on one to 3 qubits; "
            "for any other, run the matrices that a Learner asks for"
        )


def _check_runnable(schedule: Schedule, step: QuantumCircuit) -> None:
    if schedule.d != 2**step.num_qubits:
        raise InputError(
            f"the schedule is for d = {schedule.d}, and U has dimension {2**step.num_qubits}"
        )
    if max(schedule.powers) > (highest := max(MOST_INSTRUCTIONS // len(step), 1)):
        raise LimitError(
            f"a circuit of power {max(schedule.powers):,} would pass the limit of "
            f"{MOST_INSTRUCTIONS:,} instructions; set max_power to at most {highest:,}"
        )
