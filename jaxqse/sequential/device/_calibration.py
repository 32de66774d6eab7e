"""Circuits of known gates alone, which use no query. They go out with a round's own.

*Pulse tests* go with the first round. They amplify each qubit's over-rotation and phase error, as
robust phase estimation does (Kimmel, Low and Yoder, arXiv:1502.02677), so that the later known
gates can undo them. *Echo tests* go with the last round. They repeat the known gate and its
inverse, written as in the other circuits, and assume no model: any turn that they see is an error
that was left, and counts as bias.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from jaxqse.hardware._pulses import Fault, turns
from jaxqse.sequential._bars import EXACT_GATES, Calibration
from jaxqse.sequential._history import History, Setting, Stage, evened
from jaxqse.sequential._rounds import PHASES, Design, Place

# By the dimension: the one-qubit gates that each qubit has in a known gate. On three it varies.
_LAYERS = {2: 1, 4: 4, 8: 14}
# Each length of a test is this many times the last. The shots then give a phase to 0.05 rad, which
# foretells the next one's to 0.4, well within half a turn.
_RATIO, _SHOTS = 8, 200
_SHORTEST = 4  # repetitions at most, in the first length: it takes errors of up to 0.19 rad
_CLEAR = 5  # standard errors of signal, below which a length tells nothing
_PUSH = 0.5  # of a gate's phase error: the most by which it moves a state, once it is mirrored
_FALSE_ECHOES = 5e-4  # how often shot noise alone may pass for an error that was left
_FAINTEST = 0.3  # visibility that an echo is taken to have; it has no U to lose any by


class Germ(NamedTuple):
    """Pulses whose product is a turn by `rate` times one of their errors, and so can be repeated.

    It takes the Bloch vector `start` towards `quarter`.
    """

    turns: tuple[float, ...]
    rate: float
    start: tuple[float, float, float]
    quarter: tuple[float, float, float]


GERMS = (  # in the order of a `Fault`'s fields
    Germ((0, 0, 0, 0, 0), 4, (0, 0, 1), (0, -1, 0)),
    Germ((0, math.pi, math.pi), 2**0.5, (1, 0, 0), (0, 0.5**0.5, -(0.5**0.5))),
)
# The input's sign, and whether `quarter` is measured. The difference between the two signs is free
# of what relaxation and a lopsided readout add.
_QUADRATURES = ((1, False), (-1, False), (1, True), (-1, True))


@dataclass(frozen=True, eq=False, repr=False)
class PulseTest(Setting):
    """On every qubit at once: the Z turns of its `ends`, and a germ `length` times between them."""

    germ: Germ
    length: int
    ends: tuple[tuple[float, ...], ...]


@dataclass(frozen=True, eq=False, repr=False)
class EchoTest(Setting):
    """A tomography circuit, whose `length` steps are each `gate`'s inverse and then `gate`."""

    gate: np.ndarray
    length: int


