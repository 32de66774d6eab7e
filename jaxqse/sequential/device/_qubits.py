"""Which of a device's qubits to use, and how they are coupled."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

from qiskit.circuit import Gate
from qiskit.transpiler import Target

from jaxqse._core._checks import integer
from jaxqse._core._errors import InputError, InputTypeError

# In one step, by the number of qubits: pulses on each qubit, and two-qubit gates on each coupling.
_PULSES, _ENTANGLERS = (4, 16, 80), (0, 6, 30)


def chosen_qubits(target: Target | None, count: int, qubits: Any) -> tuple[int, ...]:
    """The user's, checked; or else those on which a shot tells most."""
    size = math.inf if target is None or target.num_qubits is None else target.num_qubits
    if count > size:
        raise InputError(f"U acts on {count} qubits, and the backend has {size}")
    if qubits is None:
        return tuple(range(count)) if target is None else _best(target, count)
    if hasattr(qubits, "__index__") and not hasattr(qubits, "__len__"):
        qubits = [qubits]
    if isinstance(qubits, str | set | dict) or not hasattr(qubits, "__iter__"):
        raise InputTypeError(f"qubits must be a list of the backend's indices, got {qubits!r:.40}")
    qubits = tuple(integer("each of qubits", q, 0, int(min(size, 2**20)) - 1) for q in qubits)
    if len(qubits) != count or len(set(qubits)) != count:
        raise InputError(f"U needs {count} different qubit(s), but qubits is {list(qubits)}")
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
    """The gates on these qubits, in this order. An error rate of 1 marks a dead one."""
    for name in sorted(target.operation_names):
        operation = target.operation_from_name(name)
        if (
            isinstance(operation, Gate)
            and operation.num_qubits == len(qubits)
            and target.instruction_supported(name, qubits)
            and (stated(target, name, qubits, "error") or 0) < 1
        ):
            yield name


def stated(target: Target | None, name: str, qubits: tuple[int, ...], what: str) -> float | None:
    """An instruction's `error` or `duration`, if the target gives it."""
    if target is None or name not in target:
        return None
    return getattr(target[name].get(qubits) or target[name].get(None), what, None)


def _best(target: Target, count: int) -> tuple[int, ...]:
    """A query tells contrast² / (error of a step), at the best power."""
    errors: dict[frozenset[int], list[float]] = {}
    for name in target.operation_names:
        if isinstance(target.operation_from_name(name), Gate) and name != "id":
            for place, properties in target[name].items():
                if place is not None and len(place) <= 2:
                    error = getattr(properties, "error", None) or 0.0
                    errors.setdefault(frozenset(place), []).append(error)
    # A qubit's pulses have its largest error, as rz has none. A pair uses its best gate.
    error_at = {place: (max if len(place) == 1 else min)(x) for place, x in errors.items()}
    edges = [sorted(place) for place, error in error_at.items() if len(place) == 2 and error < 1]
    if not error_at or (count > 1 and not any(len(place) == 2 for place in error_at)):
        return chosen_qubits(target, count, range(count))
    lines: list[tuple[int, ...]] = [(q,) for q in range(target.num_qubits)]
    for _ in range(count - 1):
        arrows = [*edges, *(edge[::-1] for edge in edges)]
        lines = [(*line, b) for line in lines for a, b in arrows if a == line[-1] and b not in line]
    if not lines:
        raise InputError(f"the backend has no {count} qubits that working gates connect")

    def cost(line: tuple[int, ...]) -> tuple[float, tuple[int, ...]]:
        step = _PULSES[count - 1] * sum(error_at.get(frozenset([q]), 0) for q in line)
        step += _ENTANGLERS[count - 1] * sum(
            error_at[frozenset(x)] for x in itertools.pairwise(line)
        )
        misread = [stated(target, "measure", (q,), "error") or 0 for q in line]
        return (step + 1e-12) / math.prod(max(1 - 2 * x, 1e-6) for x in misread) ** 2, line

    return min(lines, key=cost)
