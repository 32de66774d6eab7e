import json

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2
from qiskit.quantum_info import Statevector
from scipy.stats import unitary_group

import jaxqse as qse
from tests.circuits.simulators import probabilities

GATES = 'OPENQASM 2.0;\ninclude "qelib1.inc";\nqreg q[2];\nry(0.7) q[0];\ncx q[0],q[1];\nt q[1];\n'


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "gates.qasm").write_text(GATES)


def mean_infidelity(truth):
    """From the two files alone, decoded as the manual says."""
    circuit = qasm2.load("e.qasm", strict=True)
    with open("e.json") as file:
        description = json.load(file)
    [register] = circuit.cregs
    assert (register.name, register.size) == (description["register"], description["bits"])
    nodes = np.array(description["nodes"]) @ [1, 1j]
    chances = probabilities(circuit.decompose("query"))[: len(nodes)]
    assert chances.sum() == pytest.approx(1, abs=1e-9)
    return chances @ (1 - np.abs(nodes.conj() @ truth) ** 2)


@pytest.mark.parametrize(("options", "column"), [([], 1), (["--twirl"], 1), (["--column", 0], 0)])
def test_a_matrix_compiles_to_files_that_estimate_its_column(cli, options, column):
    np.save("U.npy", U := unitary_group.rvs(2, random_state=0))
    report = cli("compile", "U.npy", "--queries", 4, "--out", "e.qasm", "--json", *options).json
    assert report["infidelity"] == pytest.approx(float(qse.Probe.optimal(2, 4).infidelity()))
    assert mean_infidelity(U[:, column]) == pytest.approx(report["infidelity"], abs=1e-9)
    written = qasm2.load("e.qasm")
    assert written.count_ops()["query"] == 4
    assert report["two_qubit_gates"] == written.num_nonlocal_gates()
    assert (report["width"], report["depth"]) == (written.num_qubits, written.depth())


def test_a_circuit_on_two_qubits_gives_the_state_that_it_prepares(cli):
    (probe := qse.Probe.optimal(4, 4, L=1)).save("probe.json")
    outcome = cli("compile", "gates.qasm", "--probe", "probe.json", "--twirl", "--out", "e.qasm")
    assert "prepares from |00>" in outcome.out
    truth = Statevector(QuantumCircuit.from_qasm_str(GATES)).data
    assert mean_infidelity(truth) == pytest.approx(float(probe.infidelity()), abs=1e-9)


def test_an_opaque_gate_can_be_defined_afterwards(cli, tmp_path):
    report = cli("compile", "--opaque", "--queries", 2, "--out", "e.qasm", "--json").json
    path = tmp_path / "e.qasm"
    assert "opaque query q0;" in path.read_text()
    path.write_text(path.read_text().replace("opaque query q0;", "gate query q { ry(1.0) q; }"))
    assert mean_infidelity([np.cos(0.5), np.sin(0.5)]) == pytest.approx(report["infidelity"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--dim", 3, "--queries", 6], "power of two"),
        (["--queries", 100], "past the limit"),
        (["gates.qasm", "--probe", "probe.json"], "is for dimension 2"),
        (["gates.qasm", "--dim", 2, "--queries", 2], "has dimension 4"),
        (["state.npy", "--queries", 2], "holds a state"),
        (["gates.qasm", "--opaque", "--queries", 2], "give no FILE"),
        (["--probe", "probe.json", "--queries", 3], "is for 2 queries"),
        (["--probe", "probe.json", "--out", "probe.qasm"], "also an input"),
        (["--queries", 2, "--out", "e.json"], "end it in .qasm"),
        ([], "give --queries"),
    ],
)
def test_a_refusal_writes_nothing(cli, tmp_path, arguments, message):
    qse.Probe.optimal(2, 2).save("probe.json")
    np.save("state.npy", [0.6, 0.8])
    before = sorted(tmp_path.iterdir())
    assert message in cli("compile", "--out", "e.qasm", *arguments).refusal
    assert sorted(tmp_path.iterdir()) == before


def test_a_json_file_of_another_kind_is_not_replaced_by_the_description(cli, tmp_path):
    (tmp_path / "e.json").write_text('{"010": 7}')
    assert "choose another" in cli("compile", "--queries", 2, "--out", "e.qasm").refusal
    assert (tmp_path / "e.json").read_text() == '{"010": 7}'
