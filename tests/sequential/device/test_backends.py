"""What is sent to a backend: its gates and its qubits, and the error of a step."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, PermutationGate, UnitaryGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import (
    Operator,
    Statevector,
    SuperOp,
    process_fidelity,
    random_clifford,
    random_unitary,
)
from qiskit.transpiler import InstructionProperties, Target
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from qiskit_ibm_runtime.utils.validations import validate_isa_circuits

import jaxqse as qse
from jaxqse.hardware._compiler import Compiler
from jaxqse.hardware._device import Device
from jaxqse.hardware._qubits import chosen_qubits
from jaxqse.hardware._synthesis import in_basic_gates, is_gate
from jaxqse.sequential.device._step import step_infidelity, typical_step
from tests.sequential.device.service import Service
from tests.sequential.device.test_circuits import round_circuits, second_round
from tests.sequential.devices import probabilities


def one_way_line(entangler):
    basis, edges = ["rz", "sx", "x", entangler], [[0, 1], [2, 1], [2, 3]]
    return GenericBackendV2(4, basis, coupling_map=edges, seed=0)


@pytest.mark.parametrize("entangler", ["cx", "cz", "ecr"])
@pytest.mark.parametrize("qubits", [(2,), (1, 2), (3, 1, 2)])
def test_circuits_are_exact_and_pass_ibms_check(entangler, qubits):
    backend, U = one_way_line(entangler), random_unitary(2 ** len(qubits), seed=0).data
    compiler = Compiler(Device(backend), qubits)
    query = compiler.query(UnitaryGate(U, label="U"))
    assert is_gate(query, U)
    nearly = np.diag(np.exp(1e-6j * np.arange(len(U)) ** 2))
    assert is_gate(compiler.known([in_basic_gates(U), in_basic_gates(nearly)])[1], nearly)
    circuits = round_circuits(second_round(U)[-2:], query, compiler)
    validate_isa_circuits(circuits, backend.target)
    if len(qubits) == 2:
        assert circuits[0].count_ops()[entangler] <= 1 + 3 * 3 + 2 * 3 + 2


@pytest.mark.parametrize(
    "basis",
    [
        ["rz", "sx", "cz"],
        ["rz", "sx", "ecr"],
        ["rz", "rx", "iswap"],
        ["rz", "r", "rxx"],
        ["u", "cx"],
    ],
)
def test_twirled_and_mirrored_gates_are_the_same_gates_in_any_basis(basis):
    backend, U = Service(Target.from_configuration([*basis, "measure"], 2)), random_unitary(4, 0)
    compiler, settings = Compiler(Device(backend), (0, 1)), second_round(U.data, 9)[:9:4]
    circuits = round_circuits(settings, compiler.query(UnitaryGate(U)), compiler)
    assert set(circuits[0].count_ops()) == {*basis, "barrier", "measure"}
    assert (compiler.pulse is None) == ("u" in basis)
    found = [Statevector(c.remove_final_measurements(False)).probabilities() for c in circuits]
    np.testing.assert_allclose(found, probabilities(settings, U.data), atol=1e-9)


def test_a_circuit_in_the_backends_gates_is_untouched():
    echo = QuantumCircuit(1)
    echo.x(0)
    echo.delay(160, 0)
    echo.x(0)
    echo.x(0)
    assert Compiler(Device(FakeManilaV2()), (0,)).query(echo.to_instruction()) == echo


def test_any_operations_on_a_line_leave_the_qubits_in_place():
    gate = QuantumCircuit(3)
    gate.crx(0.3, 2, 0)
    gate.append(CXGate(ctrl_state=0), [0, 2])
    gate.swap(0, 2)
    gate.append(PermutationGate([1, 2, 0]), range(3))
    gate.append(random_clifford(2, seed=0), [2, 0])
    query = Compiler(Device(one_way_line("cz")), (0, 1, 2)).query(gate.to_instruction())
    assert is_gate(query, Operator(gate).data)


def test_bad_qubits_and_dead_couplings_are_avoided():
    target = one_way_line("cz").target
    for name in ("sx", "x", "measure", "cz"):
        for place in list(target[name]):
            target.update_instruction_properties(name, place, InstructionProperties(error=1e-3))
    target.update_instruction_properties("measure", (0,), InstructionProperties(error=0.2))
    target.update_instruction_properties("sx", (1,), InstructionProperties(error=2e-3))
    assert chosen_qubits(target, 1, None) == (2,)
    assert chosen_qubits(target, 2, None) == (2, 3)
    target.update_instruction_properties("cz", (2, 3), InstructionProperties(error=1.0))
    assert chosen_qubits(target, 2, None) == (1, 2)
    assert chosen_qubits(target, 3, None) == (0, 1, 2)
    with pytest.raises(qse.Refusal, match="neighbours"):
        chosen_qubits(target, 2, [2, 3])


@pytest.mark.parametrize("through_aer", [False, True])
def test_a_steps_error_is_the_one_that_aer_simulates(through_aer):
    aer = AerSimulator.from_backend(fake := FakeManilaV2())
    compiler = Compiler(Device(aer if through_aer else fake), (0, 1))
    step = typical_step(compiler, compiler.query(UnitaryGate(random_unitary(4, seed=0))))
    ideal, saving = Operator(step), step.copy()
    saving.save_superop()
    noisy = SuperOp(aer.run(saving, method="superop").result().data()["superop"])
    expected = 1 - process_fidelity(noisy, ideal)
    assert step_infidelity(compiler, step) == pytest.approx(expected, rel=0.02)
