"""What other tools write, and the small files that show each kind of fault."""

from pathlib import Path

import numpy as np
import pytest
from numpy import cos, pi, sin
from numpy.testing import assert_allclose
from scipy.linalg import expm

import jaxqse as qse
from jaxqse.inputs._load import read_source

qiskit = pytest.importorskip("qiskit")

CASES = Path(__file__).parent / "cases"
TWO = 'OPENQASM 2.0;\ninclude "qelib1.inc";\nqreg q[2];\ncreg c[2];\n'
X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
XX, YY, ZZ = (np.kron(P, P) for P in (X, Y, Z))


def assert_same_up_to_phase(actual, wanted, atol=1e-12):
    wanted = np.asarray(wanted) * np.linalg.norm(actual) / np.linalg.norm(wanted)
    overlap = np.vdot(wanted, actual)
    assert_allclose(actual, wanted * overlap / abs(overlap), atol=atol)


def turn(generator, angle):
    return expm(-0.5j * angle * generator)


def axis(phase):
    return cos(phase) * X + sin(phase) * Y


def matrix(tmp_path, text):
    (tmp_path / "gate.qasm").write_text(text)
    return read_source(tmp_path / "gate.qasm").content.matrix()


TKET = np.kron(turn(Z, 0.2 * pi), np.eye(2)) @ turn(ZZ, 0.3 * pi)
TKET = TKET @ np.kron([1, 0], turn(axis(0.2 * pi), 0.5 * pi)[:, 0])


@pytest.mark.parametrize(
    ("name", "state", "warning"),
    [
        ("param_order", [0, 1], None),
        ("int_div", [cos(0.5), sin(0.5)], r"line 4: .*1\.0/2"),
        ("pow_half", [1, 0], r"line 4: .*1\.0/2"),
        ("for_index", [1, 1, 1, 1], None),
        ("const", [cos(0.25), sin(0.25)], None),
        ("power_op", [cos(pi / 8), sin(pi / 8)], None),
        ("arccos", [0.6, 0.8], None),
        ("braket_bell", [1, 0, 0, 1], None),
        ("initialize2", [0.6, 0, 0, 0.8], None),
        ("ancilla_reset", [1, 1, 0, 0], None),
        ("wide27", [1, 0, 0, 1], "kept: qubit 1, qubit 0"),
        ("tket_hqs", TKET, None),
        ("no_version", [cos(0.5), sin(0.5)], None),
        ("angle_division", [cos(0.375), sin(0.375)], None),
        ("complement", [cos(0.3), -sin(0.3)], None),
        ("unsigned", [cos(0.5), sin(0.5)], r"line 6: .*overflows uint\[32\]"),
        pytest.param("while_at_limit", [0, 1, 0, 0], None, marks=pytest.mark.slow),
    ],
)
def test_a_reported_file_gives_its_state(read, name, state, warning):
    text = (CASES / f"{name}.qasm").read_text()
    assert_same_up_to_phase(read(text, ".qasm", warns=warning), state)


def test_a_branch_is_refused_for_its_measurement():
    with pytest.raises(ValueError, match="line 7: the circuit branches on a mid-circuit measure"):
        qse.load(CASES / "branch_message.qasm")


def ms(first, second, angle):
    return turn(np.kron(axis(first), axis(second)), angle)


