"""No shot is paid for twice, and limits show before the first job."""

import errno
import os
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit.library import RYGate
from qiskit.primitives import BackendSamplerV2, StatevectorSampler
from qiskit.providers import JobStatus
from qiskit.providers.basic_provider import BasicSimulator
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import SamplerV2 as RuntimeSampler

import jaxqse as qse
from jaxqse.hardware._device import Device
from jaxqse.sequential import Learner, Schedule, Setting, run
from jaxqse.sequential.device import _jobs
from tests.sequential.device.service import Archive, Service
from tests.sequential.devices import distance

U, SCHEDULE = RYGate(1.0), Schedule(2, 3000, max_rounds=3)


@pytest.fixture(autouse=True)
def _no_pauses(monkeypatch):
    monkeypatch.setattr(_jobs, "PAUSES", (0, 0))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.json"


@pytest.fixture(scope="module")
def unbroken():
    estimate = run(U, service := Service(), schedule=SCHEDULE)
    assert len(service.jobs) > 5
    return SimpleNamespace(state=estimate.state, shots=service.shots(), jobs=len(service.jobs))


def failed(job):
    job.state = JobStatus.ERROR
    raise RuntimeError("too hot")


@pytest.mark.parametrize(
    "faults",
    [
        {("result", 1): ConnectionError()},
        {("result", k): RuntimeError("a provider's own class") for k in (1, 2, 4, 5)},
        {("run", 2): TimeoutError()},
    ],
)
def test_a_fault_that_passes_costs_nothing(unbroken, faults):
    estimate = run(U, service := Service(faults=faults), schedule=SCHEDULE)
    np.testing.assert_array_equal(estimate.state, unbroken.state)
    assert len(service.jobs) == unbroken.jobs


@pytest.mark.parametrize(
    "faults",
    [
        {("result", 2): KeyboardInterrupt()},
        {("run", 2): ValueError("over the quota")},
        {("result", k): ConnectionError() for k in (2, 3, 4)} | {("retrieve", 0): OSError()},
    ],
)
def test_a_run_that_stops_collects_its_jobs_when_it_resumes(unbroken, path, faults):
    service = Archive(faults=faults)
    with pytest.raises(type(next(iter(faults.values())))):
        run(U, service, schedule=SCHEDULE, save=path)
    estimate = run(U, service, schedule=SCHEDULE, save=path)
    np.testing.assert_array_equal(estimate.state, unbroken.state)
    assert (len(service.jobs), service.shots()) == (unbroken.jobs, unbroken.shots)


@pytest.mark.parametrize("kind", [Service, Archive])
def test_only_the_job_that_failed_is_run_again(unbroken, path, kind):
    service = kind(faults={("result", 1): failed})
    with pytest.raises(RuntimeError, match="too hot"):
        run(U, service, schedule=SCHEDULE, save=path)
    run(U, service, schedule=SCHEDULE, save=path)
    assert len(service.jobs) == unbroken.jobs + 1


def test_jobs_that_the_backend_no_longer_knows_are_run_again(path):
    with pytest.raises(KeyboardInterrupt):
        run(U, Archive(faults={("result", 1): KeyboardInterrupt()}), schedule=SCHEDULE, save=path)
    assert run(U, Archive(), schedule=SCHEDULE, save=path).fits


@pytest.mark.parametrize(("kind", "saved"), [(Archive, False), (Service, True)])
def test_jobs_that_nobody_could_read_are_cancelled(path, kind, saved):
    service = kind(faults={("result", 1): KeyboardInterrupt()})
    with pytest.raises(KeyboardInterrupt):
        run(U, service, schedule=SCHEDULE, save=path if saved else None)
    assert {job.state for job in service.jobs[1:]} == {JobStatus.CANCELLED}


def test_a_result_that_reports_failure_is_not_taken():
    backend = AerSimulator()
    job = SimpleNamespace(result=lambda: SimpleNamespace(success=False, status="too hot"))
    backend.run = lambda *_, **__: job
    with pytest.raises(RuntimeError, match="failed: too hot"):
        run(U, backend, schedule=SCHEDULE)


def test_a_kill_at_any_write_loses_at_most_the_job_being_sent_and_leaves_no_stray_file(
    tmp_path, monkeypatch
):
    """A copy of the folder, taken just before the file is replaced, is what a kill leaves."""
    replace, kills, schedule = os.replace, [], Schedule(2, 300, max_rounds=2)

    def copying(source, target):
        copy = shutil.copytree(tmp_path / "run", tmp_path / f"killed{len(kills)}")
        kills.append((copy, list(service.jobs)))
        replace(source, target)

    (tmp_path / "run").mkdir()
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", copying)
        run(U, service := Archive(), schedule=schedule, save=tmp_path / "run/run.json")
    assert len(kills) > 2 * (total := len(service.jobs))
    for folder, service.jobs in kills:
        assert len(os.listdir(folder)) > 1
        run(U, service, schedule=schedule, save=folder / "run.json")
        assert (os.listdir(folder), len(service.jobs) <= total + 1) == (["run.json"], True)


