import json

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2
from qiskit.quantum_info import Operator, Statevector
from scipy.stats import unitary_group

import jaxqse as qse
from tests.circuits.simulators import probabilities
from tests.hardware.test_query import compiled_queries

HEADER = 'OPENQASM 2.0;\ninclude "qelib1.inc";\n'
GATES = HEADER + "qreg q[2];\nry(0.7) q[0];\ncx q[0],q[1];\nt q[1];\n"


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


@pytest.mark.parametrize("name", ["U.qasm", "U.npy"])
def test_a_gate_near_the_identity_is_written_exactly(cli, tmp_path, name):
    np.save("U.npy", U := np.diag(np.exp([0, 0, 0, 1e-5j])))
    (tmp_path / "U.qasm").write_text(HEADER + "qreg q[2]; cu1(1e-5) q[0],q[1];")
    assert cli("compile", name, "--queries", 1, "--out", "e.qasm").status == 0
    [query] = qasm2.load("e.qasm").get_instructions("query")
    found = Operator(query.operation).data
    np.testing.assert_allclose(found / found[0, 0], U, rtol=0, atol=1e-12)


@pytest.mark.parametrize("level", [1, 2, 3])
@pytest.mark.parametrize(
    ("gates", "expected"),
    [
        ("qreg q[1]; x q; barrier q; x q; barrier q; sx q;", ["sx", "x", "x"]),
        ("qreg q[2]; cz q[0],q[1]; barrier q; cz q[0],q[1]; x q[1];", ["cz", "cz", "x"]),
    ],
)
def test_a_compiler_cannot_cancel_the_files_echo(cli, tmp_path, gates, expected, level):
    (tmp_path / "U.qasm").write_text(HEADER + gates)
    assert cli("compile", "U.qasm", "--queries", 1, "--out", "e.qasm").status == 0
    assert compiled_queries(qasm2.load("e.qasm"), level) == expected


def test_an_echo_that_is_the_identity_survives_once_the_query_is_decomposed(cli, tmp_path):
    (tmp_path / "U.qasm").write_text(HEADER + "qreg q[1]; x q; barrier q; x q;")
    assert cli("compile", "U.qasm", "--queries", 1, "--out", "e.qasm").status == 0
    assert compiled_queries(qasm2.load("e.qasm").decompose("query"), 3) == ["x", "x"]


def test_a_full_disk_leaves_no_circuit_without_its_description(cli, tmp_path, monkeypatch):
    def full_at_the_second(descriptor, room=[1]):  # noqa: B006
        if not room:
            raise OSError(28, "No space left on device")
        room.pop()

    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", full_at_the_second)
        assert "e.qasm: No space" in cli("compile", "--queries", 2, "--out", "e.qasm").refusal
    assert {path.name for path in tmp_path.iterdir()} == {"gates.qasm", "e.json"}
    assert cli("compile", "--queries", 2, "--out", "e.qasm").status == 0


def test_a_description_beside_another_experiments_circuit_is_refused(cli, tmp_path):
    cli("compile", "--queries", 2, "--out", "other.qasm")
    cli("compile", "--queries", 2, "--twirl", "--out", "e.qasm")
    (tmp_path / "other.qasm").replace(tmp_path / "e.qasm")
    (tmp_path / "counts.json").write_text('{"000": 7}')
    assert "the circuit beside it" in cli("combine", "e.json", "counts.json").refusal