def tests_due(history: History, k: int, settings: Sequence[Setting]) -> list[Setting]:
    """Those that go with the circuits of record k, and are named on from them.

    For a later round than the next, only their shots are right, and any `settings` will do.
    """
    d, top = history.schedule.d, max(history.powers())
    rounds = zip(history.indices(), history.powers(), strict=True)
    at_top = sum(sum(history.shots(j)) for j, power in rounds if power == top)
    stage, tests = Stage(Design(d, balanced=True), 0, np.eye(d)), list[Setting]()

    def name() -> str:
        return f"{settings[0].name.rpartition('_c')[0]}_c{len(settings) + len(tests)}"

    if history.calibration is None and k == history.due:
        # The phase error needs the pulses of a whole circuit. The other is of second order.
        for germ, longest in zip(
            GERMS, (top * _LAYERS[d] // _RATIO, top * _LAYERS[d]), strict=True
        ):
            lengths = [max(longest, _SHORTEST)]
            while lengths[0] > _SHORTEST:
                lengths.insert(0, -(-lengths[0] // _RATIO))
            # With these its uncertainty adds a few hundredths to the radius.
            most = max(round(at_top / 2 * (top / max(top * _LAYERS[d], _SHORTEST)) ** 2), _SHOTS)
            for length in lengths:
                shots = most if length == lengths[-1] else _SHOTS
                for ends in _ends(germ):
                    test = PulseTest(0, shots, name(), stage, Place(0, 0, 0), germ, length, ends)
                    tests.append(test)
    if k == history.indices()[-1] and top > 1:
        places = list(map(Place._make, np.ndindex(d + 1, len(PHASES), d, 1)))
        shots, gate = -(-at_top // (2 * len(places))), settings[0].between
        # Mirror images come in pairs. The shorter length sees a turn that takes the longer round.
        for length in filter(None, [2 * -(-top // 4), 2 * (top // (4 * _RATIO))]):
            for place in places:
                tests.append(EchoTest(0, shots, name(), stage, place, gate, length))
    return tests


def calibrated(history: History, tests: Sequence[Setting], table: np.ndarray) -> Calibration:
    """What is known once the tests that went with the last record have these counts."""
    d, top, known = history.schedule.d, max(history.powers()), history.calibration or EXACT_GATES
    qubits, counts = d.bit_length() - 1, dict(zip(tests, table[:, :-1], strict=True))
    if pulse_tests := {x: row for x, row in counts.items() if isinstance(x, PulseTest)}:
        fits = np.array([_fitted(pulse_tests, qubit) for qubit in range(qubits)])
        (turn, phase), (turn_error, phase_error) = fits.transpose(1, 2, 0)
        second_order = (abs(turn) + turn_error) * turn_error
        each = float(np.linalg.norm(abs(turn) + abs(phase))) * _LAYERS[d] ** 0.5
        # Each circuit's ends take their forms at random, so a round's fit averages their errors.
        circuits = len(history.shots(history.indices()[-1])) if top > 1 else d
        # The known gates of the rounds so far went without the correction.
        late = (history.powers()[history.number(history.due - 1) - 1] - 1) / top
        known = known._replace(
            over_rotations=tuple(turn.tolist()),
            phase_errors=tuple(phase.tolist()),
            spread=_PUSH * float(np.linalg.norm([phase_error, second_order])) * _LAYERS[d] ** 0.5,
            ends=each * min(d / circuits, 1) ** 0.5,
            residue=each * late,
        )
    echoes = {x: row for x, row in counts.items() if isinstance(x, EchoTest)}
    for length in {x.length for x in echoes}:
        typical = history.evidence().grid.ranked(2 * length, 0.5)
        seen = _turn({x: row for x, row in echoes.items() if x.length == length})
        excess = seen / max(typical.visibility(2 * length), _FAINTEST) - known.ends
        known = known._replace(residue=max(known.residue, float(excess) / length))
    shots = table.sum(1).tolist()
    return known._replace(
        circuits=known.circuits + len(tests),
        shots=known.shots + sum(shots),
        pulses=known.pulses + sum(n * _pulses(x, d) for x, n in zip(tests, shots, strict=True)),
    )


def steps_in(setting: Setting) -> int:
    """How many steps are at least as long as this circuit, apart from its ends."""
    if isinstance(setting, PulseTest):
        return -(-_pulses(setting, 2) // (2 * _LAYERS[setting._stage.design.d]))
    return 2 * setting.length if isinstance(setting, EchoTest) else setting.power


def faults_of(history: History) -> list[Fault]:
    """Of each qubit, as far as they are known."""
    if (known := history.calibration) is None or not known.phase_errors:
        return [Fault()] * (history.allocation.design.d.bit_length() - 1)
    return list(map(Fault, known.over_rotations, known.phase_errors))


def _pulses(test: Setting, d: int) -> int:
    """In one shot."""
    assert isinstance(test, PulseTest | EchoTest)
    if isinstance(test, PulseTest):
        return (d.bit_length() - 1) * (test.length * (len(test.germ.turns) - 1) + 4)
    return (d.bit_length() - 1) * 4 * _LAYERS[d] * (test.length + 1)


def _ends(germ: Germ) -> Iterator[tuple[tuple[float, ...], ...]]:
    def towards(x: float, y: float, z: float) -> np.ndarray:
        low, high = ((1 + z) / 2) ** 0.5, ((1 - z) / 2) ** 0.5 * np.exp(1j * np.arctan2(y, x))
        return np.array([[low, -high.conjugate()], [high, low]])

    for sign, across in _QUADRATURES:
        before = towards(*(sign * np.array(germ.start)))
        after = towards(*(germ.quarter if across else germ.start)).conj().T
        yield turns(before, Fault(), False), turns(after, Fault(), False)


def _fitted(counts: dict[PulseTest, np.ndarray], qubit: int) -> tuple[list[float], list[float]]:
    """One qubit's two errors, and their standard errors.

    Each length corrects what the shorter ones gave, until the signal fades. A test's ends have the
    same errors, so the two germs are gone through a few times.
    """
    tests, table = list(counts), np.array(list(counts.values()))
    shots = np.maximum(table.sum(1), 1)
    zeros = table[:, np.arange(table.shape[1]) >> qubit & 1 == 0].sum(1) / shots
    values, errors = [0.0, 0.0], [0.0, 0.0]
    for index, germ in 3 * list(enumerate(GERMS)):
        groups = np.flatnonzero([test.germ == germ for test in tests]).reshape(-1, 4)
        errors[index] = np.pi / (germ.rate * tests[groups[0, 0]].length) / _CLEAR
        for group in groups:
            rate, signal = germ.rate * tests[group[0]].length, _signal(zeros[group])
            noise = (1 / shots[group]).sum() ** 0.5 / 8**0.5
            if abs(signal) < _CLEAR * noise or rate * errors[index] > 1:
                break
            expected = _signal(np.array([_chance(tests[k], Fault(*values)) for k in group]))
            values[index] += float(np.angle(signal / expected)) / rate
            errors[index] = noise / abs(signal) / rate
    return values, errors


def _signal(zeros: np.ndarray) -> complex:
    """From each of the four quadratures' chance of 0: the visibility, and the turn as a phase."""
    return complex(zeros[0] - zeros[1], zeros[2] - zeros[3])


def _chance(test: PulseTest, fault: Fault) -> float:
    """That a qubit with this fault, and no noise, reads 0."""
    half = (np.pi / 2 + fault.over_rotation) / 2
    stay, cross = np.cos(half) * np.exp(-0.5j * fault.phase), -1j * np.sin(half)
    pulse = np.array([[stay, cross], [cross, stay.conjugate()]])

    def product(angles: Sequence[float]) -> np.ndarray:
        result = np.diag([1, np.exp(1j * angles[0])])
        for angle in angles[1:]:
            result = np.diag([1, np.exp(1j * angle)]) @ pulse @ result
        return result

    middle = np.linalg.matrix_power(product(test.germ.turns), test.length)
    return abs((product(test.ends[1]) @ middle @ product(test.ends[0]))[0, 0]) ** 2


def _turn(counts: dict[EchoTest, np.ndarray]) -> float:
    """The most by which the echo exp(−iG) moves a state, at full visibility; 0 if none shows.

    G is the slope of the log-likelihood at 0, over the information.
    """
    table = np.array(list(counts.values()))
    rows, each = evened(table, np.ones(len(table)))
    d = table.shape[1]
    slope = np.zeros((d, d), complex)
    for test, row in zip(counts, rows, strict=True):
        state, after = test.before[:, 0], test.after
        slope += -1j * np.outer(state, (row / (after @ state)) @ after)
    information = 2 * each * len(table) / (d + 1)
    values = np.linalg.eigvalsh(slope + np.conj(slope).T) / information
    significant = information * d * values.var() > chdtri(d * d - 1, _FALSE_ECHOES)
    return float(np.ptp(values)) / 2 * significant