@pytest.mark.parametrize("room", [0, 1, 2, 3, 5])
def test_a_full_disk_loses_no_shot(unbroken, path, monkeypatch, room):
    def filling(descriptor, left=iter(range(room, -99, -1))):  # noqa: B008
        if next(left) <= 0:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", filling)
        with pytest.raises(OSError, match="No space"):
            run(U, service := Archive(), schedule=SCHEDULE, save=path)
    assert set(os.listdir(path.parent)) <= {"run.json"}
    run(U, service, schedule=SCHEDULE, save=path)
    assert service.shots() == unbroken.shots


def test_a_second_run_on_the_file_is_refused(path):
    def second(_):
        with pytest.raises(qse.Refusal, match="another process is writing"):
            run(U, other, schedule=SCHEDULE, save=path)
        refused.append(True)

    other, refused = Service(), []
    run(U, Service(faults={("result", 0): second}), schedule=SCHEDULE, save=path)
    assert (refused, other.jobs) == ([True], [])


def limited(rule):
    service = Service()
    service.options.set_validator("shots", rule)
    return service


def test_jobs_are_split_at_the_backends_limit_on_shots():
    estimate = run(U, service := limited((1, 2000)), 10**5, max_power=3, max_rounds=3)
    assert distance(estimate.state, U.to_matrix()[:, 0]) < estimate.radius(0.999) < 0.01
    assert 1000 < max(job.shots for job in service.jobs) <= 2000


@pytest.mark.parametrize(
    ("rule", "options", "message"),
    [
        ((10, 2000), {"schedule": SCHEDULE}, "takes only from 10 to 2,000"),
        ([100, 1024], {"schedule": SCHEDULE}, r"takes only \[100, 1024\]"),
        ((1, 10), {"queries": 10**7, "max_power": 2}, "jobs on service, past the limit"),
    ],
)
def test_what_a_later_round_could_not_do_is_refused_before_the_first_job(
    path, rule, options, message
):
    with pytest.raises(qse.LimitError, match=message):
        run(U, service := limited(rule), save=path, **options)
    assert (service.jobs, os.listdir(path.parent)) == ([], [])


def test_a_run_that_would_take_hours_of_shots_is_refused_with_its_cost():
    with pytest.raises(qse.LimitError, match=r"take [\d,]+ shots, past the limit"):
        run(U, AerSimulator(), 10**12)


@given(
    st.lists(st.integers(1, 500), min_size=1, max_size=9), st.integers(1, 200), st.integers(1, 4)
)
def test_batches_keep_to_every_limit_and_take_each_shot_once(shots, most, circuits):
    service, wanted = limited((1, most)), dict(zip("abcdefghi", shots, strict=False))
    service.max_circuits, taken = circuits, dict.fromkeys(wanted, 0)
    for names, each in _jobs.batches(Device(service), wanted, _jobs.MOST_INSTRUCTIONS // 3):
        assert each <= most
        assert len(set(names)) == len(names) <= min(circuits, 3)
        taken |= {name: taken[name] + each for name in names}
    assert taken == wanted


def test_a_seed_splits_no_job_on_a_device():
    wanted = dict.fromkeys("abc", 5000)
    sampler = BackendSamplerV2(backend=Service(), options={"seed_simulator": 1})
    assert list(_jobs.batches(Device(sampler), wanted, 10)) == [(list("abc"), 5000)]


def seeded(backend):
    backend.set_options(seed_simulator=1)
    return backend


@pytest.mark.parametrize(
    "make",
    [
        lambda: AerSimulator(seed_simulator=1),
        lambda: seeded(BasicSimulator()),
        lambda: StatevectorSampler(seed=1),
        lambda: AerSampler(seed=1),
        lambda: AerSampler(options={"run_options": {"seed_simulator": 1}}),
        lambda: BackendSamplerV2(backend=AerSimulator(seed_simulator=1)),
        lambda: BackendSamplerV2(backend=BasicSimulator(), options={"seed_simulator": 1}),
        lambda: RuntimeSampler(AerSimulator(), options={"simulator": {"seed_simulator": 1}}),
    ],
)
def test_each_circuit_and_round_has_a_stream_of_its_own(make):
    def counts(number):
        learner = SimpleNamespace(rounds=number, schedule=SimpleNamespace(d=8))
        driver = SimpleNamespace(path=None, notes={}, learner=learner, save=lambda: None)
        return list(_jobs.through_jobs(driver, device, lambda _: [coins] * 2, 1, settings).values())

    device, settings = Device(make()), [Setting(1, 200, name, None, None) for name in "ab"]
    (coins := QuantumCircuit(3)).h(range(3))
    coins.measure_all()
    first, second, again = map(counts, (0, 1, 0))
    assert len(np.unique([*first, *second], axis=0)) == 4
    np.testing.assert_array_equal(first, again)


def test_a_program_may_tell_the_round_that_run_left(path):
    with pytest.raises(KeyboardInterrupt):
        run(U, Archive(faults={("result", 0): KeyboardInterrupt()}), schedule=SCHEDULE, save=path)
    learner, rng = Learner.load(path), np.random.default_rng(0)
    chances = [abs(s.after @ U.to_matrix() @ s.before[:, 0]) ** 2 for s in learner.ask()]
    learner.tell(rng.multinomial([s.shots for s in learner.ask()], chances))
    learner.save(path)
    assert run(U, Archive(), schedule=SCHEDULE, save=path).fits