@pytest.mark.parametrize(
    ("gate", "wanted"),
    [
        ("i", np.eye(2)),
        ("si", np.diag([1, -1j])),
        ("ti", np.diag([1, (1 - 1j) / 2**0.5])),
        ("v", 1j**0.5 * turn(X, pi / 2)),
        ("vi", 1j**-0.5 * turn(X, -pi / 2)),
        ("phaseshift(0.3)", np.diag([1, np.exp(0.3j)])),
        ("prx(0.3, 0.5)", turn(axis(0.5), 0.3)),
        ("gpi(0.3)", axis(0.3)),
        ("gpi2(0.3)", turn(axis(0.3), pi / 2)),
        ("cnot", np.eye(4)[[0, 1, 3, 2]]),
        ("ccnot", np.eye(8)[[0, 1, 2, 3, 4, 5, 7, 6]]),
        ("cv", expm(0.25j * pi * np.kron(np.diag([0, 1]), np.eye(2) - X))),
        ("cphaseshift(0.3)", np.diag(np.exp([0, 0, 0, 0.3j]))),
        ("cphaseshift00(0.3)", np.diag(np.exp([0.3j, 0, 0, 0]))),
        ("cphaseshift01(0.3)", np.diag(np.exp([0, 0.3j, 0, 0]))),
        ("cphaseshift10(0.3)", np.diag(np.exp([0, 0, 0.3j, 0]))),
        ("iswap", np.diag([1, 1j, 1j, 1])[[0, 2, 1, 3]]),
        ("pswap(0.3)", np.diag(np.exp([0, 0.3j, 0.3j, 0]))[[0, 2, 1, 3]]),
        ("xy(0.3)", turn(XX + YY, -0.15)),
        ("xx(0.3)", turn(XX, 0.3)),
        ("yy(0.3)", turn(YY, 0.3)),
        ("zz(0.3)", turn(ZZ, 0.3)),
        ("ecr", (np.kron(X, np.eye(2)) - np.kron(Y, X)) / 2**0.5),
        ("ms(0.3, 0.5, 0.7)", ms(0.3, 0.5, 0.7)),
    ],
)
def test_a_gate_of_braket_has_its_published_matrix(tmp_path, gate, wanted):
    count = len(wanted).bit_length() - 1
    qubits = ", ".join(f"q[{k}]" for k in reversed(range(count)))
    text = f"OPENQASM 3.0;\nqubit[{count}] q;\n{gate} {qubits};"
    assert_allclose(matrix(tmp_path, text), wanted, atol=1e-14)


def test_brakets_pragmas_are_applied_or_skipped(read):
    shift = "[[0, 0, 0, 1.0], [0.6 - 0.8im, 0, 0, 0], [0, 1.0im, 0, 0], [0, 0, 1.0, 0]]"
    text = f"""OPENQASM 3.0;
        #pragma braket verbatim
        box{{
        rz(0.0) $0;
        }}
        #pragma braket unitary({shift}) $0, $1
        #pragma braket result expectation z($0) @ x($1)"""
    assert_allclose(read(text), [0, 0, 0.6 - 0.8j, 0])


@pytest.mark.parametrize(
    ("call", "wanted"),
    [
        ("Rz(0.3) q[0];", np.kron(np.eye(2), turn(Z, 0.3))),
        ("ZZ q[0], q[1];", turn(ZZ, pi / 2)),
        ("Rxxyyzz(0.3, 0.5, 0.7) q[0], q[1];", turn(0.3 * XX + 0.5 * YY + 0.7 * ZZ, 1)),
        ("cs q[0], q[1]; sleep(1) q[0]; order2 q[0], q[1];", np.diag([1, 1, 1, 1j])),
    ],
)
def test_a_gate_of_quantinuum_has_its_published_matrix(tmp_path, call, wanted):
    assert_same_up_to_phase(matrix(tmp_path, TWO.replace("qelib1", "hqslib1_dev") + call), wanted)


@pytest.mark.parametrize("version", ["qasm2", "qasm3"])
def test_every_standard_gate_of_qiskit_survives_its_export(read, version):
    rng, circuit = np.random.default_rng(0), qiskit.QuantumCircuit(4)
    circuit.h(range(4))
    for name, gate in qiskit.circuit.library.get_standard_gate_name_mapping().items():
        if isinstance(gate, qiskit.circuit.Gate) and (name, version) != ("global_phase", "qasm2"):
            made = gate.base_class(*rng.uniform(-3, 3, len(gate.params)))
            circuit.append(made, rng.permutation(4)[: gate.num_qubits].tolist())
    text = pytest.importorskip(f"qiskit.{version}").dumps(circuit)
    assert_same_up_to_phase(read(text), qiskit.quantum_info.Statevector(circuit).data)


