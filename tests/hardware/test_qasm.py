import re

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2, qasm3
from qiskit.circuit import Gate
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Operator

from jaxqse.hardware._qasm import gate_definition, opaque_query, qasm_text
from jaxqse.inputs._load import read_source

KEPT = (
    "x q[0]; y q[1]; z q[0]; h q[1]; s q[0]; sdg q[1]; t q[0]; tdg q[1]; cx q[0],q[1]; "
    "cx q[1],q[0]; cy q[1],q[0]; cz q[0],q[1]; ch q[0],q[1]; rx(-4) q[0]; ry(0.7) q[1]; "
    "rz(16) q[0]; u1(-2) q[1]; crz(5) q[1],q[0]; cu1(1e-5) q[0],q[1]; sx q[1]; u3(1,2,3) q[0]; "
    "rzz(1e-5) q[0],q[1]; swap q[0],q[1]; cp(1e-5) q[0],q[1];"
)
DECOMPOSED = "cu3(1,2,3) q[0],q[1]; gate r(a,b) c { ry(a) c; rz(b) c; } r(1,2) q[0];"


def written(tmp_path, gates, qubits=2):
    """The original circuit, and the text of one that calls it as a query."""
    text = f'OPENQASM 2.0; include "qelib1.inc"; qreg q[{qubits}]; {gates}'
    (path := tmp_path / "U.qasm").write_text(text)
    circuit = QuantumCircuit(qubits)
    circuit.append(opaque_query(qubits), range(qubits))
    return QuantumCircuit.from_qasm_str(text), qasm_text(
        circuit, gate_definition(read_source(path).content, qubits)
    )


def assert_same_up_to_phase(a, b, atol=1e-11):
    overlap = np.vdot(a, b)
    np.testing.assert_allclose(a * overlap / abs(overlap), b, rtol=0, atol=atol)


def test_a_files_standard_gates_keep_their_names_and_angles(tmp_path):
    original, text = written(tmp_path, KEPT)
    body = qasm2.loads(text, strict=True).decompose("query")
    gates = [step for step in body.data if step.name != "barrier"]
    assert [step.name for step in gates] == [step.name for step in original.data]
    for found, step in zip(gates, original.data, strict=True):
        assert found.qubits == step.qubits
        assert found.params == pytest.approx(step.params, abs=1e-14)


@pytest.mark.parametrize("gates", [KEPT, DECOMPOSED, "gate own a { x a; } own q[1];", ""])
def test_qiskit_reads_the_written_gate_as_the_files_own(tmp_path, gates):
    original, text = written(tmp_path, gates)
    assert_same_up_to_phase(Operator(qasm2.loads(text, strict=True)).data, Operator(original).data)


def test_gates_keep_their_qubits_in_a_wider_register(tmp_path):
    gates = KEPT.replace("q[1]", "q[2]") + DECOMPOSED + "cu3(1,2,3) q[2],q[1];"
    original, text = written(tmp_path, gates, 3)
    assert_same_up_to_phase(Operator(qasm2.loads(text, strict=True)).data, Operator(original).data)


def test_cirq_reads_it_too_without_the_barriers(tmp_path):
    pytest.importorskip("ply")
    reader = pytest.importorskip("cirq.contrib.qasm_import")
    original, text = written(tmp_path, KEPT + DECOMPOSED)
    circuit = reader.circuit_from_qasm(re.sub(r"(?m)^ *barrier .*$", "", text))
    # Cirq 1.5's reader rounds tiny angles.
    assert_same_up_to_phase(circuit.unitary(), Operator(original.reverse_bits()).data, 1e-5)


@pytest.mark.parametrize("export", [qasm2.dumps, qasm3.dumps])
def test_every_standard_gate_that_qiskit_exports_keeps_its_name(tmp_path, export):
    original, rng = QuantumCircuit(3), np.random.default_rng(0)
    for name, kind in get_standard_gate_name_mapping().items():
        if isinstance(kind, Gate) and 0 < kind.num_qubits < 3 and name not in ("cu3", "u"):
            gate = kind.base_class(*rng.uniform(-9, 9, len(kind.params)))
            original.append(gate, rng.permutation(3)[: kind.num_qubits].tolist())
    (path := tmp_path / "U.qasm").write_text(export(original))
    definition = gate_definition(read_source(path).content, 3)
    calls = re.findall(r"(?m)^  (\w+)", definition.partition("gate query")[2])
    assert calls[::2] == [step.name for step in original.data]
    text = f'OPENQASM 2.0; include "qelib1.inc"; {definition} qreg q[3]; query q[0],q[1],q[2];'
    assert_same_up_to_phase(Operator(qasm2.loads(text, strict=True)).data, Operator(original).data)
