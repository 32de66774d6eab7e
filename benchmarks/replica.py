"""A few qubits of a device as a backend, which samples the counts that Aer would, but far faster.

Aer applies every gate of every circuit. This multiplies out one step of a circuit, from the same
noise model, and raises it to a power. It takes only the circuits that `sequential.run` builds.
"""

from functools import cache, reduce
from itertools import islice
from types import SimpleNamespace

import numpy as np
from qiskit.circuit import Measure, Parameter
from qiskit.circuit.library import CXGate, RZGate, SXGate, XGate
from qiskit.providers import BackendV2, Options, QubitProperties
from qiskit.quantum_info import SuperOp
from qiskit.transpiler import InstructionProperties, Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_aer.noise.device import basic_device_gate_errors

from jaxqse.hardware._qubits import chosen_qubits


class Replica(BackendV2):
    """`misread` has, for each qubit, the chances of reading 0 as 1 and 1 as 0.

    `excited` is the chance that a qubit starts in |1>. `meddle(round, U)` replaces U's
    superoperator in that round, and `backwards` reverses the bits of each outcome.
    """

    def __init__(self, name, target, misread, excited=0.0):
        super().__init__(name=name)
        self._target, self.count = target, target.num_qubits
        self.errors = {(n, q): e for n, q, e in basic_device_gate_errors(target=target)}
        self.readouts = [np.array([[1 - up, up], [down, 1 - down]]) for up, down in misread]
        self.reading = reduce(np.kron, self.readouts[::-1])
        self.start = np.diag(reduce(np.kron, [[1 - excited, excited]] * self.count)).ravel()
        self.rng, self.meddle, self.backwards = np.random.default_rng(0), None, False
        self._gate = cache(self._gate)
        bits = np.arange(2**self.count) >> np.arange(self.count)[:, None] & 1
        self._phases = 1j * (bits[:, None, :] - bits[:, :, None]).reshape(self.count, -1, 1)

    target = property(lambda self: self._target)
    max_circuits = None

    @classmethod
    def _default_options(cls):
        return Options()

    def aer(self):
        """Aer, with the same gates and the same errors, except that of preparation."""
        model = NoiseModel(basis_gates=list(self.target.operation_names))
        for (name, qubits), error in self.errors.items():
            model.add_quantum_error(error, name, qubits)
        for qubit, readout in enumerate(self.readouts):
            model.add_readout_error(readout, [qubit])
        return AerSimulator.from_backend(self, noise_model=model, method="density_matrix")

    def run(self, circuits, shots):
        counts = self.rng.multinomial(shots, self.probabilities(circuits))
        return SimpleNamespace(result=lambda: counts)

    def probabilities(self, circuits):
        """Of one round's circuits, whose barriers part preparation, U, known gate, U, and so on."""
        first = circuits[0]
        power = first.count_ops()["barrier"] // 2
        _, query, between = islice(blocks(first.data), 3)
        U = self.superoperator(query)
        if self.meddle:
            U = self.meddle(int(first.name.split("_")[-2][1:]), U)
        middle = U @ np.linalg.matrix_power(self.superoperator(between) @ U, power - 1)
        length = power * (len(query) + len(between) + 2) - len(between)
        rows = []
        for circuit in circuits:
            before = next(blocks(circuit.data))
            (after,) = blocks(circuit.data[len(before) + length :])
            state = middle @ self.superoperator(before, self.start[:, None])
            rows.append(self.read(self.superoperator(after, state)))
        return np.array(rows)

    def read(self, state):
        """The chance of each outcome."""
        chances = np.diagonal(state.reshape(2**self.count, -1)).real.clip(0) @ self.reading
        chances = chances.reshape((2,) * self.count).T.ravel() if self.backwards else chances
        return chances / chances.sum()

    def superoperator(self, steps, product=None):
        """These instructions with their errors, times `product`."""
        product = np.eye(4**self.count) if product is None else product
        for step in steps:
            qubits = tuple(qubit._index for qubit in step.qubits)
            if step.name == "rz":
                product = np.exp(step.params[0] * self._phases[qubits[0]]) * product
            else:
                product = self._gate(step.name, qubits) @ product
        return product

    def _gate(self, name, qubits):
        channel = SuperOp(self.target.operation_from_name(name))
        if error := self.errors.get((name, qubits)):
            channel = channel.compose(error.to_quantumchannel())
        return SuperOp(np.eye(4**self.count)).compose(channel, list(qubits)).data


def blocks(steps):
    """The instructions before each barrier, since the last."""
    block = []
    for step in steps:
        if step.name == "barrier":
            yield block
            block = []
        else:
            block.append(step)


def replica_of(fake, count):
    """The qubits of a fake backend that `run` would choose, numbered from 0."""
    source, qubits = fake.target, chosen_qubits(fake.target, count, None)
    target = Target(dt=source.dt, qubit_properties=[source.qubit_properties[q] for q in qubits])
    for name in sorted({"rz", "sx", "x", "cx", "cz", "ecr", "measure"} & set(source)):
        kept = {
            tuple(map(qubits.index, place)): properties
            for place, properties in source[name].items()
            if set(place) <= set(qubits)
        }
        if kept:
            target.add_instruction(source.operation_from_name(name), kept)
    stated = [fake.properties().qubit_property(q) for q in qubits]
    misread = [(x["prob_meas1_prep0"][0], x["prob_meas0_prep1"][0]) for x in stated]
    return Replica(f"{type(fake).__name__} {list(qubits)}", target, misread)


def relaxing(count, damping):
    """Qubits that only relax: by `damping` in a pulse, and by three times that in a CX.

    A 0 is misread 1 % of the time and a 1 is misread 5 %, and 1 % of qubits start in |1>.
    """
    target = Target(qubit_properties=[QubitProperties(t1=1.0, t2=2.0)] * count)
    single = [(q,) for q in range(count)]
    gates = [(RZGate(Parameter("t")), single, 0), (Measure(), single, 0)]
    gates += [(SXGate(), single, damping), (XGate(), single, damping)]
    gates += [(CXGate(), [(0, 1), (1, 0)], 3 * damping)] * (count > 1)
    for gate, places, seconds in gates:
        properties = InstructionProperties(duration=seconds, error=0.0)
        target.add_instruction(gate, dict.fromkeys(places, properties))
    return Replica(f"{count} relaxing qubit(s)", target, [(0.01, 0.05)] * count, excited=0.01)
