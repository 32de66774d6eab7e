"""What runs is the user's U, on qubits that can run it."""

import copy

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2
from qiskit.circuit import Gate, Parameter
from qiskit.circuit.library import RXGate, RYGate, RZZGate, UnitaryGate
from qiskit.quantum_info import Operator
from qiskit.transpiler import InstructionProperties
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from qiskit_ibm_runtime.utils.backend_converter import convert_to_target

import jaxqse as qse
from jaxqse.hardware._compiler import Compiler, device_gates
from jaxqse.hardware._device import Device
from jaxqse.hardware._qubits import chosen_qubits
from jaxqse.hardware._query import as_query
from jaxqse.hardware._synthesis import is_gate
from jaxqse.sequential import run
from jaxqse.sequential.device._step import step_infidelity, typical_step
from tests.sequential.device.service import Service, line_target
from tests.sequential.devices import distance

pytestmark = pytest.mark.filterwarnings("ignore:each query is labelled")


def qasm(text, qubits=1):
    return qasm2.loads(f'OPENQASM 2.0; include "qelib1.inc"; qreg q[{qubits}]; {text}')


def named(name, circuit):
    circuit.name = name
    return circuit.to_instruction() if "barrier" in circuit.count_ops() else circuit.to_gate()


def holding(gate):
    circuit = QuantumCircuit(gate.num_qubits)
    circuit.append(gate, circuit.qubits)
    return circuit


def compiled(U, backend, qubits=None):
    gate = as_query(U, None, lambda _: None).instruction
    return Compiler(Device(backend), qubits or tuple(range(gate.num_qubits))).query(gate)


def names(circuit):
    return [step.name for step in circuit.data]


OWN_R = "gate r(a,b) p { ry(a) p; rz(b) p; } r(1.0,0.4) q[0];"
OWN_X = named("x", qasm("rx(pi + 0.3) q[0];"))


class OnlyAMatrix(Gate):
    def __array__(self, dtype=None, copy=None):
        return RYGate(0.4).to_matrix()


@pytest.mark.parametrize(
    ("U", "state"),
    [
        (qasm(OWN_R), [0.860 - 0.174j, 0.470 + 0.095j]),
        (OWN_X, RXGate(np.pi + 0.3).to_matrix()[:, 0]),
    ],
)
def test_a_users_gate_with_a_standard_name_is_the_one_that_is_learned(U, state):
    estimate = run(U, AerSimulator(seed_simulator=1), 3000, max_rounds=3)
    assert distance(estimate.state, np.array(state)) < estimate.radius(0.99) < 0.07


@pytest.mark.parametrize("backend", [AerSimulator(), Service()])
@pytest.mark.parametrize(
    "U",
    [
        holding(named("outer", holding(OWN_X))),
        holding(OWN_X.inverse(annotated=True)),
        named("cx", qasm("cz q[0],q[1];", 2)),
        OnlyAMatrix("sx", 1, []),
        *(named(x, qasm("ry(0.3) q[0];")) for x in ("unitary", "delay", "barrier", "diagonal")),
    ],
)
def test_no_name_hides_a_users_gate_at_any_depth(U, backend):
    circuit = compiled(U, backend)
    # A backend goes by the names alone.
    by_name = QuantumCircuit(circuit.qubits)
    for step in circuit.data:
        getattr(by_name, step.name)(*step.params, *step.qubits)
    assert is_gate(by_name, Operator(U).data)


def test_the_papers_experiment_calls_the_users_gate_too():
    e = qse.circuits.experiment(qse.Probe.optimal(2, 2), qasm(OWN_R))
    assert "r" not in names(e.circuit.decompose("query"))
    [query, _] = e.circuit.get_instructions("query")
    assert Operator(query.operation).equiv(Operator(qasm(OWN_R)))


def test_a_mere_declaration_of_a_native_gate_runs_as_that_gate_and_a_sequence_does_not():
    assert names(compiled(qasm("gate sx p { sdg p; h p; sdg p; } sx q[0];"), Service())) == ["sx"]
    assert names(compiled(named("x", qasm("x q; x q; x q;")), Service())) == ["x"] * 3
    assert names(compiled(qasm("opaque delay(t) p; delay(160) q[0];"), Service())) == ["delay"]


