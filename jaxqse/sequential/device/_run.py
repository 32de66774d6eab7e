"""From a gate and a backend to the state, in one call. Importing this does not need Qiskit."""

import os
from typing import Any

from jaxqse._core._checks import fraction, integer
from jaxqse._core._errors import InputError, InputTypeError
from jaxqse.estimates._alarm import warn_of
from jaxqse.hardware import require_qiskit
from jaxqse.sequential._estimate import SequentialEstimate, estimate_of
from jaxqse.sequential._schedule import Schedule, check_schedule
from jaxqse.sequential.device._cost import Preview


def run(
    U: Any,
    backend: Any,
    queries: int | None = None,
    *,
    schedule: Schedule | None = None,
    qubits: Any = None,
    guess: Any = None,
    save: str | os.PathLike[str] | None = None,
    max_power: int | None = None,
    max_rounds: int | None = None,
    column: int | None = None,
    epsilon: float | None = None,
    observable: Any = None,
    projector: Any = None,
) -> SequentialEstimate:
    """Learn the state that a gate prepares on a Qiskit backend.

    U is compiled once and then only repeated. The fit sees counts, never U's matrix. The known
    gates between its uses are written so that their own coherent errors cancel.

    Args:
        U: A gate, circuit or matrix on one to three qubits.
        backend: A Qiskit backend, an `AerSimulator` or a `SamplerV2`.
        queries: The most uses of U, in all. The backend's error rates decide how they are spent.
        schedule: A `Schedule` to follow, in place of `queries`.
        qubits: The backend's qubit for each of U's. By default, those with the least errors.
        guess: A unitary or a circuit near U, which saves circuits in the first round.
        save: A JSON file that holds every finished round, and the jobs of the next. If it exists,
            the run goes on from it. It may be the learner.json of `jaxqse learn`.
        max_power: The most uses of U in one circuit.
        max_rounds: The most rounds. Each waits in the backend's queue.
        column: The column of U to estimate; by default a matrix's last and a circuit's first.
        epsilon: The 95 % radius to aim for, in place of `queries`. `preview` gives its cost.
        observable: An observable, or a list of them. The queries then go to its expectation value,
            and `epsilon` is half of that value's interval. The state is learned only roughly.
        projector: The same, for an amplitude.

    Returns:
        The state and U, with error bars. It warns if the counts contradict the model.

    >>> from qiskit.circuit.library import RYGate
    >>> from qiskit_aer import AerSimulator
    >>> estimate = qse.sequential.run(RYGate(1.0), AerSimulator(seed_simulator=1), 20_000)
    >>> print(f"{estimate.expectation('Z').value:.2f}")
    0.54
    """
    values = observable, projector
    limits = _checked(schedule, save, queries, epsilon, max_power, max_rounds, values)
    from jaxqse.sequential.device._setup import prepared

    with prepared(U, backend, schedule, limits, values, qubits, guess, column, save) as ready:
        ready.driver.drive(ready.carrier)
    estimate = estimate_of(ready.driver.learner._history)
    warn_of(estimate._bars.misfits())
    return estimate


def preview(
    U: Any,
    backend: Any,
    queries: int | None = None,
    *,
    schedule: Schedule | None = None,
    qubits: Any = None,
    guess: Any = None,
    save: str | os.PathLike[str] | None = None,
    max_power: int | None = None,
    max_rounds: int | None = None,
    column: int | None = None,
    epsilon: float | None = None,
    observable: Any = None,
    projector: Any = None,
) -> Preview:
    """What `run` would take with the same arguments. It sends nothing, and writes no file.

    Whatever `run` would refuse before its first job is refused here too.

    Args:
        U: A gate, circuit or matrix on one to three qubits.
        backend: A Qiskit backend, an `AerSimulator` or a `SamplerV2`.
        queries: The most uses of U, in all.
        schedule: A `Schedule` to follow, in place of `queries`.
        qubits: The backend's qubit for each of U's.
        guess: A unitary or a circuit near U.
        save: The file of a run that may have begun. Its finished rounds are not counted.
        max_power: The most uses of U in one circuit.
        max_rounds: The most rounds.
        column: The column of U to estimate.
        epsilon: The 95 % radius to aim for, in place of `queries`.
        observable: One whose expectation value is wanted, in place of the state; or a list.
        projector: The same, for an amplitude.

    Returns:
        The rounds, jobs, circuits, shots, greatest depth and predicted radius.

    >>> from qiskit.circuit.library import RYGate
    >>> from qiskit_aer import AerSimulator
    >>> cost = qse.sequential.preview(RYGate(1.0), AerSimulator(), epsilon=0.01)
    >>> cost.radius <= 0.01, cost.queries < 4000
    (True, True)
    """
    values = observable, projector
    limits = _checked(schedule, save, queries, epsilon, max_power, max_rounds, values)
    from jaxqse.sequential.device._setup import prepared

    with prepared(U, backend, schedule, limits, values, qubits, guess, column, save) as ready:
        return ready.cost


def _checked(
    schedule: Any,
    save: Any,
    queries: Any,
    epsilon: Any,
    max_power: Any,
    max_rounds: Any,
    values: tuple[Any, Any],
) -> dict[str, Any]:
    """The limits that make a schedule, if none is given."""
    limits = {"queries": queries, "max_power": max_power, "max_rounds": max_rounds}
    limits = {name: x if x is None else integer(name, x, 1) for name, x in limits.items()}
    limits["epsilon"] = None if epsilon is None else fraction("epsilon", epsilon)
    if schedule is not None:
        fixed = limits | dict(zip(("the observable", "the projector"), values, strict=True))
        if given := [name for name, value in fixed.items() if value is not None]:
            raise InputError(f"a schedule already fixes {given[0]}; give one or the other")
        check_schedule(schedule)
    elif (queries is None) == (epsilon is None):
        raise InputError(
            "give queries, the most uses of U; or epsilon, the error to aim for; or a schedule. "
            "Give only one of them"
        )
    if not isinstance(save, str | os.PathLike | None):
        raise InputTypeError(f"save must be the path of a file, got {save!r:.40}")
    require_qiskit("running on a backend")
    return limits
