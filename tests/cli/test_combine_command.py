import json
from pathlib import Path

import numpy as np
import pytest

import jaxqse as qse

RELEASED = Path(__file__).parents[1] / "released" / "ac333d7" / "shots.npz"
COUNTS = Path(__file__).parents[1] / "hardware" / "saved"
TRUTH = np.array([0.6, 0.8j])
SAVED_TRUTH = [np.cos(0.5), np.sin(0.5)]  # behind COUNTS


def distance(record, truth):
    state = np.array(record["state"]) @ [1, 1j]
    return np.sqrt(1 - abs(np.vdot(state, truth)) ** 2)


@pytest.fixture
def save(cli, tmp_path):
    def shots(name, seed, *options, state=TRUTH, queries=100):
        np.save(tmp_path / "state.npy", state)
        arguments = "--queries", queries, "--shots", 100, "--seed", seed, *options
        outcome = cli("estimate", tmp_path / "state.npy", *arguments, "--out", tmp_path / name)
        assert outcome.status == 0, outcome.err
        return tmp_path / name

    return shots


def test_the_released_shots_are_combined_whole(cli):
    record, saved = cli("combine", RELEASED, "--json").json, np.load(RELEASED)
    assert record["runs"] == record["shots"] == len(saved["states"])
    assert distance(record, saved["truth"]) < 1.5 * record["radius"]


def test_several_files_make_one_estimate(cli, save, tmp_path):
    files, out = (save("a.npz", 1), save("b.npz", 2)), tmp_path / "out.npy"
    record = cli("combine", *files, "--observable", "Y", "--good", "0", "--json", "--out", out).json
    assert (record["runs"], record["queries"], record["fits"]) == (200, 20000, True)
    assert distance(record, TRUTH) < 1.5 * record["radius"] < 0.005
    for numbers, value in [(record["expectations"]["Y"], 0.96), (record["amplitude"], 0.6)]:
        assert abs(numbers["value"] - value) < 3 * numbers["error"] < 0.005
    np.testing.assert_array_equal(np.load(out), np.array(record["state"]) @ [1, 1j])
    assert "200 of 200" in cli("combine", *files, "--good", "0").out


def test_files_that_do_not_belong_together_are_refused(cli, save):
    first = save("a.npz", 1)
    for other, message in [
        (first, "the same shots"),
        (save("b.npz", 1), "the same shots"),
        (save("c.npz", 2, queries=98), "different probes"),
        (save("d.npz", 2, state=TRUTH[::-1]), "different states"),
        (save("e.npz", 2, "--noise", "depolarizing:0.01"), "different noise"),
    ]:
        assert message in cli("combine", first, other).refusal
    assert "leave --noise out" in cli("combine", first, "--noise", "depolarizing:0.1").refusal


def test_counts_are_combined_by_their_description(cli, tmp_path):
    pytest.importorskip("qiskit")
    from jaxqse.circuits._description import read_description

    assert cli("compile", "--queries", 2, "--out", tmp_path / "e.qasm").status == 0
    path, counts = tmp_path / "e.json", tmp_path / "counts.json"
    described = read_description(path)
    chances = described.weights * qse.likelihood(described.probe, TRUTH, described.nodes)
    counts.write_text(
        json.dumps({f"{j:03b}": round(1e6 * float(x)) for j, x in enumerate(chances)})
    )
    record = cli("combine", path, counts, "--json").json
    assert distance(record, TRUTH) < record["radius"] / 10 < 2e-4
    assert "its counts after it" in cli("combine", path).refusal
    assert "give their description" in cli("combine", counts).refusal
    assert "given twice" in cli("combine", path, counts, counts).refusal
    noisy = cli("combine", path, counts, "--noise", "depolarizing:1e-3", "--json").json
    assert noisy["depolarizing"] == 1e-3
    assert "--noise has no channel" in cli("combine", path, counts, "--noise", "fog").refusal


def test_counts_as_devices_save_them_give_one_estimate(cli):
    def combined(name):
        return cli("combine", COUNTS / "experiment.json", COUNTS / f"{name}.json", "--json")

    good = combined("good")
    assert (good.json["runs"], good.err) == (1000, "")
    assert distance(good.json, SAVED_TRUTH) < good.json["radius"]
    assert combined("runtime_encoder") == combined("decimal_keys") == good
    assert combined("hex_samples").json["shots"] == 4


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("mostly_inconclusive", "of the shots are inconclusive"),
        ("half_inconclusive", "50.0% of the shots are inconclusive"),
        ("stuck", "the outcomes' frequencies"),
        ("reversed", "the bit order is the likely cause"),
    ],
)
def test_counts_that_do_not_fit_get_one_warning_and_a_wide_radius(cli, name, cause):
    outcome = cli("combine", COUNTS / "experiment.json", COUNTS / f"{name}.json", "--json")
    record = outcome.json
    assert (record["fits"], outcome.err.count("\n")) == (False, 1)
    assert cause in outcome.err
    assert ("bit order" in " ".join(record["misfits"])) == (name == "reversed")
    assert record["radius"] >= record["bias"] > max(distance(record, SAVED_TRUTH), 0.1)


def test_a_copy_of_a_file_of_counts_is_counted_once(cli):
    files = [COUNTS / f"{name}.json" for name in ("experiment", "good", "runtime_encoder")]
    twice = cli("combine", *files, "--json")
    assert twice.json == cli("combine", *files[:2], "--json").json
    assert "sets 1 and 2 of the counts hold the same shots" in twice.err
