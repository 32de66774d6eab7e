import csv
import json
import os
import re
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit, generate_preset_pass_manager, qasm2
from qiskit.circuit.library import RXGate, RYGate
from qiskit.quantum_info import Operator, Statevector
from qiskit.transpiler import InstructionProperties
from scipy.stats import unitary_group

import jaxqse as qse
from jaxqse.hardware._pulses import Fault
from jaxqse.hardware._qasm import gate_definition
from jaxqse.inputs._load import read_source
from jaxqse.sequential._history import Stage
from jaxqse.sequential._rounds import Design, Place
from jaxqse.sequential.device._driver import simulated_counts
from jaxqse.sequential.device._folder import circuit_texts
from tests.sequential import devices
from tests.sequential.device.service import Service, line_target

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
    """As docs/guides/devices.md does it."""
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
        circuit = qasm2.loads(*circuit_texts(settings, [Fault()] * qubits, definition, True))
        assert circuit.count_ops()["query"] == power < circuit.count_ops()["barrier"] / 2
        found = Statevector(circuit.remove_final_measurements(inplace=False)).probabilities()
        np.testing.assert_allclose(found, expected, atol=1e-10)
        circuit = reader.circuit_from_qasm(
            *circuit_texts(settings, [Fault()] * qubits, definition, False)
        )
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
    assert "Round 1 has 30 circuits" in cli(*START).out
    before, counts = snapshot(), run_round("run/round_01")
    assert "Round 1 has 30 circuits" in cli(*AGAIN).out
    assert snapshot() == before
    last, rest = counts.popitem(), counts
    save("run/round_01/most.json", rest)
    save("run/round_01/last.txt", dict([last]))
    status, out, err = cli(*AGAIN)
    assert (status, "passed over run/round_01/last.txt" in err) == (0, True)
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
        ({name: {"3": 10**6}}, "does not fit"),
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
        (["turned.qasm"], "another U"),
        (["longer.qasm"], "another U"),
        (["--opaque"], "another U"),
        (["--queries", 4000], "began with queries = 3000, not 4000"),
        (["--noise", "dephasing:0.01"], "noise = depolarizing:0.01"),
        (["--simulate"], "simulate = False"),
        (["--guess", "U.qasm"], "another guess"),
        (["--column", -1], "column = 0"),
    ]:
        assert cause in cli(*AGAIN, *options).refusal
    assert cli(*START, "--noise", "Depolarising:1e-2", "--dim", 2, "--column", -2).status == 0
    assert snapshot() == before
    os.remove("run/learner.json")
    assert "no learner.json" in cli(*START).refusal


def test_a_dry_run_counts_what_the_rounds_then_take_and_writes_nothing(cli):
    line = "learn", "U.qasm", "--epsilon", 0.03, "--max-rounds", 3, "--out", "run", "--json"
    cost = cli(*line, "--dry-run").json
    assert (os.listdir(), cost["radius"] <= 0.03) == (["U.qasm"], True)
    assert "of known gates alone" in cli(*line[:-3], "--dry-run").out
    record, shots = cli(*line).json, []
    while due := record["next"]:
        shots += [circuit["shots"] for circuit in due["circuits"]]
        save(f"{due['folder']}/counts.json", run_round(due["folder"]))
        outcome = cli(*AGAIN, "--json")
        record = outcome.json
    assert (len(shots), sum(shots), outcome.err) == (cost["circuits"], cost["shots"], "")
    assert record["estimate"]["queries"] == cost["queries"]
    assert record["estimate"]["calibration"]["shots"] == cost["calibration_shots"]


