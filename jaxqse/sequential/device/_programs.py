"""A round's circuits as lists of native gates, before Qiskit or OpenQASM holds them.

Their two ends take fewer CX than a whole unitary. Every known gate is written as `_pulses` says, so
that its coherent errors cancel, and U never is.
"""

import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from jaxqse.hardware._known_gates import KnownGate, cycle
from jaxqse.hardware._pulses import Block, Fault, pulsed
from jaxqse.hardware._synthesis import basis_change, in_basic_gates, state_preparation
from jaxqse.sequential._history import Setting
from jaxqse.sequential.device._calibration import EchoTest, PulseTest

Translate = Callable[[list[QuantumCircuit]], list[QuantumCircuit]]


class Stretch(NamedTuple):
    """So many `steps`, which take the `blocks` in turn, again and again."""

    blocks: Sequence[Block]
    steps: int


class Program(NamedTuple):
    """One circuit. If it has `queries`, U follows `before` and each block of the stretches."""

    name: str
    before: Block
    stretches: Sequence[Stretch]
    after: Block
    queries: bool


def programs_of(
    settings: Sequence[Setting], faults: Sequence[Fault], translate: Translate = list
) -> list[Program]:
    """One for each setting. Its random choices follow from its round and its place in that.

    Args:
        settings: All that `Learner.ask` gave, and any tests of the known gates.
        faults: Those of each qubit's pulses, as far as they are known.
        translate: Rewrites the known gates for a device, each once, however often it recurs.
    """
    recipes: dict[Any, tuple[Callable[[np.ndarray], QuantumCircuit], np.ndarray]] = {}

    def needed(build: Callable[[np.ndarray], QuantumCircuit], array: np.ndarray) -> Any:
        recipes.setdefault(key := (build, array.tobytes()), (build, array))
        return key

    def parts(s: Setting) -> list[Any]:
        """The two ends, and then the known gates of one step."""
        if isinstance(s, PulseTest):
            return []
        step = [s.gate.conj().T, s.gate] if isinstance(s, EchoTest) else [s.between][: s.power - 1]
        ends = [needed(state_preparation, s.before[:, 0]), needed(basis_change, s.after)]
        return ends + [needed(in_basic_gates, matrix) for matrix in step]

    keys = list(map(parts, settings))
    built = translate([build(array) for build, array in recipes.values()])
    gates = {key: KnownGate(circuit, faults) for key, circuit in zip(recipes, built, strict=True)}
    ways: dict[Any, list[tuple[Block, Block]]] = {}

    def program(s: Setting, keys: list[Any]) -> Program:
        if isinstance(s, PulseTest):
            before, germ, after = (
                sum((pulsed(angles, qubit) for qubit in range(len(faults))), ())
                for angles in (s.ends[0], s.germ.turns, s.ends[1])
            )
            return Program(s.name, before, [Stretch([germ], s.length)], after, False)
        # The tag in a name is random, and a seeded run must repeat.
        rng = np.random.default_rng(zlib.crc32(s.name.rpartition("_r")[2].encode()))
        before, after = (gates[key].once(rng) for key in keys[:2])
        for key in keys[2:]:
            ways[key] = ways.get(key) or gates[key].ways(rng)
        cycles = (cycle(ways[key], rng) for key in keys[2:])
        blocks = [block for step in zip(*cycles, strict=True) for block in step]
        count = 2 * s.length if isinstance(s, EchoTest) else s.power - 1
        stretches = [Stretch(blocks[:count], count)] if count else []
        return Program(s.name, before, stretches, after, not isinstance(s, EchoTest))

    return list(map(program, settings, keys))
