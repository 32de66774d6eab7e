"""Learners, folders of `learn` and files of `run` that eb10ea9 saved, most half finished."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2
from qiskit.circuit.library import RYGate
from qiskit.quantum_info import Operator
from qiskit_aer import AerSimulator

import jaxqse as qse
from jaxqse.sequential import Learner, run
from tests.cli.test_learn import run_round, save, state_of
from tests.sequential import devices

RELEASE = Path(__file__).parent / "eb10ea9"
U = Operator(QuantumCircuit.from_qasm_file(RELEASE / "U.qasm")).data


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASE, tmp_path / "copy"))


def test_a_learner_takes_the_counts_of_the_circuits_that_it_had_handed_out():
    learner = Learner.load("learner.json")
    learner.tell("learner_counts.json")
    learner.tell(devices.counts(learner.ask(), U, np.random.default_rng(0)))
    estimate = learner.estimate()
    assert learner.done
    assert devices.distance(estimate.state, U[:, 1]) < estimate.radius(0.99) < 0.1


def test_a_folder_goes_on_from_half_a_round(cli):
    line = "learn", "U.qasm", "--queries", 3000, "--max-rounds", 3, "--max-power", 10, "--json"
    circuits = {path: path.read_bytes() for path in Path("folder").rglob("*.qasm")}
    outcome = cli(*line, "--out", "folder")
    record = outcome.json
    assert (len(record["next"]["missing"]), outcome.err) == (12, "")
    while due := record["next"]:
        counts = run_round(due["folder"])
        save(f"{due['folder']}/rest.json", {name: counts[name] for name in due["missing"]})
        record = cli(*line, "--out", "folder").json
    assert devices.distance(state_of(record), U[:, 0]) < 1.5 * record["estimate"]["radius"] < 0.07
    assert all(path.read_bytes() == text for path, text in circuits.items())


def test_folders_keep_their_options(cli):
    record = cli("learn", "U.qasm", "--guess", "U.qasm", "--out", "simulated", "--json").json
    assert record["estimate"]["error"] < record["estimate"]["radius"] < 0.1
    assert "seed = 4, not 5" in cli("learn", "--seed", 5, "--out", "simulated").refusal
    first = cli("learn", "--opaque", "--out", "opaque", "--json").json["next"]["circuits"][0]
    assert json.loads((RELEASE / "opaque/learner.json").read_text())["tag"] in first["register"]
    text = Path(first["file"]).read_text()
    assert ("opaque query" in text, "barrier" in text) == (True, False)


def test_a_run_goes_on_with_its_own_gate_only():
    (gate := QuantumCircuit(1)).ry(0.7, 0)
    gate.delay(1, 0, "us")
    call = {"queries": 3000, "max_rounds": 3, "guess": U, "save": "run_stopped.json"}
    with pytest.raises(qse.Refusal, match="another U"):
        run(gate, AerSimulator(), **call)
    gate.sx(0)
    estimate = run(gate, AerSimulator(seed_simulator=1), **call)
    assert devices.distance(estimate.state, U[:, 0]) < estimate.radius(0.99) < 0.07


def test_a_finished_run_gives_its_estimate_to_run_and_to_learn(cli):
    state, schedule = [0.86166664, 0.49658346 - 0.10457281j], Learner.load("run_done.json").schedule
    estimate = run(RYGate(1.0), AerSimulator(), schedule=schedule, save="run_done.json")
    np.testing.assert_allclose(estimate.state, state, atol=1e-8)
    shutil.move("run_done.json", "learner.json")
    np.testing.assert_allclose(
        state_of(cli("learn", "--out", ".", "--json").json), state, atol=1e-8
    )
    shutil.move("run_stopped.json", "learner.json")
    assert "call run with it first" in cli("learn", "--out", ".").refusal


def test_a_run_that_had_replaced_the_users_gate_is_not_given_back_as_that_gates():
    text = 'include "qelib1.inc"; gate r(a,b) q { ry(a) q; rz(b) q; } qreg q[1]; r(1.0,0.4) q[0];'
    assert Learner.load("run_own_r.json").done
    with pytest.raises(qse.Refusal, match="another U"):
        run(qasm2.loads(text), AerSimulator(), 100, max_rounds=1, save="run_own_r.json")
