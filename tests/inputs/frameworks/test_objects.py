import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqse as qse
from jaxqse.inputs._arrays import as_array, as_unitary
from jaxqse.inputs._operators import as_observable, as_projector
from tests.inputs.sources import as_state


def check_circuit(circuit, U):
    assert_allclose(as_array("U", circuit), U, atol=1e-12)
    assert_allclose(as_state("U", circuit), U[:, 0], atol=1e-12)
    assert_allclose(as_state("U", circuit, 2), U[:, 2], atol=1e-12)
    assert_allclose(as_unitary("U", circuit), np.roll(U, -1, axis=1), atol=1e-12)
    assert_allclose(as_unitary("U", [circuit, U]), [np.roll(U, -1, axis=1), U], atol=1e-12)


def check_matrix(operator, U):
    assert_allclose(as_unitary("U", operator), U, atol=1e-15)
    assert_allclose(as_state("U", operator), U[:, -1], atol=1e-15)


def test_no_framework_is_imported_for_arrays_or_text(tmp_path):
    (tmp_path / "U.csv").write_text("0,1\n1,0")
    code = """import sys, jaxqse
from jaxqse.inputs._arrays import labelled_state
labelled_state("U", jaxqse.load("U.csv"))
print(sorted({"qiskit", "cirq", "qutip", "pennylane", "pandas"} & set(sys.modules)))"""
    found = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True)
    assert found.stdout.strip() == b"[]", found.stderr


def test_qiskit_objects_give_the_same_matrix(qiskit, U):
    circuit = qiskit.QuantumCircuit(2)
    circuit.unitary(U, [0, 1])
    for form in (circuit, circuit.decompose(), circuit.to_gate()):
        check_circuit(form, U)
    check_matrix(qiskit.quantum_info.Operator(U), U)
    assert_allclose(as_state("psi", qiskit.quantum_info.Statevector(U[0])), U[0])


def test_cirq_objects_give_the_same_matrix(cirq, U):
    operation = cirq.MatrixGate(U).on(*cirq.LineQubit.range(2))
    measured = cirq.Circuit(operation, cirq.measure(*operation.qubits))
    nested = cirq.Circuit(cirq.CircuitOperation(measured.freeze()))
    for form in (operation.gate, operation, measured, nested):
        check_circuit(form, U)


def test_pennylane_objects_give_the_same_matrix(qml, U):
    @qml.qnode(qml.device("default.qubit", wires=["a", "b"]))
    def node():
        qml.QubitUnitary(U, ["a", "b"])
        return qml.probs()

    operator = qml.QubitUnitary(U, [0, 1])
    for form in (operator, qml.tape.QuantumScript([operator]), node):
        check_circuit(form, U)
    assert_allclose(as_state("psi", qml.numpy.array(U[0])), U[0])


def test_qutip_objects_give_the_same_matrix(qutip, U):
    for storage in ("dense", "csr", "dia"):
        check_matrix(qutip.Qobj(U).to(storage), U)
    assert_allclose(as_state("psi", qutip.Qobj(U[0])), U[0])
    assert_allclose(as_array("kraus", [qutip.Qobj(U), qutip.qeye(4)]), [U, np.eye(4)])


def test_flipping_qubit_0_gives_qiskits_own_state(qiskit):
    circuit = qiskit.QuantumCircuit(3)
    circuit.x(0)
    assert_allclose(as_state("U", circuit), qiskit.quantum_info.Statevector(circuit).data)
    assert as_state("U", circuit)[0b001] == 1


def test_flipping_qubit_0_gives_cirqs_own_state(cirq):
    a, b, c = cirq.LineQubit.range(3)
    circuit = cirq.Circuit(cirq.I(c), cirq.I(b), cirq.X(a))
    assert_allclose(as_state("U", circuit), circuit.final_state_vector())
    assert as_state("U", circuit)[0b100] == 1


def test_flipping_qubit_0_gives_pennylanes_own_state(qml):
    operator = qml.I(2) @ qml.X(0) @ qml.I(1)
    tape = qml.tape.QuantumScript([operator], [qml.state()])
    assert_allclose(as_state("U", operator), qml.device("default.qubit").execute(tape))
    assert as_state("U", operator)[0b100] == 1


def test_flipping_qubit_0_gives_qutips_own_state(qutip):
    flip = qutip.tensor(qutip.sigmax(), qutip.qeye(2), qutip.qeye(2))
    ket = flip * qutip.basis([2, 2, 2], [0, 0, 0])
    assert_allclose(as_state("U", flip, 0), ket.full().ravel())
    assert as_state("U", ket)[0b100] == 1


@pytest.mark.parametrize("qubits", [5, 14])  # the larger has its gates fused
def test_random_circuits_match_qiskits_simulator(qiskit, qubits):
    circuit = pytest.importorskip("qiskit.circuit.random").random_circuit(qubits, 8, seed=3)
    circuit.global_phase = 0.3
    expected = qiskit.quantum_info.Statevector(circuit).data
    assert_allclose(as_state("U", circuit), expected, atol=1e-12)


def test_wide_qiskit_gates_are_decomposed(qiskit, monkeypatch):
    monkeypatch.setenv("JAXQSE_MEMORY_GB", "0.01")
    circuit = qiskit.QuantumCircuit(11)
    circuit.initialize([0.6, 0.8j], 0)
    circuit.x(range(1, 10))
    circuit.mcx(list(range(10)), 10)
    circuit.append(qiskit.circuit.library.QFTGate(11), range(11))
    before = np.zeros(2**11, complex)
    before[[0b01111111110, 0b11111111111]] = 0.6, 0.8j
    assert_allclose(as_state("U", circuit), np.fft.ifft(before, norm="ortho"), atol=1e-12)


