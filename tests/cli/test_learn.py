import csv
import json
import os
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from qiskit import qasm2
from qiskit.quantum_info import Operator, Statevector
from scipy.stats import unitary_group

import jaxqse as qse
from jaxqse.inputs._load import read_source
from jaxqse.sequential.files._simulated import simulated_counts
from jaxqse.sequential.files._writing import circuit_texts, gate_definition
from jaxqse.sequential.learner._settings import Place, Stage
from jaxqse.sequential.schedule._design import Design
from tests.sequential import devices

HEAD = 'OPENQASM 2.0;\ninclude "qelib1.inc";\n'
GATES = {
    2: "qreg q[1]; ry(0.7) q[0]; rz(0.3) q[0];",
    4: "qreg q[2]; ry(0.7) q[0]; cx q[0],q[1]; rx(0.4) q[1]; t q[0];",
    8: "qreg q[3]; h q[0]; ry(0.3) q[2]; ccx q[2],q[0],q[1]; cswap q[1],q[0],q[2];",
}
START = "learn", "U.qasm", "--queries", 3000, "--max-power", 10, "--out", "run"
AGAIN = "learn", "--out", "run"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("U.qasm").write_text(HEAD + GATES[2])


def matrix(text):
    return Operator(qasm2.loads(text, custom_instructions=qasm2.LEGACY_CUSTOM_INSTRUCTIONS)).data


def by_qiskit(text, shots, seed):
    state = Statevector(qasm2.loads(text).remove_final_measurements(inplace=False))
    state.seed(seed)
    return {str(bits): int(n) for bits, n in state.sample_counts(shots).items()}


def by_cirq(text, shots, seed):
    """As docs/devices.md does it."""
    cirq = pytest.importorskip("cirq")
    circuit = pytest.importorskip("cirq.contrib.qasm_import").circuit_from_qasm(text)
    result = cirq.Simulator(seed=seed).run(circuit, repetitions=shots)
    bits = np.hstack([result.measurements[key] for key in sorted(result.measurements)[::-1]])
    return ["".join(map(str, shot)) for shot in bits]


def run_round(folder, device=by_qiskit):
    """Each circuit's counts, as a user who follows the instructions gets them."""
    rows = csv.DictReader(Path(folder, "shots.csv").read_text().splitlines())
    return {
        row["register"]: device(
            Path(folder, row["file"]).read_text(), int(row["shots"]), 1000 * int(folder[-2:]) + k
        )
        for k, row in enumerate(rows)
    }


def save(path, counts):
    Path(path).write_text(json.dumps(counts))


def snapshot():
    return {path: path.read_bytes() for path in Path("run").rglob("*") if path.is_file()}


def state_of(record):
    return np.array(record["estimate"]["state"]) @ [1, 1j]


@pytest.mark.parametrize(
    ("d", "device", "options"),
    [
        (2, by_qiskit, ["--column", 1]),
        pytest.param(4, by_cirq, ["--no-barriers", "--max-rounds", 4], marks=pytest.mark.slow),
    ],
)
def test_counts_from_another_framework_give_the_state(cli, d, device, options):
    Path("U.qasm").write_text(HEAD + GATES[d])
    record = cli(*START, *options, "--json").json
    while due := record["next"]:
        for name, counts in run_round(due["folder"], device).items():
            save(f"{due['folder']}/{name}.json", counts)
        record = cli(*AGAIN, "--json").json
    estimate, truth = record["estimate"], matrix(HEAD + GATES[d])[:, int(d == 2)]
    assert (record["done"], estimate["fits"], "error" in estimate) == (True, True, False)
    assert estimate["queries"] == record["planned_queries"] <= 3000
    assert devices.distance(state_of(record), truth) < 1.5 * estimate["radius"] < 0.035 * d
    assert cli(*START, "--json").json == record


