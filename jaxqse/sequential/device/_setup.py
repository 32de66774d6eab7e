"""A run on a backend, up to its first job: which experiment it is, its qubits, and its cost."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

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
from jaxqse.sequential._choice import chosen_schedule
from jaxqse.sequential._history import Setting, digest
from jaxqse.sequential._learner import Learner
from jaxqse.sequential._schedule import QUBIT_DIMENSIONS, Schedule, as_wanted
from jaxqse.sequential.device._calibration import faults_of, steps_in
from jaxqse.sequential.device._circuits import qiskit_circuits
from jaxqse.sequential.device._cost import Preview, cost_of
from jaxqse.sequential.device._driver import Carrier, Driver, driving, gate_facts
from jaxqse.sequential.device._jobs import MOST_INSTRUCTIONS, batches, through_jobs
from jaxqse.sequential.device._programs import programs_of
from jaxqse.sequential.device._step import model_digest, step_limits, typical_step

# Of a new run. Either is hours of a device, at a few thousand shots a second and seconds for a job.
_MOST_SHOTS, _MOST_JOBS = 5 * 10**7, 10**4


class Prepared(NamedTuple):
    """An experiment, what takes its circuits to the backend, and what that will cost."""

    driver: Driver
    carrier: Carrier
    cost: Preview


@contextmanager
def prepared(
    U: Any,
    backend: Any,
    schedule: Schedule | None,
    limits: dict[str, Any],
    values: tuple[Any, Any],
    qubits: Any,
    guess: Any,
    column: int | None,
    save: str | os.PathLike[str] | None,
) -> Iterator[Prepared]:
    """For `run`, with a schedule or else the `limits` that make one. Nothing is saved yet.

    `values` are the observable and the projector, if there are any.
    """
    device = Device(backend)
    query = _as_query(U, column, device)
    wanted = as_wanted(*values, 2**query.instruction.num_qubits, query.register)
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
            if schedule is None:
                driver.require_values(wanted)
            if driver.learner.done:
                yield Prepared(driver, lambda _: None, cost_of(driver, 0, len))
                return

        compiler, d = Compiler(device, qubits), 2 ** len(qubits)
        compiled = compiler.query(query.instruction)
        step = typical_step(compiler, compiled)
        if driver.is_new:
            if schedule is None:
                limits = limits | step_limits(compiler, step, limits["max_power"])
                schedule = chosen_schedule(d, **limits, wanted=wanted)
            if schedule.d != d:
                raise InputError(f"the schedule is for d = {schedule.d}, and U has dimension {d}")
            learner = Learner(schedule, guess, query.column)
            learner._history = replace(learner._history, register=query.register)
            driver.begin(learner)
            driver.notes["estimates"] = query.estimates
        driver.calibrates = compiler.pulse is not None
        cost = _checked_cost(driver, device, step)
        if save is not None and "definition" not in driver.notes:
            driver.notes["definition"] = _definition(query, device)

        def build(settings: Sequence[Setting]) -> list[QuantumCircuit]:
            programs = programs_of(settings, faults_of(driver.learner._history), compiler.known)
            return qiskit_circuits(programs, compiled, compiler.written, qubits)

        yield Prepared(driver, partial(through_jobs, driver, device, build, len(step)), cost)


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


def _checked_cost(driver: Driver, device: Device, step: QuantumCircuit) -> Preview:
    """Refuse, before the first job, what a later round could not do."""
    schedule = driver.learner.schedule
    top = max(max(schedule._powers(x)) for x in schedule._wanted.endings or [None])
    if top > (highest := max(MOST_INSTRUCTIONS // len(step), 1)):
        raise LimitError(
            f"a circuit of power {top:,} would pass the limit of "
            f"{MOST_INSTRUCTIONS:,} instructions; set max_power to at most {highest:,}"
        )

    def check(amount: int, most: int, what: str) -> None:
        if amount > most and driver.is_new:
            raise LimitError(
                f"{schedule.queries:,} queries, with at most {top:,} in a circuit, "
                f"take {amount:,} {what}, past the limit of {most:,}; ask for less, or use "
                "sequential.simulate"
            )

    def jobs(settings: Sequence[Setting]) -> int:
        shots = {setting.name: setting.shots for setting in settings}
        every = batches(device, shots, len(step) * max(map(steps_in, settings)))
        return sum(1 for _ in islice(every, _MOST_JOBS + 1))

    check(cost_of(driver, 0, len).shots, _MOST_SHOTS, "shots")
    cost = cost_of(driver, step.depth(), jobs)
    check(cost.jobs, _MOST_JOBS, f"or more jobs on {device.name}")
    return cost
