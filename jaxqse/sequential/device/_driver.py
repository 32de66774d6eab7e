"""The one driver of `run` and `jaxqse learn`: it takes a learner through its rounds, in a file.

A *carrier* takes a round's circuits out and brings their counts back: through a backend's jobs, or
through a folder. The learner's file is all of the state. Its notes hold the *facts* that make it
this experiment and no other, and whatever a carrier must remember.
"""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from jaxqse._core._atomic import locked
from jaxqse._core._errors import InputError
from jaxqse._core._progress import progress
from jaxqse.channels._channel import Channel
from jaxqse.inputs._circuit import Circuit, Gate
from jaxqse.sequential._history import Setting
from jaxqse.sequential._learner import Learner
from jaxqse.sequential.device._calibration import calibrated, tests_due
from jaxqse.sequential.value._endings import Wanted

# From a round's settings to each one's counts, by its name; None if they must wait. Those of a test
# of the known gates must be a `checked_row`, and the others may be in any form that `tell` takes.
Carrier = Callable[[Sequence[Setting]], Mapping[str, Any] | None]

# What holds of a new experiment unless it is said otherwise.
_UNSET = {
    "queries": None, "noise": None, "balanced": False, "max_power": None, "max_rounds": None,
    "epsilon": None, "simulate": False,
}  # fmt: skip
# The facts whose values would tell a user nothing.
_IN_WORDS = {
    "U": "U", "steps": "U", "gate": "U", "delays": "U", "guess": "guess", "model": "noise model",
}  # fmt: skip
_SAME = 1e-9  # in an entry of U; another machine rounds a circuit's product differently


class Driver:
    """An experiment that this process alone may change. `driving` makes one.

    Attributes:
        path: The learner's file, or None if nothing is saved.
        notes: The facts, and the carriers' own entries. They are saved with the learner.
        learner: The saved one; or, while the experiment `is_new`, none until `begin`.
        calibrates: Whether the rounds come with tests of the known gates.
    """

    learner: Learner

    def __init__(self, path: str | os.PathLike[str] | None, remedy: str) -> None:
        self.path, self._remedy = path, remedy
        self.is_new = path is None or not os.path.exists(path)
        self.notes: dict[str, Any] = {}
        self.calibrates = True
        if path is not None and not self.is_new:
            self.learner = Learner.load(path)
            self.notes = self.learner._history.notes
            if not self.notes:
                raise InputError(
                    f"{os.fspath(path)} was saved by a program's own Learner, and does not say "
                    "what U is; go on with that program, or choose another name"
                )

    def require(self, facts: Mapping[str, Any]) -> None:
        """Refuse facts that contradict the experiment's. Those that it lacks become its own."""
        changes: dict[str, None] = {}
        for name, value in facts.items():
            if name in self.notes and _differ(name, old := self.notes[name], value):
                change = f"{name} = {old}, not {value}"
                changes[f"another {_IN_WORDS[name]}" if name in _IN_WORDS else change] = None
        if changes:
            raise InputError(
                f"the experiment in {self.path} began with {' and '.join(changes)}; {self._remedy}"
            )
        self.notes |= {name: value for name, value in facts.items() if name not in self.notes}

    def require_values(self, wanted: Wanted) -> None:
        """Refuse to go on with an experiment that is for other values, or for the state."""
        if (own := self.learner.schedule._wanted.quantities) != wanted.quantities:
            aim = "the state" if not own else "other values" if wanted.quantities else "a value"
            raise InputError(f"the experiment in {self.path} is for {aim}; {self._remedy}")

    def begin(self, learner: Learner) -> None:
        """Give a new experiment its learner."""
        self.notes = _UNSET | self.notes
        learner._history = replace(learner._history, notes=self.notes)
        self.learner = learner

    def save(self) -> None:
        """Write the learner and the notes, atomically."""
        if self.path is not None:
            self.learner.save(self.path)

    def tests(self, k: int, settings: Sequence[Setting]) -> list[Setting]:
        """Those that go with record k. A round whose circuits jaxqse 0.3 wrote has none."""
        history = self.learner._history
        wanted = self.calibrates and history.number(k) != self.notes.get("untested")
        return tests_due(history, k, settings) if wanted else []

    def drive(self, carrier: Carrier) -> None:
        """Go through the rounds until they are done, or the carrier must wait."""
        learner = self.learner
        if learner.done:
            return
        self.save()  # so no circuit goes out that the file does not know of
        where = f", on qubits {self.notes['qubits']}" if "qubits" in self.notes else ""
        with progress("learning U", len(learner.powers)) as advance:
            advance(learner.rounds)
            while not learner.done:
                advance(0, stage := f"round {learner.rounds + 1} of {len(learner.powers)}{where}")
                try:
                    if not self._take_round(carrier):
                        return
                    self.notes.pop("jobs", None)
                    self.save()
                except BaseException as error:
                    advice = "The same call resumes" if self.path else "With save=, it can resume"
                    error.add_note(f"This was {stage}. {advice}.")
                    raise
                advance()

    def _take_round(self, carrier: Carrier) -> bool:
        """False if its counts must wait."""
        learner, settings = self.learner, self.learner.ask()
        tests = self.tests(learner._history.due, settings)
        if (counts := carrier([*settings, *tests])) is None:
            return False
        learner.tell({setting.name: counts[setting.name] for setting in settings})
        if tests:
            rows, history = np.array([counts[test.name] for test in tests]), learner._history
            learner._history = replace(history, calibration=calibrated(history, tests, rows))
            told = {test.name: row[:-1] for test, row in zip(tests, rows.tolist(), strict=True)}
            self.notes["tests"] = self.notes.get("tests", {}) | told
        return True


