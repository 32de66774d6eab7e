import re

import numpy as np
import pytest

from jaxqse.cli._estimate import predicted
from jaxqse.experiments._saved_shots import read_shots

HADAMARD = np.array([[1, 1], [1, -1]]) / np.sqrt(2)


def test_depolarizing_noise_needs_no_unitary(cli, tmp_path):
    np.save(tmp_path / "state.npy", HADAMARD[:, -1])
    command = ("estimate", tmp_path / "state.npy", "--queries", 4, "--noise", "depolarizing:0.1")
    record = cli(*command, "--json").json["noise"]
    assert record == record | {
        "channel": "depolarizing",
        "strength": 0.1,
        "conclusive": pytest.approx(0.905),
        "infidelity": pytest.approx(0.1448955974147117),
        "conclusive_error": 0,
        "infidelity_error": 0,
        "samples": 0,
    }
    report = cli(*command).out
    assert "0.905 (exact)" in report
    assert "0.144896 (exact)" in report
    sampled = record | {"samples": 64, "conclusive_error": 0.002}
    assert predicted(sampled, "conclusive") == "0.905 (± 0.002, sampled)"


def test_noisy_shots_are_reported_and_saved_beside_the_noiseless_ones(cli, tmp_path):
    command = ("estimate", "--queries", 40, "--shots", 4000, "--good", "1**", "--json")
    clean = cli(*command, "--out", tmp_path / "clean.npz").json
    record = cli(*command, "--out", tmp_path / "noisy.npz", "--noise", "depolarizing:0.02").json
    noise = record.pop("noise")
    assert record == clean
    with np.load(tmp_path / "clean.npz") as old, np.load(tmp_path / "noisy.npz") as new:
        assert (old["format_version"], new["format_version"]) == (1, 2)
        for name in old.keys() - {"format_version"}:
            np.testing.assert_array_equal(new[name], old[name])
        assert new["noisy_radius"] == noise["radius"] > clean["radius"]

    saved = read_shots(tmp_path / "noisy.npz")
    s = 1 - abs(saved.states[saved.conclusive] @ saved.truth.conj()) ** 2
    assert (len(s), s.mean()) == pytest.approx(
        (noise["conclusive_shots"], noise["mean_infidelity"])
    )
    assert len(s) / 4000 == pytest.approx(noise["conclusive"], abs=0.03)
    for name, truth in [
        ("infidelity", noise["infidelity"]),
        ("probability", clean["true_probability"]),
    ]:
        assert abs(noise[f"mean_{name}"] - truth) < 4 * noise[f"mean_{name}_error"]
    assert noise["within_radius"] == pytest.approx(0.95, abs=0.02)
    assert noise["coverage"] > 0.94


def test_a_run_with_no_conclusive_shot_is_still_reported_and_drawn(cli, tmp_path):
    options = ("--queries", 16, "--shots", 1, "--good", "1**", "--plot", tmp_path / "run.svg")
    assert "0 of 1 shots" in cli("estimate", *options, "--noise", "depolarizing:0.4").out
    assert "0 conclusive" in (tmp_path / "run.svg").read_text(encoding="utf-8")


def test_the_prediction_stands_where_the_shots_are_out_of_reach(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxqse.law.depolarized._noisy_law.MAX_WORK", 0)
    command = ("estimate", "--epsilon", 0.5, "--shots", 1, "--noise", "depolarizing:0.0123")
    result = cli(*command, "--out", tmp_path / "shots.npz")
    assert re.search(r"No noisy shots .*past the limit", result.out)
    assert re.search(r"Plan .*without noise.*jaxqse plan --noise", result.out)
    assert "(exact)" in result.out
    assert "shots.npz is noiseless" in result.err
    assert read_shots(tmp_path / "shots.npz").noise is None


def test_the_default_experiment_takes_depolarizing_noise(cli):
    record = cli("estimate", "--noise", "depolarizing:0.01", "--shots", 10, "--json").json
    assert 0 < record["noise"]["conclusive"] < 1
    assert record["noise"]["infidelity"] > record["expected_infidelity"]
    assert "none would be conclusive" in record["noise"]["no_shots"]


@pytest.mark.slow
def test_damping_uses_the_matrix_and_refuses_a_bare_state(cli, tmp_path):
    np.save(tmp_path / "matrix.npy", HADAMARD)
    np.save(tmp_path / "state.npy", HADAMARD[:, -1])
    options = ("--queries", 8, "--shots", 10, "--noise", "amplitude-damping:0.05")
    noise = cli("estimate", tmp_path / "matrix.npy", *options, "--json").json["noise"]
    assert noise["conclusive"] == pytest.approx(0.9285978835060358, rel=1e-9)
    assert noise["infidelity"] == pytest.approx(0.05844766432478811, rel=1e-9)
    assert noise["conclusive_shots"] > 5
    assert "radius" not in noise
    assert "0.928598 (exact)" in cli("estimate", tmp_path / "matrix.npy", *options).out
    assert "only a state" in cli("estimate", tmp_path / "state.npy", *options).refusal


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("thermal:0.1", "choose from depolarizing"),
        ("depolarizing", "needs a strength"),
        ("dephasing:lots", "needs a strength"),
        ("dephasing:1.5", "from 0 to 1"),
        ("dephasing:nan", "from 0 to 1"),
        ("dephasing:0.1", "fewer queries"),
    ],
)
def test_a_bad_or_oversized_request_gets_one_line(cli, spec, message):
    assert message in cli("estimate", "--noise", spec).refusal