def test_files_that_are_compiled_for_faulty_pulses_and_run_1024_times_give_the_error(cli):
    def laboratory(text, _, seed):
        circuit = QuantumCircuit.from_qasm_str(text).decompose("query")
        circuit = passes.run(circuit.remove_final_measurements(inplace=False))
        pulse = RXGate(np.pi / 2 + 0.05).to_matrix()
        state = np.array([1, 0j])
        for step in circuit.data:
            if step.name != "barrier":
                state = (pulse if step.name == "sx" else step.matrix) @ state
        ones = int(np.random.default_rng(seed).binomial(1024, min(abs(state[1]) ** 2, 1)))
        return {"0": 1024 - ones, "1": ones, "2": 5}

    passes = generate_preset_pass_manager(1, basis_gates=["rz", "sx"])
    Path("U.qasm").write_text(HEAD + "qreg q[1]; sx q[0];")
    record = cli(*START, "--max-rounds", 3, "--json").json
    while due := record["next"]:
        save(f"{due['folder']}/counts.json", run_round(due["folder"], laboratory))
        record = cli(*AGAIN, "--json", "--ideal", "U.qasm").json
    estimate, angle = record["estimate"], record["estimate"]["error_angles"]["X"]
    assert (estimate["fits"], estimate["leaked"]) == (True, pytest.approx(5 / 1029))
    assert 0.02 < angle["interval"][0] < 0.05 < angle["interval"][1]
    assert estimate["calibration"]["over_rotations"] == [pytest.approx(0.05, abs=0.005)]
    assert "error about X" in cli(*AGAIN, "--ideal", "U.qasm").out


def test_fewer_shots_than_were_asked_for_are_used_with_a_warning(cli):
    cli(*START)
    save(
        "run/round_01/counts.json",
        run_round("run/round_01", lambda x, n, k: by_qiskit(x, n - 1, k)),
    )
    with warnings.catch_warnings(action="always"):
        _, out, err = cli(*AGAIN)
    assert ("Round 2 has" in out, "30 circuit(s) in run/round_01 have fewer shots" in err) == (
        True,
        True,
    )


def test_a_refusal_quotes_the_folder_as_a_shell_needs(cli):
    cli(*START[:-1], "my run $HOME")
    assert "--out 'my run $HOME'," in cli(*START[:-1], "my run $HOME", "--queries", 9).refusal


@pytest.mark.parametrize("gate", ["--opaque", "U.qasm"])
def test_barriers_can_be_dropped_and_put_back_and_a_users_edits_stay(cli, gate):
    line = "learn", gate, "--queries", 100, "--out", "run", "--json"
    one, two = (Path(circuit["file"]) for circuit in cli(*line).json["next"]["circuits"][:2])
    mine = "gate query a { rx(0.123) a; }"
    one.write_text(one.read_text().replace("opaque query q0;", mine) + "// mine\n")
    before = snapshot()
    cli(*AGAIN, "--no-barriers")
    bare = two.read_text()
    two.unlink()
    cli(*AGAIN)
    assert two.read_text() == bare
    assert "barrier" not in one.read_text() + bare
    assert (mine in one.read_text(), "// mine" in one.read_text()) == (gate == "--opaque", True)
    cli(*AGAIN, "--barriers")
    assert [path.read_bytes() for path in (one, two)] == [before[one], before[two]]


def advanced(cli, folder, seed=0):
    """Measure the round that is due, and return its counts."""
    due = cli("learn", "--out", folder, "--json").json["next"]["folder"]
    counts = run_round(due, lambda text, shots, k: by_qiskit(text, shots, k + seed))
    save(f"{due}/counts.json", counts)
    return counts


def test_a_copy_that_has_gone_its_own_way_refuses_the_originals_counts(cli):
    cli(*START, "--max-rounds", 3)
    advanced(cli, "run")
    cli(*AGAIN)
    shutil.copytree("run", "copy")
    advanced(cli, "run"), advanced(cli, "copy", 500)
    cli("learn", "--out", "copy")
    save("copy/round_03/counts.json", advanced(cli, "run"))
    assert "a copy of this one" in cli("learn", "--out", "copy").refusal


def test_after_an_earlier_learner_is_put_back_the_circuits_that_follow_are_new(cli):
    cli(*START, "--max-rounds", 3)
    advanced(cli, "run")
    advanced(cli, "run")
    earlier = Path("run/learner.json").read_bytes()
    old = advanced(cli, "run")
    Path("run/learner.json").write_bytes(earlier)
    save("run/round_02/counts.json", run_round("run/round_02", lambda *x: by_qiskit(*x[:2], 7)))
    assert "round_03/counts.json: the counts belong to another" in cli(*AGAIN).refusal
    new = run_round("run/round_03")
    assert {path.stem for path in Path("run/round_03").glob("*.qasm")} == new.keys()
    assert {path.stem for path in Path("run/round_03/outdated").glob("*.qasm")} == old.keys()
    save("run/round_03/counts.json", new)
    assert cli(*AGAIN, "--json").json["done"]


