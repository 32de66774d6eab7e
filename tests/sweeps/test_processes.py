"""Real processes: several devices, several ranks, and signals. All traffic is on 127.0.0.1."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager

import jax
import pytest

import jaxqse as qse
from jaxqse.sweeps._cluster import join_cluster

# A shell's background job inherits an ignored Ctrl-C, so the handler is set again.
MAIN = """
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
from jaxqse.cli._main import main
main()
"""


@contextmanager
def started(*arguments, devices=1):
    """The command line in a new process, which sees no proxy, scheduler or JAX setting."""
    foreign = ("SLURM", "JAX_", "XLA_")
    env = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(foreign) and not name.lower().endswith("_proxy")
    }
    env |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    command = [sys.executable, "-c", MAIN, "sweep", "--no-cluster", *map(str, arguments)]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, env=env, text=True, stdout=pipe, stderr=pipe) as process:
        try:
            yield process
        finally:
            process.kill()


def finish(process):
    out, err = process.communicate(timeout=200)
    return process.returncode, out, err


def run_pair(first, second):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        flags = ["--coordinator", f"127.0.0.1:{free.getsockname()[1]}", "--processes", 2]
    with (
        started(*first, *flags, "--process-id", 0) as leader,
        started(*second, *flags, "--process-id", 1, devices=2) as follower,
    ):
        return finish(leader), finish(follower)


@pytest.mark.slow
def test_four_devices_give_the_rows_of_one(tmp_path, assert_same_rows):
    queries = [10, 20, 30, 40, 50, 60, 70]  # which leaves the devices unevenly filled
    options = ["--shots", 1500, "--out", tmp_path / "a.csv", "--json"]
    with started("--dim", 3, "--queries", *queries, *options, devices=4) as process:
        status, out, err = finish(process)
    assert status == 0, err
    assert_same_rows(json.loads(out)["rows"], qse.sweep(3, queries, shots=1500).rows)


@pytest.mark.slow
def test_two_processes_give_the_rows_of_one_and_only_the_first_writes(tmp_path, assert_same_rows):
    out = tmp_path / "0.csv"
    options = {"methods": "brassard", "task": "amplitude", "shots": 50_001, "seed": 5}
    qse.sweep(3, 30, out=out, **options)
    # The first point is resumed, and the third is past the limit on queries.
    grid = ["--dim", 3, "--queries", 30, 60, "1e13", 90, "--shots", 50_001, "--seed", 5]
    grid += ["--task", "amplitude", "--method", "brassard"]
    leader, follower = run_pair(
        [*grid, "--out", out, "--chunk", 5000], [*grid, "--out", tmp_path / "1.csv"]
    )
    assert leader[0] == 1, leader
    assert "2 new, 1 resumed, 1 failed" in leader[2]
    assert follower[:2] == (1, ""), follower
    assert list(tmp_path.iterdir()) == [out]
    assert_same_rows(qse.read_sweep(out), qse.sweep(3, [30, 60, 90], **options).rows)


@pytest.mark.slow
def test_a_refusal_in_one_process_stops_both(tmp_path):
    grid = ["--dim", 2, "--queries", 4, "--out", tmp_path / "a.csv"]
    for status, _, err in run_pair(grid, [*grid, "--seed", 1]):
        assert status == 2
        assert "were given different sweeps" in err


@pytest.mark.slow
def test_a_sweep_stopped_by_signals_resumes_to_the_unbroken_rows(tmp_path, cli):
    out, unbroken = tmp_path / "a.csv", tmp_path / "b.csv"
    grid = ["--task", "amplitude", "--method", "brassard", "--dim", 2, "--queries", "100:1e4:60"]
    grid += ["--shots", "2e5"]

    def lines():
        return out.read_bytes().count(b"\n") if out.exists() else 0

    for stop, status in [(signal.SIGKILL, -signal.SIGKILL), (signal.SIGINT, 130)]:
        goal, deadline = lines() + 3, time.monotonic() + 200
        with started(*grid, "--out", out) as process:
            while lines() < goal and process.poll() is None and time.monotonic() < deadline:
                time.sleep(0.005)
            process.send_signal(stop)
            ended = finish(process)
        assert ended[0] == status, ended
        assert "Traceback" not in ended[2]
        assert goal <= lines() < 61
    assert cli("sweep", *grid, "--out", out, "--json").json["resumed"] >= 5
    assert cli("sweep", *grid, "--out", unbroken).status == 0
    assert out.read_bytes() == unbroken.read_bytes()


@pytest.fixture
def joins(monkeypatch):
    """What `join_cluster` would ask of JAX. Nothing connects, and no setting changes."""
    calls = {}
    for name in [name for name in os.environ if name.startswith("SLURM")]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(jax.distributed, "initialize", lambda **options: calls.update(options))
    monkeypatch.setattr(jax.config, "update", calls.__setitem__)
    return calls


STEP = {"SLURM_STEP_NODELIST": "node[1-2]", "SLURM_NTASKS": "2", "SLURM_STEP_NUM_TASKS": "2"}


@pytest.mark.parametrize(
    ("variables", "detect", "method"),
    [
        (STEP, True, "slurm"),
        (STEP, False, None),
        (STEP | {"SLURM_STEP_NUM_TASKS": "1"}, True, None),
        ({"SLURM_NTASKS": "2"}, True, None),
        ({}, True, None),
    ],
)
def test_slurm_is_joined_only_in_a_step_of_several_tasks(
    variables, detect, method, joins, monkeypatch
):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    join_cluster(None, None, None, detect)
    assert joins.get("cluster_detection_method") == method


def test_a_loopback_job_listens_on_loopback_only_and_opens_no_collectives(joins):
    join_cluster("127.0.0.1:5000", 2, 1)
    assert joins["coordinator_bind_address"] == "127.0.0.1:5000"
    assert joins["cluster_detection_method"] == "deactivate"
    assert joins["jax_cpu_collectives_implementation"] is None


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("127.0.0.1:5000", None, None), "together"),
        (("127.0.0.1", 2, 0), "HOST:PORT"),
        (("127.0.0.1:70000", 2, 0), "HOST:PORT"),
        (("127.0.0.1:5000", 2, 2), "--process-id"),
    ],
)
def test_bad_cluster_flags_are_refused(flags, message, joins):
    with pytest.raises(ValueError, match=message):
        join_cluster(*flags)
    assert not joins


@pytest.mark.parametrize(
    ("variables", "gpus"),
    [
        ({"CUDA_VISIBLE_DEVICES": "0,1,2,3"}, [2]),
        ({"CUDA_VISIBLE_DEVICES": "2"}, [0]),
        ({"CUDA_VISIBLE_DEVICES": "0", "SLURM_GPUS_PER_TASK": "1"}, [0]),
        ({"ROCR_VISIBLE_DEVICES": "4,5", "SLURM_TRES_PER_TASK": "cpu=4,gres/gpu=2"}, [0, 1]),
        ({"CUDA_VISIBLE_DEVICES": "0,1", "JAX_LOCAL_DEVICE_IDS": "1"}, None),
        ({}, None),
    ],
)
def test_a_slurm_task_takes_only_gpus_that_it_sees(variables, gpus, joins, monkeypatch):
    for name in ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "JAX_LOCAL_DEVICE_IDS"):
        monkeypatch.delenv(name, raising=False)
    for name, value in (STEP | {"SLURM_LOCALID": "2"} | variables).items():
        monkeypatch.setenv(name, value)
    join_cluster(None, None, None)
    assert joins["local_device_ids"] == gpus


@pytest.mark.parametrize(
    ("task", "flags", "message"),
    [(0, [], "does not exist"), (1, [], "cannot join"), (1, ["--no-cluster"], "does not exist")],
)
def test_only_slurms_first_task_needs_the_folder(task, flags, message, joins, cli, monkeypatch):
    def stop(**_):
        raise RuntimeError("the test ends here")

    monkeypatch.setattr(jax.distributed, "initialize", stop)
    for name, value in (STEP | {"SLURM_PROCID": str(task)}).items():
        monkeypatch.setenv(name, value)
    assert message in cli("sweep", "--dim=2", "--queries=4", "--out=none/a.csv", *flags).refusal