@contextmanager
def driving(path: str | os.PathLike[str] | None, remedy: str) -> Iterator[Driver]:
    """Lock and open an experiment's file. `remedy` ends the refusal of another experiment."""
    with nullcontext() if path is None else locked(path):
        yield Driver(path, remedy)


def gate_facts(content: np.ndarray | Circuit | None) -> dict[str, Any]:
    """What identifies U, if it is defined. To a device, two circuits with one matrix differ."""
    if content is None:
        return {"U": None}
    steps = content.steps if isinstance(content, Circuit) else []
    matrix = content.matrix() if isinstance(content, Circuit) else content
    return {
        "U": np.ascontiguousarray(matrix, complex).view(float).tolist(),
        "steps": [
            f"{x.label} {x.axes}" for x in steps if isinstance(x, Gate) and x.label != "gphase"
        ],
    }


def matrix_of(fact: Any) -> np.ndarray:
    """The matrix in the fact "U"."""
    return np.array(fact, float).view(complex)


def _differ(name: str, old: Any, new: Any) -> bool:
    if name != "U" or None in (old, new) or len(old) != len(new):
        return old != new
    old, new = matrix_of(old), matrix_of(new)
    return np.abs(old * np.exp(1j * np.angle(np.vdot(old, new))) - new).max() > _SAME


def simulated_counts(
    settings: Sequence[Setting], U: np.ndarray, noise: Channel | None, rng: np.random.Generator
) -> dict[str, dict[str, int]]:
    """A stand-in for a device, with the noise after each query. It keys counts as Qiskit does."""
    d, between = len(U), settings[0].between
    operators = [U] if noise is None else np.asarray(noise.kraus()) @ U
    query = np.sum([np.kron(K, K.conj()) for K in operators], axis=0)
    step = np.kron(between, between.conj()) @ query
    whole = query @ np.linalg.matrix_power(step, settings[0].power - 1)
    counts = {}
    for setting in settings:
        state, after = setting.before[:, 0], setting.after
        rho = (whole @ np.kron(state, state.conj())).reshape(d, d)
        chances = np.diag(after @ rho @ after.conj().T).real.clip(0)
        drawn = rng.multinomial(setting.shots, chances / chances.sum()).tolist()
        counts[setting.name] = {f"{k:0{d.bit_length() - 1}b}": n for k, n in enumerate(drawn) if n}
    return counts
