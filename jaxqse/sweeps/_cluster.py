"""Several processes on one sweep: starting `jax.distributed`, and the messages between them.

Processes share only a summary of each grid point, so they send it through the coordinator's
key-value store. That needs no collectives, and is the same code on every kind of device.
"""

import itertools
import json
import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax

from jaxqse._core._checks import integer
from jaxqse._core._errors import InputError
from jaxqse._core._jax_internals import cluster_store

_LOOPBACK = ("127.0.0.1", "localhost", "[::1]")
_POLL_MILLISECONDS = 1000  # Ctrl-C is seen only between two waits
_teams = itertools.count()


def join_cluster(
    coordinator: str | None, processes: int | None, process_id: int | None, detect: bool = True
) -> None:
    """Start `jax.distributed` from the three settings, or from SLURM's if `detect`, or not at all.

    Call it before anything starts JAX's backend.
    """
    options: dict[str, Any]
    if (coordinator, processes, process_id) != (None, None, None):
        if coordinator is None or processes is None or process_id is None:
            raise InputError("give --coordinator, --processes and --process-id together")
        host, _, port = coordinator.rpartition(":")
        if not host or not port.isdecimal() or not 0 < int(port) < 2**16:
            raise InputError(f"--coordinator must be HOST:PORT, got {coordinator!r}")
        options = {
            "coordinator_address": coordinator,
            "num_processes": integer("--processes", processes, 1),
            "process_id": integer("--process-id", process_id, 0, processes - 1),
            # JAX would listen on every interface, even for a job that stays on one machine.
            "coordinator_bind_address": coordinator if host in _LOOPBACK else None,
            "cluster_detection_method": "deactivate",
        }
    elif detect and _in_slurm_step():
        options = {"cluster_detection_method": "slurm", "local_device_ids": _slurm_gpus()}
    else:
        return
    # Gloo would open a port of its own, and the preemption service would swallow SIGTERM.
    jax.config.update("jax_cpu_collectives_implementation", None)
    if "jax_enable_preemption_service" in jax.config.values:
        jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(**options)
    except RuntimeError as error:
        raise InputError(f"cannot join the other processes: {error}") from None


def is_first_process(process_id: int | None, detect: bool = True) -> bool:
    """Whether this process is the one that writes. It can be asked before `join_cluster`."""
    if process_id is None and detect and _in_slurm_step():
        return os.environ.get("SLURM_PROCID", "0") == "0"
    return not process_id


def _slurm_gpus() -> list[int] | None:
    """The GPUs for this task, numbered among those that it sees. None leaves the choice to JAX.

    JAX gives a node's k-th task GPU k, which is right only if every task sees all the node's GPUs.
    """
    names = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")
    visible = next(filter(None, map(os.environ.get, names)), None)
    if visible is None or os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    count = len(visible.split(","))
    bound = "gpu" in os.environ.get("SLURM_TRES_PER_TASK", "")
    if bound or "SLURM_GPUS_PER_TASK" in os.environ:  # those that it sees are its own
        return list(range(count))
    return [int(os.environ.get("SLURM_LOCALID", "0")) % count]


def _in_slurm_step() -> bool:
    """Whether `srun` started several tasks. A batch script itself has SLURM_NTASKS but no step."""
    tasks = os.environ.get("SLURM_STEP_NUM_TASKS", os.environ.get("SLURM_NTASKS", "1"))
    return "SLURM_STEP_NODELIST" in os.environ and tasks.isdecimal() and int(tasks) > 1


class Team:
    """The processes of one sweep. As a context, it tells the others if this one stops early."""

    def __init__(self) -> None:
        self.index, self.size = jax.process_index(), jax.process_count()
        self._round = 0
        if self.size > 1:
            self._store = cluster_store()
            self._prefix = f"jaxqse/{next(_teams)}"

    def __enter__(self) -> "Team":
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is not None and self.size > 1:
            reason = f"process {self.index} stopped: {str(error) or type(error).__name__}"
            with suppress(jax.errors.JaxRuntimeError):  # another may have stopped first
                self._store.key_value_set(f"{self._prefix}/stopped", reason)

    def decide(self, part: Any, combine: Callable[[list[Any]], Any]) -> Any:
        """Run `combine` on every process's part, in process 0 alone, and return its result in all.

        Parts and the result are JSON values.
        """
        if self.size == 1:
            return combine([part])
        self._round += 1
        here, before = (f"{self._prefix}/{k}/" for k in (self._round, self._round - 1))
        if self.index:
            self._store.key_value_set(f"{here}{self.index}", json.dumps(part))
            return self._wait(f"{here}result")
        parts = [part, *(self._wait(f"{here}{other}") for other in range(1, self.size))]
        self._store.key_value_delete(before)
        result = combine(parts)
        self._store.key_value_set(f"{here}result", json.dumps(result))
        return result

    def _wait(self, name: str) -> Any:
        """Short waits leave room for Ctrl-C. JAX's heartbeat ends the job if a process dies."""
        while (value := self._get(name, _POLL_MILLISECONDS)) is None:
            if reason := self._get(f"{self._prefix}/stopped", _POLL_MILLISECONDS // 10):
                raise InputError(reason)
        return json.loads(value)

    def _get(self, name: str, milliseconds: int) -> str | None:
        """None if the key has not been set by then."""
        try:
            return self._store.blocking_key_value_get(name, milliseconds)
        except jax.errors.JaxRuntimeError as error:
            if "DEADLINE_EXCEEDED" in str(error):
                return None
            raise ConnectionError(f"lost the coordinator: {error}") from None
