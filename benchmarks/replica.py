"""A few qubits of a device as a backend, which samples the counts that Aer would, but far faster.

Aer applies every gate of every circuit. This multiplies out the few steps that a circuit repeats,
from the same noise model, and raises them to a power. It takes `run`'s circuits as their programs,
just before Qiskit would hold them, so call `run` through `learned_on`.
"""

from functools import cache, reduce
from types import SimpleNamespace
from unittest import mock

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Measure, Parameter
from qiskit.circuit.library import CXGate, RXGate, RZGate, RZZGate, SXGate, XGate
from qiskit.providers import BackendV2, Options, QubitProperties
from qiskit.quantum_info import Operator, SuperOp
from qiskit.transpiler import InstructionProperties, Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, coherent_unitary_error
from qiskit_aer.noise.device import basic_device_gate_errors

import jaxqse as qse
from jaxqse.hardware._compiler import Compiler
from jaxqse.hardware._device import Device
from jaxqse.hardware._qubits import chosen_qubits
from jaxqse.hardware._query import steps_of
from jaxqse.sequential.device import _setup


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
        self.coherent = {}
        self._gate = cache(self._gate)
        bits = np.arange(2**self.count) >> np.arange(self.count)[:, None] & 1
        self._phases = 1j * (bits[:, None, :] - bits[:, :, None]).reshape(self.count, -1, 1)

    target = property(lambda self: self._target)
    max_circuits = None

    @classmethod
    def _default_options(cls):
        return Options()

    def miscalibrated(self, over_rotation=0.0, phase=0.0, zz=0.0):
        """With the errors of one drive in `sx` and `x`, and a turn about ZZ after each CX or CZ."""
        aside, turn = RZGate(phase / 2).to_matrix(), RXGate(np.pi / 2 + over_rotation).to_matrix()
        pulse = aside @ turn @ aside
        errors = {
            "sx": pulse @ SXGate().inverse().to_matrix(),
            "x": pulse @ pulse @ XGate().to_matrix(),
        }
        errors |= dict.fromkeys(["cx", "cz"], RZZGate(zz).to_matrix())
        errors = {k: x for k, x in errors.items() if not np.allclose(x, np.eye(len(x)), atol=1e-12)}
        for name in errors.keys() & set(self.target):
            for qubits in self.target[name]:
                error, noise = coherent_unitary_error(errors[name]), self.errors.get((name, qubits))
                self.errors[name, qubits] = error.compose(noise) if noise else error
        self.coherent = errors
        return self

    def true_gate(self, gate):
        """The matrix that `run` should find for a gate, with the coherent errors of its pulses."""
        circuit = QuantumCircuit(self.count)
        for part, qubits in steps_of(Compiler(Device(self), tuple(range(self.count))).query(gate)):
            circuit.append(part, qubits)
            if part.name in self.coherent:
                circuit.unitary(self.coherent[part.name], qubits)
        return Operator(circuit).data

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
        """Of pairs of a program and its query, from one round."""
        (first, query), rows = circuits[0], []
        U, block = self.superoperator(operations_of(query)), cache(self.superoperator)
        if self.meddle:
            U = self.meddle(int(first.name.split("_")[-2][1:]), U)
        for (_, before, stretches, after, queries), _ in circuits:
            use = U if queries else np.eye(len(U))
            state = use @ self.superoperator(before, self.start[:, None])
            for blocks, steps in stretches:
                partial = [np.eye(len(U))]
                for each in blocks:
                    partial.append(use @ block(each) @ partial[-1])
                cycles, rest = divmod(steps, len(blocks))
                state = partial[rest] @ np.linalg.matrix_power(partial[-1], cycles) @ state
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
        for name, angles, qubits in steps:
            if name == "rz":
                product = np.exp(angles[0] * self._phases[qubits[0]]) * product
            else:
                product = self._gate(name, qubits) @ product
        return product

    def _gate(self, name, qubits):
        channel = SuperOp(self.target.operation_from_name(name))
        if error := self.errors.get((name, qubits)):
            channel = channel.compose(error.to_quantumchannel())
        return SuperOp(np.eye(4**self.count)).compose(channel, list(qubits)).data


def operations_of(circuit):
    """The name, the angles and the qubits of each gate."""
    return [(gate.name, gate.params, tuple(qubits)) for gate, qubits in steps_of(circuit)]


def learned_on(backend, U, *arguments, **options):
    """`sequential.run`, on a replica or on any other backend."""
    if not isinstance(backend, Replica):
        return qse.sequential.run(U, backend, *arguments, **options)
    with mock.patch.object(_setup, "qiskit_circuits", lambda x, query, *_: [(y, query) for y in x]):
        return qse.sequential.run(U, backend, *arguments, **options)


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


def relaxing(count, damping, misread=(0.01, 0.05), excited=0.01):
    """Qubits that only relax: by `damping` in a pulse, and by three times that in a CX.

    By default 1 % of 0s are misread and 5 % of 1s, and 1 % of qubits start in |1>.
    """
    target = Target(qubit_properties=[QubitProperties(t1=1.0, t2=2.0)] * count)
    single = [(q,) for q in range(count)]
    gates = [(RZGate(Parameter("t")), single, 0), (Measure(), single, 0)]
    gates += [(SXGate(), single, damping), (XGate(), single, damping)]
    gates += [(CXGate(), [(0, 1), (1, 0)], 3 * damping)] * (count > 1)
    for gate, places, seconds in gates:
        properties = InstructionProperties(duration=seconds, error=0.0)
        target.add_instruction(gate, dict.fromkeys(places, properties))
    return Replica(f"{count} relaxing qubit(s)", target, [misread] * count, excited)
