"""Which of a device's qubits to use, and how they are coupled."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

from qiskit.circuit import Gate
from qiskit.transpiler import Target

from jaxqse._core._checks import integer
from jaxqse._core._errors import InputError, InputTypeError
from jaxqse.hardware._query import Step

# In one step, by the number of qubits: pulses on each qubit, and two-qubit gates on each coupling.
_PULSES, _ENTANGLERS = (4, 16, 80), (0, 6, 30)
# Gates that take no pulse. A qubit that has only these is dead, and their errors say nothing.
VIRTUAL = ("id", "rz", "p", "u1", "z", "s", "sdg", "t", "tdg")


def chosen_qubits(
    target: Target | None, count: int, qubits: Any, gates: Sequence[Step] = ()
) -> tuple[int, ...]:
    """The user's, checked; or else the best of those that have most of U's native `gates`."""
    size = math.inf if target is None or target.num_qubits is None else target.num_qubits
    if count > size:
        raise InputError(f"U acts on {count} qubits, and the backend has {size}")
    if qubits is None:
        return tuple(range(count)) if target is None else _best(target, count, gates)
    if hasattr(qubits, "__index__") and not hasattr(qubits, "__len__"):
        qubits = [qubits]
    if isinstance(qubits, str | set | dict) or not hasattr(qubits, "__iter__"):
        raise InputTypeError(f"qubits must be a list of the backend's indices, got {qubits!r:.40}")
    qubits = tuple(integer("each of qubits", q, 0, int(min(size, 2**20)) - 1) for q in qubits)
    if len(qubits) != count or len(set(qubits)) != count:
        raise InputError(f"U needs {count} different qubit(s), but qubits is {list(qubits)}")
    if dead := [q for q in qubits if target is not None and not _is_alive(target, q)]:
        raise InputError(
            f"the backend's qubit {dead[0]} has no working pulse or readout; choose another"
        )
    if len(couplings(target, qubits)) < count - 1:
        raise InputError(
            f"the backend's working two-qubit gates do not connect the qubits {list(qubits)}; "
            "choose neighbours"
        )
    return qubits


def couplings(target: Target | None, qubits: Sequence[int]) -> set[frozenset[int]]:
    """The pairs of U's qubits that a working gate joins."""
    return {
        frozenset((a, b))
        for a, b in itertools.permutations(range(len(qubits)), 2)
        if target is None or any(working_gates(target, (qubits[a], qubits[b])))
    }


def working_gates(target: Target, qubits: tuple[int, ...]) -> Iterator[str]:
    """The gates on these qubits, in this order."""
    for name in sorted(target.operation_names):
        operation = target.operation_from_name(name)
        fits = isinstance(operation, Gate) and operation.num_qubits == len(qubits)
        if fits and works(target, name, qubits):
            yield name


def works(target: Target, name: str, qubits: tuple[int, ...], parameters: Any = None) -> bool:
    """Whether the device has this instruction there. An error rate of 1 marks a dead one."""
    supported = target.instruction_supported(name, qubits, parameters=parameters)
    return supported and (stated(target, name, qubits, "error") or 0) < 1


def stated(target: Target | None, name: str, qubits: tuple[int, ...], what: str) -> float | None:
    """An instruction's `error` or `duration`, if the target gives it."""
    if target is None or name not in target:
        return None
    return getattr(target[name].get(qubits) or target[name].get(None), what, None)


def _is_alive(target: Target, qubit: int) -> bool:
    readable = "measure" not in target or works(target, "measure", (qubit,))
    return readable and any(name not in VIRTUAL for name in working_gates(target, (qubit,)))


def _best(target: Target, count: int, gates: Sequence[Step]) -> tuple[int, ...]:
    """A query tells contrast² / (error of a step), at the best power."""
    errors: dict[frozenset[int], list[float]] = {}
    for name in target.operation_names - set(VIRTUAL):
        if isinstance(target.operation_from_name(name), Gate):
            for place, properties in target[name].items():
                if place is not None and len(place) <= 2:
                    error = getattr(properties, "error", None)
                    errors.setdefault(frozenset(place), []).extend([] if error is None else [error])
    if not errors or (count > 1 and not any(len(place) == 2 for place in errors)):
        return chosen_qubits(target, count, range(count))
    # A qubit's pulses have its largest error, and a pair uses its best gate. One with no stated
    # error counts as nearly dead, and so is chosen only if no other will do.
    error_at = {
        place: (max if len(place) == 1 else min)(x, default=0.99) for place, x in errors.items()
    }
    alive = {q for q in range(target.num_qubits) if _is_alive(target, q)}
    edges = [sorted(x) for x, error in error_at.items() if len(x) == 2 and error < 1 and x <= alive]
    lines: list[tuple[int, ...]] = [(q,) for q in sorted(alive)]
    for _ in range(count - 1):
        arrows = [*edges, *(edge[::-1] for edge in edges)]
        lines = [(*line, b) for line in lines for a, b in arrows if a == line[-1] and b not in line]
    if not lines:
        raise InputError(f"the backend has no {count} working qubit(s) that working gates connect")

    def cost(line: tuple[int, ...]) -> float:
        step = _PULSES[count - 1] * sum(error_at.get(frozenset([q]), 0) for q in line)
        step += _ENTANGLERS[count - 1] * sum(
            error_at[frozenset(x)] for x in itertools.pairwise(line)
        )
        misread = [stated(target, "measure", (q,), "error") or 0 for q in line]
        return (step + 1e-12) / math.prod(max(1 - 2 * x, 1e-6) for x in misread) ** 2

    wanted = {(gate.name, tuple(places)) for gate, places in gates}

    def lacking(qubits: tuple[int, ...]) -> int:
        return sum(not works(target, name, tuple(qubits[k] for k in at)) for name, at in wanted)

    # Any of U's qubits may be in the middle of a line.
    choices = ((line, order) for line in lines for order in itertools.permutations(line))
    return min((lacking(order), cost(line), order != line, order) for line, order in choices)[-1]