def test_only_the_gates_that_the_backend_lacks_are_compiled():
    triple = compiled(qasm("cx q[0],q[1]; cx q[0],q[1]; cx q[0],q[1]; h q[0];", 2), Service())
    assert names(triple) == ["cx", "cx", "cx", "rz", "sx", "rz"]
    (U := qasm("h q[0];", 2)).rzz(0.4, 0, 1)
    native = Service(line_target(2, (RZZGate(Parameter("a")), [(0, 1)])))
    assert names(compiled(U, native)) == ["rz", "sx", "rz", "rzz"]
    assert names(compiled(qasm("h q; h q;"), Service())).count("sx") == 2


@pytest.mark.parametrize("option", ["dynamical_decoupling.enable", "twirling.enable_gates"])
def test_a_sampler_that_would_rewrite_u_is_refused(option):
    group, name = option.split(".")
    with pytest.raises(qse.Refusal, match=f"options.{option} to False"):
        run(RYGate(1.0), SamplerV2(AerSimulator(), options={group: {name: True}}), 100)


@pytest.mark.parametrize(
    "U",
    [
        RYGate(float("nan")),
        holding(named("mine", holding(RYGate(float("inf"))))),
        UnitaryGate(np.full((2, 2), np.nan), check_input=False),
    ],
)
def test_a_gate_that_is_not_finite_is_refused(U):
    with pytest.raises(qse.Refusal, match="not finite"):
        run(U, AerSimulator(), 100)
    with pytest.raises(qse.Refusal, match="not finite"):
        qse.circuits.experiment(qse.Probe.optimal(2, 2), U)


def test_a_devices_own_pulse_runs_where_the_device_has_it():
    pulse = named("mypulse", qasm("rx(1.0) q[0];"))
    service = Service(line_target(3, (Gate("mypulse", 1, []), [(2,)])), pulses=["mypulse"])
    run(pulse, service, 100, max_rounds=1)
    circuit = service.jobs[0].circuits[0]
    assert {circuit.find_bit(q).index for step in circuit.data for q in step.qubits} == {2}
    assert names(compiled(pulse, service, (2,))) == ["mypulse"]
    with pytest.raises(qse.Refusal, match=r"mypulse .* does not work on the qubits \[0\]"):
        run(pulse, service, 100, qubits=[0])


@pytest.mark.parametrize(
    ("text", "count", "qubits"),
    [("cx q[1],q[0];", 2, (1, 0)), ("cx q[0],q[2]; cx q[2],q[1];", 3, (0, 2, 1))],
)
def test_the_qubits_are_put_in_the_order_in_which_us_gates_are_native(text, count, qubits):
    target, U = line_target(), qasm(text, count).to_gate()
    assert chosen_qubits(target, count, None, list(device_gates(target, U))) == qubits


def test_a_qubit_that_is_dead_or_has_no_rates_is_not_chosen():
    fake = FakeManilaV2()
    properties = copy.deepcopy(fake.properties()).to_dict()
    flag = {"date": properties["last_update_date"], "name": "operational", "unit": "", "value": 0}
    properties["qubits"][3].append(flag)
    dead = convert_to_target(fake.configuration(), type(fake.properties()).from_dict(properties))
    unrated = copy.deepcopy(fake.target)
    for name in ("sx", "x", "measure"):
        unrated.update_instruction_properties(name, (3,), InstructionProperties())
    for target in (dead, unrated):
        assert 3 not in chosen_qubits(target, 1, None) + chosen_qubits(target, 2, None)
    with pytest.raises(qse.Refusal, match="qubit 3 has no working pulse"):
        run(RYGate(1.0), Service(dead), 100, qubits=[3])
    with pytest.raises(qse.Refusal, match=r"no error rates for the qubits \[3\]"):
        run(RYGate(1.0), Service(unrated), 100, qubits=[3])


def test_a_delay_has_the_same_error_in_a_noise_model_as_on_its_backend():
    fake, U = FakeManilaV2(), QuantumCircuit(1)
    U.sx(0)
    U.delay(5, 0, "us")
    errors = []
    for backend in (fake, AerSimulator(noise_model=NoiseModel.from_backend(fake))):
        compiler = Compiler(Device(backend), (0,))
        errors.append(step_infidelity(compiler, typical_step(compiler, compiled(U, backend))))
    assert errors[1] == pytest.approx(errors[0], rel=0.01)
    assert errors[0] > 0.02
