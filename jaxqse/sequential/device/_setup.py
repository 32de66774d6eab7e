"""A run on a backend, up to its first job: which experiment it is, its qubits, and its cost."""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import Delay, Instruction
from qiskit.circuit.library import UnitaryGate

from jaxqse._core._errors import InputError, LimitError
from jaxqse.hardware._compiler import Compiler, body_of, device_gates, label_of
from jaxqse.hardware._device import Device
from jaxqse.hardware._qasm import gate_definition
from jaxqse.hardware._qubits import chosen_qubits
from jaxqse.hardware._query import LABEL, Query, as_query, steps_of, truly_named
from jaxqse.inputs._arrays import as_array
from jaxqse.inputs.frameworks._objects import unwrap
from jaxqse.inputs.frameworks._qiskit_names import STANDARD, is_standard
from jaxqse.sequential._history import digest
from jaxqse.sequential._learner import Learner
from jaxqse.sequential._schedule import QUBIT_DIMENSIONS, Schedule
from jaxqse.sequential.device._circuits import round_circuits
from jaxqse.sequential.device._driver import Driver, driving, gate_facts
from jaxqse.sequential.device._jobs import MOST_INSTRUCTIONS, batches, through_jobs
from jaxqse.sequential.device._step import model_digest, suited_schedule, typical_step

# Of a new run. Either is hours of a device, at a few thousand shots a second and seconds for a job.
_MOST_SHOTS, _MOST_JOBS = 5 * 10**7, 10**4


def finished_learner(
    U: Any,
    backend: Any,
    schedule: Schedule | None,
    limits: dict[str, Any],
    qubits: Any,
    guess: Any,
    column: int | None,
    save: str | os.PathLike[str] | None,
) -> Learner:
    """`run`, with a schedule or else the `limits` on queries, power and rounds that make one."""
    device = Device(backend)
    query = _as_query(U, column, device)
    with driving(save, "repeat the first call, or save to another file") as driver:
        if save is not None:
            driver.require(_facts(query, device, guess) | ({} if schedule else limits))
        qubits = _qubits(driver, device, query.instruction, qubits)
        delays = list(_delays(query.instruction))
        model = None if save is None else model_digest(device, qubits, delays)
        driver.require({"qubits": list(qubits), "model": model})
        if not driver.is_new:  # it keeps its schedule, though the error rates may have changed
            if schedule not in (None, saved := driver.learner.schedule):
                raise InputError(f"{save} holds a run with another schedule, {saved}")
            if driver.learner.done:
                return driver.learner

        compiler = Compiler(device, qubits)
        compiled = compiler.query(query.instruction)
        step = typical_step(compiler, compiled)
        if driver.is_new:
            schedule = schedule or suited_schedule(compiler, step, **limits)
            if schedule.d != (d := 2 ** len(qubits)):
                raise InputError(f"the schedule is for d = {schedule.d}, and U has dimension {d}")
            learner = Learner(schedule, guess, query.column)
            learner._history = replace(learner._history, register=query.register)
            driver.begin(learner)
            driver.notes["estimates"] = query.estimates
        _check_limits(driver, device, len(step))
        if save is not None and "definition" not in driver.notes:
            driver.notes["definition"] = _definition(query, device)
        build = partial(round_circuits, query=compiled, translate=compiler.known, qubits=qubits)
        driver.drive(partial(through_jobs, driver, device, build))
        return driver.learner


def _as_query(U: Any, column: int | None, device: Device) -> Query:
    """A bare standard gate keeps the errors of its name, unless the model has some for "U"."""
    if isinstance(U, QuantumCircuit | Instruction) and (
        U.parameters if isinstance(U, QuantumCircuit) else U.is_parameterized()
    ):
        raise InputError("U has parameters with no value; assign them first")
    if isinstance(U, Instruction) and not U.label and is_standard(U := truly_named(U)):
        U = U.to_mutable()
        U.label = LABEL if device.has_errors_on(LABEL) else U.name
    return as_query(U, column, _check_dimension)