@pytest.mark.parametrize(
    ("given", "state"),
    [([0.6, 0, 0.48j, -0.384 + 0.512j],) * 2, ("+l", [1, -1j, 1, -1j]), (2, [0, 0, 1, 0])],
)
def test_an_exported_initialize_gives_its_state(read, given, state):
    circuit = qiskit.QuantumCircuit(2)
    circuit.initialize(given)
    assert_same_up_to_phase(read(pytest.importorskip("qiskit.qasm2").dumps(circuit)), state)


def test_exported_save_instructions_are_skipped(read):
    pytest.importorskip("qiskit_aer")
    circuit = qiskit.QuantumCircuit(2)
    circuit.save_statevector()
    circuit.x(0)
    circuit.save_probabilities()
    assert_allclose(read(pytest.importorskip("qiskit.qasm2").dumps(circuit)), [0, 1, 0, 0])


@pytest.mark.parametrize("version", ["2.0", "3.0"])
def test_an_export_of_cirq_gives_its_state(read, version):
    cirq = pytest.importorskip("cirq")
    a, b = cirq.LineQubit.range(2)
    circuit = cirq.Circuit(cirq.X(a) ** -0.5, cirq.H(b) ** 0.3, cirq.CZ(a, b) ** 0.3)
    wanted = circuit.final_state_vector(qubit_order=[b, a], dtype=complex)
    circuit.append(cirq.measure(a, b))
    assert_same_up_to_phase(read(circuit.to_qasm(version=version)), wanted, atol=1e-9)


def test_an_export_of_pennylane_gives_its_state(read):
    qml = pytest.importorskip("pennylane")
    tape = qml.tape.QuantumScript([qml.H(0), qml.GlobalPhase(0.3), qml.Rot(1, 2, 3, wires=1)])
    wanted = qml.matrix(tape, wire_order=[1, 0])[:, 0]
    assert_same_up_to_phase(read(qml.to_openqasm(tape)), wanted)


def test_a_gate_of_a_nested_include_is_not_replaced_by_qiskits(tmp_path):
    (tmp_path / "outer.inc").write_text('include "inner.inc";')
    (tmp_path / "inner.inc").write_text("// not a swap\ngate swap a, b { x b; }")
    (tmp_path / "main.qasm").write_text(TWO + 'include "outer.inc";\nswap q[0], q[1];')
    assert_allclose(qse.load(tmp_path / "main.qasm"), [0, 0, 1, 0])
    (tmp_path / "inner.inc").write_text('include "outer.inc";')
    with pytest.raises(ValueError, match=r"line 5: 'outer\.inc' is included again"):
        qse.load(tmp_path / "main.qasm")


DOUBLING = "gate g0 a { x a; }" + "".join(
    f"gate g{k + 1} a {{ g{k} a; g{k} a; }}" for k in range(60)
)


@pytest.mark.parametrize(
    ("program", "cause"),
    [
        ("measure q[0] -> c[0];\nif(c[0]==1) x q[1];", "branches on a mid-circuit measurement"),
        ("gate init a { reset a; } h q[0];\ninit q[0];\nx q[1];", "mid-circuit reset"),
        ("gate g(t) a { rx(ln(t)) a; }\ng(-1) q[0];", "cannot be evaluated"),
        pytest.param(DOUBLING + "\ng60 q[0];", "more than 2,000,000 steps", id="doubling"),
    ],
)
def test_a_refusal_in_version_2_names_its_line_and_cause(read, program, cause):
    with pytest.raises(ValueError, match=f"line 6: .*{cause}"):
        read(TWO + program, ".qasm")
