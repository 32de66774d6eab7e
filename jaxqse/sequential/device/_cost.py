"""What the rounds that are still to come will take, counted before any of them is sent."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxqse.sequential._choice import reported_radius
from jaxqse.sequential._history import History, Setting, Stage
from jaxqse.sequential._rounds import Place
from jaxqse.sequential._schedule import Schedule
from jaxqse.sequential.device._driver import Driver


class Preview(NamedTuple):
    """The cost of a run, from `preview`. Of a saved run, it is that of the unfinished rounds.

    The rounds for a value depend on what the first ones see, and these are a typical state's.

    Attributes:
        queries: The uses of U.
        rounds: How many times it must wait for counts.
        jobs: Those that the backend gets.
        circuits: The distinct circuits.
        shots: Those of all the circuits.
        depth: That of the deepest circuit, in layers of gates, to within one step's.
        radius: The 95 % radius that the estimate is predicted to have. For an observable or a
            projector, it is half of the widest interval that any state would give its value.
        calibration_circuits: Those among `circuits` that are of known gates alone.
        calibration_shots: Their shots, which are among `shots`.
        schedule: The powers and shots, as `run` takes them.
    """

    queries: int
    rounds: int
    jobs: int
    circuits: int
    shots: int
    depth: int
    radius: float
    calibration_circuits: int
    calibration_shots: int
    schedule: Schedule


def cost_of(driver: Driver, step_depth: int, jobs: Callable[[Sequence[Setting]], int]) -> Preview:
    """`jobs` counts those of one round's circuits."""
    history = driver.learner._history
    rounds, tests = list[list[Setting]](), list[Setting]()
    for k in range(history.due, history.indices().stop):
        settings = _outline(history, k)
        tests += (own := driver.tests(k, settings))
        rounds.append(settings + own)
    circuits = [setting for settings in rounds for setting in settings]
    return Preview(
        queries=sum(x.power * x.shots for x in circuits),
        rounds=len(rounds),
        jobs=sum(map(jobs, rounds)),
        circuits=len(circuits),
        shots=sum(x.shots for x in circuits),
        depth=step_depth * (max(x.power for x in circuits) + 1) if circuits else 0,
        radius=reported_radius(history.schedule),
        calibration_circuits=len(tests),
        calibration_shots=sum(x.shots for x in tests),
        schedule=history.schedule,
    )


def _outline(history: History, k: int) -> list[Setting]:
    """The circuits behind record k, of which only the powers and the shots are known yet."""
    stage, place = Stage(history.allocation.design, 0, None), Place(0, 0, 0)
    power = history.powers()[history.number(k) - 1]
    return [Setting(power, n, f"_c{j}", stage, place) for j, n in enumerate(history.shots(k))]