@pytest.mark.parametrize("d", GATES)
@pytest.mark.parametrize("as_matrix", [False, True])
def test_qiskit_and_cirq_read_the_circuit_that_a_setting_asks_for(d, as_matrix):
    cirq, reader = pytest.importorskip("cirq"), pytest.importorskip("cirq.contrib.qasm_import")
    Path("U.qasm").write_text(HEAD + GATES[d])
    V, random = unitary_group.rvs(d, 2, random_state=d)
    U = random if as_matrix else matrix(HEAD + GATES[d])
    qubits = d.bit_length() - 1
    definition = gate_definition(U if as_matrix else read_source("U.qasm").content, qubits)
    for power in (1, 4):
        settings = [
            qse.sequential.Setting(power, 1, "qse_c", Stage(Design(d), 0, V), Place(2, 1, 1))
        ]
        (expected,) = devices.probabilities(settings, U)
        circuit = qasm2.loads(*circuit_texts(settings, definition, True))
        assert circuit.count_ops()["query"] == power < circuit.count_ops()["barrier"] / 2
        found = Statevector(circuit.remove_final_measurements(inplace=False)).probabilities()
        np.testing.assert_allclose(found, expected, atol=1e-10)
        circuit = reader.circuit_from_qasm(*circuit_texts(settings, definition, False))
        order = [cirq.NamedQubit(f"q_{k}") for k in reversed(range(qubits))]
        found = circuit.final_state_vector(qubit_order=order, ignore_terminal_measurements=True)
        np.testing.assert_allclose(abs(found) ** 2, expected, atol=1e-10)


def test_the_simulated_device_has_the_probabilities_of_the_definition():
    (V, U), noise = unitary_group.rvs(4, 2, random_state=0), qse.Channel.amplitude_damping(4, 0.1)
    settings = [qse.sequential.Setting(3, 10**12, "c", Stage(Design(4), 0, V), Place(2, 1, 1))]
    counts = simulated_counts(settings, U, noise, np.random.default_rng(0))["c"]
    found = [counts[bits] / 1e12 for bits in ("00", "01", "10", "11")]
    np.testing.assert_allclose(
        [found], devices.probabilities(settings, U, noise.kraus()), atol=1e-5
    )


def test_without_all_of_the_counts_it_says_what_is_missing_and_changes_nothing(cli):
    assert "Round 1 has 18 circuits" in cli(*START).out
    before, counts = snapshot(), run_round("run/round_01")
    assert "Round 1 has 18 circuits" in cli(*AGAIN).out
    assert snapshot() == before
    last, rest = counts.popitem(), counts
    save("run/round_01/most.json", rest)
    save("run/round_01/last.txt", dict([last]))
    status, out, err = cli(*AGAIN)
    assert (status, "last.txt is not read" in err) == (0, True)
    assert f"1 of them have no counts yet, such as {last[0]}" in out
    save(f"run/round_01/{last[0]} (1).JSON", {"counts": last[1], "device": "ours"})
    save("run/round_01/a copy.json", rest)
    assert "Round 2 has" in cli(*AGAIN).out


def test_wrong_counts_are_refused_with_their_file_and_nothing_is_lost(cli):
    cli(*START)
    save("run/round_01/counts.json", first := run_round("run/round_01"))
    cli(*AGAIN)
    counts, before = run_round("run/round_02"), snapshot()
    name = next(iter(counts))
    for content, cause in [
        (first, "belong to round 1, and round 2 is due"),
        ({"qse_0123abcd_r2_c0": counts[name]}, "another experiment"),
        (list(counts.values()), "does not say which circuit"),
        ({}, "does not say which circuit"),
        ({name: {"0": 10**6}}, "take exactly that many"),
        ({name: "run/learner.json"}, "must be like"),
        (7, "must be like"),
        ([{name: {bit: sum(counts[name].values())}} for bit in "01"], "holds other counts"),
    ]:
        save("run/round_02/new.json", content)
        message = cli(*AGAIN).refusal
        assert "new.json" in message
        assert cause in message
    os.remove("run/round_02/new.json")
    assert (snapshot(), cli(*AGAIN).err) == (before, "")
    flipped = {name: {"10"[int(bit)]: n for bit, n in own.items()} for name, own in first.items()}
    for changed in (flipped, counts):
        save("run/round_01/counts.json", changed)
        with warnings.catch_warnings(action="always"):
            assert "round_01 are not those that were taken in" in cli(*AGAIN).err


