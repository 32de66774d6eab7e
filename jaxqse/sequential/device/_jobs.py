"""A round's circuits as few jobs as a service allows, and their counts as one table."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from jaxqse.sequential.device._device import Device
from jaxqse.sequential.learner._counts import as_table
from jaxqse.sequential.learner._settings import Setting

# IBM's service allows a job 10 million shots, and 26.8 million control instructions on a qubit,
# of which a gate takes up to five. The second limit here also spares the host's memory.
MOST_SHOTS, MOST_INSTRUCTIONS = 10**7, 10**6
# Aer seeds a job's circuits this far apart, and may seed a circuit's shots one apart.
_AER_SEED_GAP = 2113


class Job(NamedTuple):
    """Which circuits, and the shots of each. IBM's sampler and `backend.run` take one number."""

    members: list[int]
    shots: int


def round_counts(
    device: Device, settings: Sequence[Setting], circuits: Sequence[QuantumCircuit], number: int
) -> np.ndarray:
    """(settings, d) counts of round `number`. All its jobs join the queue before any is awaited."""
    jobs, started = list(split(device, settings, circuits)), []
    table = np.zeros((len(settings), 2 ** circuits[0].num_clbits), np.int64)
    try:
        for k, (members, shots) in enumerate(jobs):
            seed = None if device.seed is None else _derived(device.seed, number, k)
            started.append(device.submit([circuits[m] for m in members], shots, seed))
        for (members, shots), job in zip(jobs, started, strict=True):
            if not getattr(result := job.result(), "success", True):
                raise RuntimeError(f"a job on {device.name} failed: {result.status}")
            asked = [replace(settings[m], shots=shots) for m in members]
            table[members] += as_table(result, asked, table.shape[1])
    except BaseException:
        for job in started:  # nobody will read them, and a device's time is paid for
            with suppress(Exception):
                job.cancel()
        raise
    return table


def split(
    device: Device, settings: Sequence[Setting], circuits: Sequence[QuantumCircuit]
) -> Iterator[Job]:
    """One job for each number of shots, unless that would pass a limit."""
    groups: dict[int, list[int]] = {}
    for k, setting in enumerate(settings):
        whole, rest = divmod(setting.shots, MOST_SHOTS)
        for shots in [MOST_SHOTS] * whole + [rest] * bool(rest):
            groups.setdefault(shots, []).append(k)
    longest = max(map(len, circuits))
    for shots, members in groups.items():
        most = min(
            MOST_SHOTS // shots,
            max(MOST_INSTRUCTIONS // longest, 1),
            getattr(device.backend, "max_circuits", None) or len(members),
        )
        if _shares_streams(device, shots):
            most = 1
        yield from (Job(members[k : k + most], shots) for k in range(0, len(members), most))


def _shares_streams(device: Device, shots: int) -> bool:
    """Whether a simulator could draw the same random numbers for two circuits of one job."""
    if device.seed is not None and (device.is_sampler or device.name == "basic_simulator"):
        return True
    local = device.simulated or hasattr(getattr(device.backend, "options", None), "noise_model")
    return local and shots > _AER_SEED_GAP


def _derived(seed: int, number: int, job: int) -> int:
    """Of 31 bits, which every simulator takes, and not 0, which some take for none."""
    return int(np.random.SeedSequence([seed % 2**64, number, job]).generate_state(1)[0]) >> 1 or 1