def test_a_second_command_in_a_new_folder_is_refused(cli, monkeypatch):
    def with_another_command(*paths, replace=os.replace):
        monkeypatch.setattr(os, "replace", replace)
        refusals.append(cli("learn", "--opaque", "--queries", 100, "--out", "run").refusal)
        replace(*paths)

    refusals = []
    monkeypatch.setattr(os, "replace", with_another_command)
    assert cli(*START).status == 0
    assert "another process is writing" in refusals[0]
    assert len(list(Path("run").rglob("*.qasm"))) == 30


def test_a_table_that_was_cut_is_written_again_and_one_that_was_added_to_stays(cli):
    cli(*START)
    whole = (table := Path("run/round_01/shots.csv")).read_text()
    for left in ("file,register,shots\n", whole[:-2], ""):
        table.write_text(left)
        cli(*AGAIN)
        assert table.read_text() == whole
    table.write_text(mine := whole.replace("\n", ",queued\n"))
    assert (cli(*AGAIN).err, table.read_text()) == ("", mine)


def test_run_goes_on_with_a_folder(cli):
    cli(*START, "--max-rounds", 3)
    advanced(cli, "run")
    cli(*AGAIN)
    call = {"queries": 3000, "max_power": 10, "max_rounds": 3, "save": "run/learner.json"}
    with pytest.raises(qse.Refusal, match="another U"):
        qse.sequential.run(RYGate(0.7), Service(), **call)
    with pytest.raises(qse.Refusal, match="on which qubits"):
        qse.sequential.run(qasm2.load("U.qasm"), Service(), **call)
    estimate = qse.sequential.run(qasm2.load("U.qasm"), Service(), qubits=[1], **call)
    assert devices.distance(estimate.state, matrix(HEAD + GATES[2])[:, 0]) < estimate.radius(0.999)
    np.testing.assert_array_equal(state_of(cli(*START, "--json").json), estimate.state)


def test_a_folder_goes_on_with_a_run_and_keeps_the_counts_of_its_jobs(cli):
    os.mkdir("run")
    stopping = Service(faults={("result", 1): KeyboardInterrupt()})
    with pytest.raises(KeyboardInterrupt):
        qse.sequential.run(
            qasm2.load("U.qasm"), stopping, 3000, max_rounds=3, qubits=[1], save="run/learner.json"
        )
    assert "Keep U on the qubits [1] of service" in cli(*AGAIN).out
    assert "balanced = False" in cli(*AGAIN, "--balanced").refusal
    due = (record := cli("learn", "U.qasm", "--out", "run", "--json").json)["next"]
    assert 0 < len(due["missing"]) < len(due["circuits"])
    while not record["done"]:
        advanced(cli, "run")
        record = cli(*AGAIN, "--json").json
    error = devices.distance(state_of(record), matrix(HEAD + GATES[2])[:, 0])
    assert error < 1.5 * record["estimate"]["radius"] < 0.1


def test_a_programs_own_learner_is_left_alone(cli):
    os.mkdir("run")
    qse.sequential.Learner(qse.sequential.Schedule(2, 300)).save("run/learner.json")
    assert "does not say what U is" in cli(*START).refusal