def test_random_circuits_with_wide_gates_and_qutrits_match_cirqs_simulator(cirq):
    circuit = cirq.testing.random_circuit(10, 6, 0.9, random_state=3)
    circuit.append(cirq.qft(*sorted(circuit.all_qubits())))
    circuit.append(cirq.XPowGate(dimension=3, exponent=0.3).on(cirq.LineQid(0, 3)))
    expected = circuit.final_state_vector(dtype=np.complex128)
    assert_allclose(as_state("U", circuit), expected, atol=1e-12)


def test_templates_match_pennylanes_simulator(qml):
    weights = np.random.default_rng(3).normal(size=(2, 10, 3))
    operators = [
        qml.StatePrep([0.6, 0, 0, 0.8j], [3, 1]),
        qml.StronglyEntanglingLayers(weights, range(10)),
        qml.GlobalPhase(0.4),
        qml.QFT(range(10)),
    ]
    tape = qml.tape.QuantumScript(operators, [qml.state()])
    expected = qml.execute([tape], qml.device("default.qubit"))[0]
    assert_allclose(as_state("U", tape), expected, atol=1e-12)


def test_observables_and_projectors_keep_each_frameworks_order(qiskit, cirq, qml, qutip):
    Y, Z = np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
    a, b = cirq.LineQubit.range(2)
    for observable in (
        qiskit.quantum_info.SparsePauliOp(["YZ", "IZ"], [2, 1]),
        2 * cirq.Y(a) * cirq.Z(b) + cirq.Z(b),
        qml.Z(1) + 2 * qml.Y(0) @ qml.Z(1),
        qutip.tensor(2 * qutip.sigmay() + 1, qutip.sigmaz()),
    ):
        assert_allclose(as_observable("A", observable, 4), np.kron(2 * Y + np.eye(2), Z))
    assert_allclose(as_projector("P", qml.Projector([1, 0], [0, 1]), 4), np.diag([0, 0, 1, 0]))


def refuses(value, message):
    with pytest.raises((ValueError, TypeError), match=message):
        as_state("source", value)


def test_qiskit_objects_that_are_not_unitary_are_refused(qiskit, U):
    def circuit(*steps):
        built = qiskit.QuantumCircuit(1, 1)
        for method, *arguments in steps:
            getattr(built, method)(*arguments)
        return built

    refuses(circuit(("rx", qiskit.circuit.Parameter("t"), 0)), r"unbound parameters \(t\)")
    refuses(circuit(("measure", 0, 0), ("h", 0)), "mid-circuit measurement")
    refuses(circuit(("h", 0), ("reset", 0)), "mid-circuit reset")
    refuses(circuit(("rx", np.nan, 0)), "not finite")
    refuses(qiskit.QuantumCircuit(40), "has 40 qubits")
    refuses(qiskit.quantum_info.DensityMatrix(U[0]), "density matrix")
    refuses(qiskit.quantum_info.SuperOp(qiskit.quantum_info.Operator(U)), "is a channel")
    with pytest.raises(ValueError, match="matrix of U needs about"):
        as_unitary("U", qiskit.QuantumCircuit(20))


def test_cirq_objects_that_are_not_unitary_are_refused(cirq):
    a, b = cirq.LineQubit.range(2)
    refuses(cirq.X(a) ** pytest.importorskip("sympy").Symbol("t"), r"unbound parameters \(t\)")
    refuses(cirq.Circuit(cirq.measure(a), cirq.H(a)), "mid-circuit measurement")
    refuses(cirq.Circuit(cirq.H(a), cirq.reset(a)), "mid-circuit reset")
    refuses(
        cirq.Circuit(cirq.measure(a, key="m"), cirq.X(b).with_classical_controls("m")), "branch"
    )
    refuses(cirq.depolarize(0.1)(a), "noise")
    refuses(cirq.Circuit(cirq.H.on_each(cirq.LineQubit.range(40))), "has 40 qubits")


def test_pennylane_objects_that_are_not_unitary_are_refused(qml):
    def measured():
        qml.cond(qml.measure(0), qml.X)(1)
        return qml.probs()

    device = qml.device("default.qubit")
    refuses(qml.QNode(measured, device), "mid-circuit measurement")
    refuses(qml.QNode(lambda angle: qml.probs(), device), "unbound parameters")
    refuses(qml.X(0) + qml.Z(0), "not unitary")
    refuses(qml.RX(np.array([0.1, 0.2]), 0), "batch of parameters")
    refuses(qml.AmplitudeDamping(0.1, 0), "noise")
    refuses(qml.QFT(range(40)), "has 40 qubits")


def test_qutip_objects_that_are_not_unitary_are_refused(qutip):
    refuses(qutip.ket2dm(qutip.basis(2, 0)), "density matrix")
    refuses(qutip.basis(2, 0).dag(), r"'bra'.*\.dag\(\)")
    refuses(qutip.to_super(qutip.sigmax()), "'super'")


def test_every_function_takes_a_circuit_for_the_same_state(qiskit, U):
    circuit = qiskit.QuantumCircuit(2)
    circuit.unitary(U, [0, 1])
    key, probe = jax.random.key(0), qse.Probe.analytic(4, 4000)
    states = qse.estimate_state(key, circuit, probe).states
    V = qse.measure(key, circuit, probe)
    assert abs(np.vdot(states[0], U[:, 0])) > 0.999
    assert abs(np.vdot(V[0, :, -1], U[:, 0])) > 0.999
    assert qse.log_likelihood(probe, circuit, V[0]) == pytest.approx(
        qse.log_likelihood(probe, U[:, ::-1], V[0])
    )
