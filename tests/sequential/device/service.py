"""A provider's backend, as far as `run` can tell. Its jobs run on a noiseless Aer."""

from itertools import count

from qiskit.circuit import Delay, Measure, Parameter
from qiskit.circuit.library import CXGate, RZGate, SXGate, XGate
from qiskit.providers import BackendV2, JobStatus, Options
from qiskit.transpiler import InstructionProperties, Target
from qiskit_aer import AerSimulator


def line_target(size=3, *more):
    """Equal qubits on a line, with IBM's gates, and `more` pairs of a gate and its places."""
    each, pairs = [(q,) for q in range(size)], [(q, q + 1) for q in range(size - 1)]
    gates = [(gate, each) for gate in (SXGate(), XGate(), Measure(), Delay(Parameter("t")))]
    target = Target(num_qubits=size)
    target.add_instruction(RZGate(Parameter("a")), {q: InstructionProperties(0, 0) for q in each})
    for gate, places in [*gates, (CXGate(), pairs), *more]:
        target.add_instruction(gate, {x: InstructionProperties(error=1e-4) for x in places})
    return target


class Job:
    def __init__(self, service, circuits, shots):
        self.service, self.number = service, len(service.jobs)
        self.names, self.shots, self.state = [c.name for c in circuits], shots, JobStatus.QUEUED
        self.circuits = [circuit.decompose(list(service.pulses)) for circuit in circuits]

    def job_id(self):
        return f"job{self.number}"

    def status(self):
        return self.state

    def cancel(self):
        self.state = JobStatus.CANCELLED

    def result(self):
        self.service.event("result", self)
        assert self.state not in (JobStatus.CANCELLED, JobStatus.ERROR)
        self.state = JobStatus.DONE
        seed = 10**6 * (self.number + 1)
        return AerSimulator().run(self.circuits, shots=self.shots, seed_simulator=seed).result()


class Service(BackendV2):
    """`faults` maps an event, such as ("result", 3) for the fourth, to an error or a function."""

    max_circuits = None
    target = property(lambda self: self._target)

    def __init__(self, target=None, faults=(), pulses=()):
        super().__init__(name="service")
        self._target, self.faults, self.pulses = target or line_target(), dict(faults), pulses
        self.jobs, self.clocks = [], {"run": count(), "result": count(), "retrieve": count()}

    @classmethod
    def _default_options(cls):
        return Options(shots=1024)

    def event(self, kind, job=None):
        fault = self.faults.get((kind, next(self.clocks[kind])))
        if isinstance(fault, BaseException):
            raise fault
        if fault:
            fault(job)

    def run(self, circuits, shots, **_):
        self.event("run")
        self.options.update_options(shots=shots)  # which holds them to its validator
        self.jobs.append(Job(self, circuits, shots))
        return self.jobs[-1]

    def shots(self):
        """Those that were paid for."""
        kept = (job for job in self.jobs if job.state is not JobStatus.CANCELLED)
        return sum(job.shots * len(job.names) for job in kept)


class Archive(Service):
    """It can also return a job by its id."""

    def retrieve_job(self, job_id):
        self.event("retrieve")
        return {job.job_id(): job for job in self.jobs}[job_id]