def test_the_manuals_recipe_keeps_u_as_written_and_on_the_same_qubits(cli):
    manual = (Path(__file__).parents[2] / "docs/guides/devices.md").read_text("utf-8")
    recipe = next(x for x in re.findall(r"(?s)```python\n(.*?)```", manual) if "run_round" in x)
    exec(recipe, names := {})
    Path("U.qasm").write_text(HEAD + "qreg q[2]; sx q[1]; cx q[0],q[1]; cx q[0],q[1];")
    cli("learn", "U.qasm", "--queries", 5, "--out", "run")
    target = line_target(4)
    target.update_instruction_properties("cx", (0, 1), InstructionProperties(error=0.1))
    service = Service(target)
    service.run = lambda circuit, shots: Service.run(service, [circuit], shots)
    names["run_round"]("run/round_01", service)
    for [circuit] in (job.circuits for job in service.jobs[:5]):  # the others have no query
        steps = [(s.name, *(circuit.find_bit(q).index for q in s.qubits)) for s in circuit.data]
        start = steps.index(fence := ("barrier", 0, 1))
        assert steps[start + 1 : start + 6] == [("sx", 1), fence, ("cx", 0, 1), fence, ("cx", 0, 1)]
    assert cli(*AGAIN, "--json").json["done"]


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
    for folder in moves:
        assert list(Path(folder).rglob(".*"))
        assert cli(*line, folder).json == unbroken
        assert not list(Path(folder).rglob(".*"))
    assert cli(*line[:-1]).json == unbroken


def test_a_simulated_run_reports_its_true_error_and_draws_its_rounds(cli):
    line = "learn", "U.qasm", "--simulate", "--queries", 50_000, "--noise", "depolarizing:0.01"
    record = cli(*line, "--observable=Z", "--state=s.npy", "--plot=run.svg", "--json").json
    estimate, truth = record["estimate"], matrix(HEAD + GATES[2])[:, 0]
    assert estimate["error"] == pytest.approx(devices.distance(np.load("s.npy"), truth))
    assert estimate["error"] < 1.5 * estimate["radius"] < 3 * record["predicted_radius"]
    assert estimate["expectations"]["Z"]["value"] == pytest.approx(np.cos(0.7), abs=0.006)
    low, high = estimate["decay_interval"]
    assert 0.003 < low < min(0.01, estimate["decay"]) <= max(0.01, estimate["decay"]) < high < 0.03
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
        ("--out run --queries 100 --epsilon 0.1", "or else --epsilon"),
        ("--out run --epsilon 1e-6 --noise dephasing:0.01", "could bias"),
        ("--out run --queries 900 --dim 4 --ideal U.qasm", "--ideal has dimension 2"),
        ("--queries 100 --out a/b", "does not exist"),
        ("--queries 100 --out run --dim 3", "one to three qubits"),
        ("--queries 100 --out run --observable ZZ", "--observable"),
        ("--queries 100 --out run --plot run/a.jpg", "must end in"),
        ("--queries 100 --simulate --opaque", "neither FILE nor --simulate"),
        ("--queries 100 --simulate --dim 4 --guess U.qasm", "4 × 4"),
        ("--queries 100 --out run waits.qasm", "has a delay, which OpenQASM 2 cannot hold"),
        ("--queries 100 --out run waits3.qasm", "has a delay"),
        ("--queries 1e10 --out run --max-power 1e9", "GB; give"),
    ],
)
def test_bad_input_gets_one_line_and_makes_no_folder(cli, options, cause):
    Path("waits.qasm").write_text(HEAD + "opaque delay(t) a; qreg q[1]; x q; delay(160) q[0];")
    Path("waits3.qasm").write_text("OPENQASM 3; qubit q; x q; delay[1us] q;")
    assert cause in cli("learn", *options.split()).refusal
    assert not Path("run").exists()


def test_an_experiment_for_values_reports_them_each_time_and_takes_no_others(cli):
    record = cli(*START, "--max-rounds=6", "--values-only", "--observable", "X", "--json").json
    assert "other values" in cli(*AGAIN, "--values-only", "--observable", "Z").refusal
    while due := record["next"]:
        save(f"{due['folder']}/counts.json", run_round(due["folder"]))
        record = cli(*AGAIN, "--json").json
    low, high = record["estimate"]["expectations"]["X"]["interval"]
    assert low < np.sin(0.7) * np.cos(0.3) < high < low + 0.04
    assert (record["values_only"], record["estimate"]["fits"]) == (True, True)
    assert record["estimate"]["queries"] > 2 * record["estimate"]["history"][-1]["queries"]