def _check_dimension(d: int) -> None:
    if d not in QUBIT_DIMENSIONS:
        raise LimitError(
            f"U has dimension {d}, and circuits are built for gates on one to 3 qubits; "
            "for any other, run the matrices that a Learner asks for"
        )


def _facts(query: Query, device: Device, guess: Any) -> dict[str, Any]:
    """U as `jaxqse learn` would describe it, and also as it is written, with its labels."""
    gate = query.instruction
    return gate_facts(_content(query)) | {
        "gate": digest(repr(_outline(gate))),
        "delays": [f"{delay.params[0]} {delay.unit}" for delay in _delays(gate)],
        "guess": None if guess is None else digest(as_array("guess", guess)),
        "column": query.column,
        "dim": 2**gate.num_qubits,
        "backend": device.name,
        "simulate": False,
    }


def _content(query: Query) -> Any:
    """U as a matrix or a `Circuit`; None if it holds a gate that only the device can define."""
    if isinstance(query.instruction, UnitaryGate):
        return query.instruction.to_matrix()
    with suppress(InputError):
        return unwrap("U", query.instruction)
    return None


def _definition(query: Query, device: Device) -> str:
    """With which `jaxqse learn` can go on. It is opaque if a file could not say what was run."""
    gate = query.instruction
    names = {part.name for part, _ in device_gates(device.target, gate)}
    writable = names <= {*STANDARD, "unitary"} and not any(_delays(gate))
    return gate_definition(_content(query) if writable else None, gate.num_qubits)


def _outline(gate: Instruction) -> Any:
    if (body := _parts(gate)) is None:
        return gate.name, gate.label, [digest(x) for x in gate.params]
    return label_of(gate), [(_outline(part), places) for part, places in steps_of(body)]


def _delays(gate: Instruction) -> Iterator[Delay]:
    if isinstance(gate, Delay):
        yield gate
    for step in _parts(gate) or ():
        yield from _delays(step.operation)


def _parts(gate: Instruction) -> QuantumCircuit | None:
    return None if isinstance(gate, UnitaryGate) or gate.name in STANDARD else body_of(gate)


def _qubits(driver: Driver, device: Device, U: Instruction, given: Any) -> tuple[int, ...]:
    """The user's; or else those that the run began on; or else the best."""
    if given is None and "qubits" in driver.notes:
        return tuple(driver.notes["qubits"])
    if given is None and not driver.is_new and driver.learner.rounds and not device.simulated:
        raise InputError(
            f"{driver.path} does not say on which qubits its first rounds ran, and U must stay "
            "there; give them as qubits="
        )
    return chosen_qubits(device.target, U.num_qubits, given, list(device_gates(device.target, U)))


def _check_limits(driver: Driver, device: Device, step: int) -> None:
    """Refuse, before the first job, what a later round could not do. `step` is in instructions."""
    history, powers = driver.learner._history, driver.learner.schedule.powers
    if max(powers) > (highest := max(MOST_INSTRUCTIONS // step, 1)):
        raise LimitError(
            f"a circuit of power {max(powers):,} would pass the limit of "
            f"{MOST_INSTRUCTIONS:,} instructions; set max_power to at most {highest:,}"
        )

    def check_cost(amount: int, most: int, what: str) -> None:
        if amount > most and driver.is_new:
            raise LimitError(
                f"{history.allocation.queries:,} queries, with at most {max(powers):,} in a "
                f"circuit, take {amount:,} {what}, past the limit of {most:,}; give fewer "
                "queries, or use sequential.simulate"
            )

    to_come = range(len(history.records), len(history.allocation.rounds) + 1)
    check_cost(sum(sum(history.shots(k)) for k in to_come), _MOST_SHOTS, "shots")
    jobs = 0
    for k in to_come:
        shots = {str(index): x for index, x in enumerate(history.shots(k))}
        every = batches(device, shots, powers[history.number(k) - 1] * step)
        jobs += sum(1 for _ in islice(every, _MOST_JOBS + 1))
    check_cost(jobs, _MOST_JOBS, f"or more jobs on {device.name}")
