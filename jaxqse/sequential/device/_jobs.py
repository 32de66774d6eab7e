"""A backend as a carrier: a round's circuits go out as few jobs as its limits allow.

Each job is an entry in the notes' "jobs", and is saved as soon as it has an id, and again with its
counts. So a run that resumes pays only for shots that no job has taken, or is taking.
"""

import itertools
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from jaxqse._core._errors import LimitError
from jaxqse.hardware._device import Device, is_of_network
from jaxqse.sequential._counts import as_table, counts_of_jobs
from jaxqse.sequential._history import Setting
from jaxqse.sequential.device._calibration import steps_in
from jaxqse.sequential.device._driver import Driver

# IBM's service allows a job 10 million shots, and 26.8 million control instructions on a qubit,
# of which a gate takes up to five. The second limit here also spares the host's memory.
MOST_SHOTS, MOST_INSTRUCTIONS = 10**7, 10**6
PAUSES = (0.1, 1, 3, 9, 27)  # in seconds, before each new try; together they outlast a short outage
_FAILED = ("ERROR", "CANCELLED")


class Batch(NamedTuple):
    """Which circuits, and the shots of each. IBM's sampler and `backend.run` take one number."""

    names: list[str]
    shots: int


def batches(device: Device, shots: Mapping[str, int], length: int) -> Iterator[Batch]:
    """One for each number of shots, unless that would pass a limit. `length` is in instructions."""
    most = min(device.most_shots or MOST_SHOTS, MOST_SHOTS)
    groups: dict[int, Counter[str]] = defaultdict(Counter)  # how often each circuit has that many
    for name, total in shots.items():
        pieces = -(-total // most)  # even ones, as a small remainder may be too few for the backend
        each, larger = divmod(total, pieces)
        groups[each][name] = pieces - larger
        if larger:
            groups[each + 1][name] = larger
    for each, left in groups.items():
        if (rule := device.rule_against(each)) is not None:
            raise LimitError(
                f"a circuit needs {each:,} shots, and {device.name} takes only {rule}; "
                "give more queries, or a lower max_power"
            )
        size = min(MOST_SHOTS // each, max(MOST_INSTRUCTIONS // length, 1))
        size = min(size, device.most_circuits(each) or size)
        while left:
            yield Batch(taken := list(itertools.islice(left, size)), each)
            left -= Counter(taken)


def through_jobs(
    driver: Driver,
    device: Device,
    build: Callable[[Sequence[Setting]], list[QuantumCircuit]],
    step: int,
    settings: Sequence[Setting],
) -> dict[str, np.ndarray]:
    """A round's counts. `build` makes its circuits, whose steps have `step` instructions."""
    jobs = _Jobs(driver, device, settings, build(settings), step * max(map(steps_in, settings)))
    try:
        jobs.finish()
    except BaseException as error:
        jobs.abandon(wait=isinstance(error, Exception) and not isinstance(error, OSError))
        raise
    return counts_of_jobs(jobs.entries.values())


class _Jobs:
    """Those of one round, by their numbers: the saved `entries`, and the backend's own objects."""

    def __init__(
        self,
        driver: Driver,
        device: Device,
        settings: Sequence[Setting],
        circuits: Sequence[QuantumCircuit],
        length: int,
    ) -> None:
        self.driver, self.device, self.length = driver, device, length
        self.settings = {setting.name: setting for setting in settings}
        self.circuits = dict(zip(self.settings, circuits, strict=True))
        saved = driver.notes.get("jobs", [])
        self.entries = {x["number"]: x for x in saved if x["names"][0] in self.settings}
        self.running: dict[int, Any] = {}

    def finish(self) -> None:
        """Put every job in the queue, and then await each. A fault that may pass is waited out."""
        pauses = iter(PAUSES)
        while True:
            awaited = None
            try:
                self._recall()
                self._submit()
                for awaited in list(self.running):
                    self._collect(awaited)
                    pauses = iter(PAUSES)
                    self._save()
                return
            except Exception as error:
                may_pass = is_of_network(error) or awaited in self.running
                if not may_pass or (pause := next(pauses, None)) is None:
                    raise
            time.sleep(pause)

    def abandon(self, wait: bool) -> None:
        """Leave running the jobs that the file can find again. Read the others, or stop them."""
        for number, job in list(self.running.items()):
            if self.entries[number]["id"] is not None:
                continue
            with suppress(Exception):
                if self.driver.path is not None and (wait or _status(job) == "DONE"):
                    self._collect(number)
                    self._save()
                else:
                    job.cancel()

    def _recall(self) -> None:
        """Find the jobs of an earlier call. Any that failed, or cannot be had, is forgotten."""
        for number, entry in list(self.entries.items()):
            if "counts" not in entry and number not in self.running:
                job = self.device.retrieve(entry["id"])
                if job is None or _status(job) in _FAILED:
                    del self.entries[number]
                else:
                    self.running[number] = job

    def _submit(self) -> None:
        """Start jobs for all the shots that are still wanted."""
        wanted = Counter({name: setting.shots for name, setting in self.settings.items()})
        for entry in self.entries.values():
            wanted -= Counter(dict.fromkeys(entry["names"], entry["shots"]))
        for names, shots in batches(self.device, wanted, self.length):
            # The number gives the job's seed, so a run that resumes draws as an unbroken one would.
            number = next(k for k in itertools.count() if k not in self.entries)
            circuits = [self.circuits[name] for name in names]
            job = self.device.submit(circuits, shots, (self.driver.learner.rounds, number))
            entry = {"number": number, "names": names, "shots": shots, "id": None}
            self.entries[number], self.running[number] = entry, job
            if self.driver.path is not None and self.device.retrieves:
                entry["id"] = str(job.job_id())
                try:
                    self._save()
                except OSError:
                    entry["id"] = None  # as the file could not find it again
                    raise

    def _collect(self, number: int) -> None:
        """Wait for a job's counts. After an error it is still `running`, unless it has failed."""
        job, entry = self.running[number], self.entries[number]
        try:
            result = job.result()
        except Exception as error:
            if (status := _status(job)) in _FAILED or not (status or is_of_network(error)):
                del self.running[number], self.entries[number]
                self._save()
            raise
        try:
            if not getattr(result, "success", True):
                raise RuntimeError(f"a job on {self.device.name} failed: {result.status}")
            asked = [self.settings[name] for name in entry["names"]]
            entry["counts"] = as_table(result, asked, self.driver.learner.schedule.d).tolist()
        except Exception:
            del self.entries[number]  # asking for it again would give the same
            self._save()
            raise
        finally:
            del self.running[number]

    def _save(self) -> None:
        self.driver.notes["jobs"] = list(self.entries.values())
        self.driver.save()


def _status(job: Any) -> str | None:
    """Qiskit's name for it, or None if it cannot be had."""
    try:
        status = job.status()
    except Exception:
        return None
    return str(getattr(status, "name", status))