def test_another_gate_or_other_options_are_refused_and_the_same_are_not(cli):
    cli(*START, "--noise", "depolarizing:0.01")
    before = snapshot()
    Path("turned.qasm").write_text(HEAD + GATES[2].replace("0.7", "0.70001"))
    Path("longer.qasm").write_text(HEAD + GATES[2] + "x q[0]; x q[0];")
    for options, cause in [
        (["turned.qasm"], "another gate"),
        (["longer.qasm"], "another gate"),
        (["--queries", 4000], "began with --queries 3000"),
        (["--noise", "dephasing:0.01"], "--noise depolarizing:0.01"),
        (["--simulate"], "no --simulate"),
        (["--guess", "U.qasm"], "no --guess"),
        (["--column", -1], "--column 0"),
    ]:
        assert cause in cli(*AGAIN, *options).refusal
    assert cli(*START, "--noise", "Depolarising:1e-2", "--dim", 2, "--column", -2).status == 0
    assert snapshot() == before
    os.remove("run/learner.json")
    assert "no learner.json" in cli(*START).refusal


def test_barriers_can_be_dropped_later_and_a_users_definition_is_kept(cli):
    first = cli("learn", "--opaque", "--queries", 100, "--out", "run", "--json").json
    one, two = (Path(circuit["file"]) for circuit in first["next"]["circuits"][:2])
    assert "opaque query" in (text := two.read_text())
    one.write_text("mine")
    two.unlink()
    cli(*AGAIN)
    assert (one.read_text(), two.read_text()) == ("mine", text)
    cli(*AGAIN, "--no-barriers")
    two.unlink()
    cli(*AGAIN)
    assert "barrier" in text
    assert "barrier" not in one.read_text() + two.read_text()


def test_a_run_that_is_killed_at_any_write_ends_as_an_unbroken_one(cli, monkeypatch):
    """A copy of the folder, taken just before a file moves into place, is what a kill leaves."""
    replace, moves = os.replace, []

    def copying(source, target):
        if not str(target).endswith(".qasm") or str(target).endswith("c1.qasm"):
            moves.append(shutil.copytree("run", f"killed{len(moves)}"))
        replace(source, target)

    line = "learn", "--simulate", "--queries", 300, "--max-rounds", 2, "--json", "--out"
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", copying)
        unbroken = cli(*line, "run").json
    assert len(moves) == 9
    assert all(cli(*line, folder).json == unbroken for folder in moves)
    assert cli(*line[:-1]).json == unbroken


def test_a_simulated_run_reports_its_true_error_and_draws_its_rounds(cli):
    line = "learn", "U.qasm", "--simulate", "--queries", 50_000, "--noise", "depolarizing:0.01"
    record = cli(*line, "--observable=Z", "--state=s.npy", "--plot=run.svg", "--json").json
    estimate, truth = record["estimate"], matrix(HEAD + GATES[2])[:, 0]
    assert estimate["error"] == pytest.approx(devices.distance(np.load("s.npy"), truth))
    assert estimate["error"] < 1.5 * estimate["radius"] < 2 * record["predicted_radius"]
    assert estimate["expectations"]["Z"]["value"] == pytest.approx(np.cos(0.7), abs=0.006)
    assert estimate["decay"] == pytest.approx(0.01, rel=0.4)
    *_, last = rounds = estimate["history"]
    assert (last["queries"], last["radius"]) == (estimate["queries"], estimate["radius"])
    assert (
        sum(r["visibility_low"] <= 0.99 ** r["power"] <= r["visibility_high"] for r in rounds)
        >= len(rounds) - 2
    )
    assert rounds[0]["visibility_low"] > 0.5
    assert "visibility" in Path("run.svg").read_text("utf-8")
    assert "on a simulated device" in cli(*line).out


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--queries 100", "give --out FOLDER"),
        ("--out run", "give --queries"),
        ("--queries 100 --out a/b", "does not exist"),
        ("--queries 100 --out run --dim 3", "one to three qubits"),
        ("--queries 100 --out run --observable ZZ", "--observable"),
        ("--queries 100 --out run --plot run/a.jpg", "must end in"),
        ("--queries 100 --simulate --opaque", "neither FILE nor --simulate"),
        ("--queries 100 --simulate --dim 4 --guess U.qasm", "4 × 4"),
        ("--queries 1e10 --out run --max-power 1e9", "GB; give"),
    ],
)
def test_bad_input_gets_one_line_and_makes_no_folder(cli, options, cause):
    assert cause in cli("learn", *options.split()).refusal
    assert not Path("run").exists()
