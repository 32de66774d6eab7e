import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqse as qse
from jaxqse.inputs._load import read_source

qiskit = pytest.importorskip("qiskit")

TWO = 'OPENQASM 2.0;\ninclude "qelib1.inc";\nqreg q[2];\ncreg c[2];\n'
THREE = 'OPENQASM 3.0;\ninclude "stdgates.inc";\nqubit[2] q;\nbit[2] c;\n'


@pytest.mark.parametrize("version", ["qasm2", "qasm3"])
def test_an_exported_circuit_gives_its_unitary_up_to_a_phase(tmp_path, U, version):
    circuit = qiskit.QuantumCircuit(2)
    circuit.unitary(U, [0, 1])
    circuit = circuit.decompose()
    circuit.measure_all()
    path = tmp_path / "U.QASM"
    path.write_text(pytest.importorskip(f"qiskit.{version}").dumps(circuit))
    source = read_source(path)
    phase = np.vdot(U[:, 0], source.state())
    assert abs(phase) == pytest.approx(1)
    assert_allclose(qse.load(path), phase * U[:, 0], atol=1e-12)
    assert_allclose(source.state(2), phase * U[:, 2], atol=1e-12)
    assert_allclose(source.unitary(), phase * U[:, [1, 2, 3, 0]], atol=1e-12)
    assert_allclose(source.unitary(3), phase * U, atol=1e-12)
    assert source.describe(2).endswith("prepares from |10>")
    assert "qubit 0 is the rightmost bit" in source.qubit_order


@pytest.mark.parametrize(
    ("program", "state"),
    [
        (TWO + "x q[0];", [0, 1, 0, 0]),
        (THREE + "x q[0];", [0, 1, 0, 0]),
        (TWO + "x q[0]; measure q[0] -> c[0]; barrier q; x q[1]; measure q -> c;", [0, 0, 0, 1]),
        (TWO + "sx q[0]; sx q[0]; swap q[0], q[1]; // swap isn't in the standard", [0, 0, 1, 0]),
        (TWO + "gate swap a, b { x a; }\nswap q[0], q[1];", [0, 1, 0, 0]),  # the file's own swap
        (TWO + "qreg p[1]; x p[0];", np.eye(8)[4]),
        (THREE + "reset q;\n/* qubit[99] r; */ x q[1];\nc = measure q;", [0, 0, 1, 0]),
        (THREE + "for int i in [0:2] { x q[0]; }\nctrl @ s q[0], q[1];", [0, 1, 0, 0]),
        (THREE + "gphase(π/2);", [1j, 0, 0, 0]),
        (("// Größe\n" + TWO + "x q[1];").replace("\n", "\r\n").encode("utf-16"), [0, 0, 1, 0]),
    ],
)
def test_programs_give_their_states(read, program, state):
    assert_allclose(read(program, ".txt"), state, atol=1e-15)


@pytest.mark.parametrize(
    ("program", "angle"),
    [
        ("qreg q[1]; U(1/2, 0, 0) q[0];", 0.5),  # both can read it, and version 3 would give 0
        ("qreg q[1]; U(π/4, 0, 0) q[0];", np.pi / 4),
        ("qreg q[1]; const float t = 2**-1; U(t, 0, 0) q[0];", 0.5),
        ("qreg q[1]; inv @ U(arccos(0.5), 0, 0) q[0];", -np.pi / 3),
        ("qubit q;\nU(1, 0, 0) q;", 1),
    ],
)
def test_with_no_version_a_program_is_read_by_the_oldest_that_can(read, program, angle):
    assert_allclose(read(program), [np.cos(angle / 2), np.sin(angle / 2)], atol=1e-15)


def test_with_no_version_a_refusal_gives_the_fault_in_each(read):
    with pytest.raises(ValueError, match=r"line 2: .*version 3: line 3: gate 'no' is not defined"):
        read("qreg q[1];\nU(π, 0, 0) q[0];\nno q[0];")


def test_includes_are_found_beside_the_file(tmp_path):
    (tmp_path / "mine.inc").write_text("gate rzz(t) a, b { x b; }")
    (tmp_path / "main.qasm").write_text(TWO + 'include "mine.inc";\nrzz(0) q[0], q[1];')
    assert_allclose(qse.load(tmp_path / "main.qasm"), [0, 0, 1, 0])


@pytest.mark.parametrize(
    ("program", "message"),
    [
        (TWO + "measure q[0] -> c[0];\nh q[1];\nh q[0];\nh q[0];", "line 7: .*mid-circuit measure"),
        (THREE + "c[0] = measure q[0];\nh q[1];\nh q[0];", "line 7: .*mid-circuit measurement"),
        (TWO + "gate g a {\n h a;\n}\ng q[0];\nreset q[0];\nh q;", "line 9: .*mid-circuit reset"),
        (TWO + "measure q[0] -> c[0];\nif (c == 1) x q[1];", "line 6: .*branches on a"),
        (THREE + "input float theta;\nh q;\nrx(theta) q[0];", r"line 5: .*unbound .*\(theta\)"),
        (TWO + "rx(theta) q[0];", "line 5: unbound parameter: 'theta'"),
        (TWO + "opaque magic a;\nmagic q[0];", r"line 6: .*no definition \(magic\)"),
        (TWO + "gate g(t) a { rx(1/t) a; }\ng(0) q[0];", "line 6: .*cannot be evaluated"),
        (TWO + "h q[0];\nh r[0];", "line 6: 'r' is not defined"),
        (THREE + "h q[0];\nfoo q[0];", "line 6: .*'foo' is not defined"),
        (TWO + "h q[0];\ncx q[0], q[", "line 6: the file is truncated"),
        (THREE + "h q[0];\ncx q[0], q[", "line 6: the file is truncated"),
        (THREE + "h q[0];\nh q[0] ~ ?;", "line 6: "),
        ("OPENQASM 2.0;", "has no qubits"),
        (TWO + "qreg r[38];", "has 40 qubits.*past the limit of 8 GB"),
        (THREE + "qubit[4000000000] r;", "has 4000000002 qubits"),
        (TWO + "creg r[4000000000];", "bits, past the limit"),
    ],
)
def test_faults_are_named_with_their_line(read, capfd, program, message):
    with pytest.raises(ValueError, match=message):
        read(program, ".qasm")
    assert capfd.readouterr() == ("", "")


def test_a_gate_on_every_qubit_is_never_made_a_matrix(read):
    names = [f"a{k}" for k in range(16)]
    body = "h a0; " + " ".join(f"cx a0, {name};" for name in names[1:])
    wires = ", ".join(f"r[{k}]" for k in range(16))
    program = 'OPENQASM 2.0; include "qelib1.inc"; qreg r[16];'
    tracemalloc.start()
    state = read(f"{program} gate ghz {', '.join(names)} {{ {body} }} ghz {wires};", ".qasm")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(state[[0, -1]], np.sqrt(0.5))
    assert peak < 20 * state.nbytes


def test_without_qiskit_the_message_says_what_to_install(read, monkeypatch):
    monkeypatch.setattr("jaxqse.inputs.qasm._versions.find_spec", lambda module: None)
    with pytest.raises(ImportError, match=r'pip install qiskit "openqasm3\[parser\]"'):
        read(TWO, ".qasm")
