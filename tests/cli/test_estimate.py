import subprocess
import sys
import warnings

import numpy as np
import pytest
from scipy import stats

import jaxqse as qse
from jaxqse.experiments import _run

U = stats.unitary_group.rvs(4, random_state=0)


@pytest.fixture
def matrix(tmp_path):
    np.save(tmp_path / "U.npy", U)
    return tmp_path / "U.npy"


@pytest.mark.filterwarnings("default")
def test_a_dependencys_deprecation_is_not_shown_as_our_warning(cli, monkeypatch):
    class Outdated(UserWarning, DeprecationWarning):
        """Python shows this kind by default; pyparsing raises one under Matplotlib 3.9."""

    def example(*arguments, original=_run.example_source):
        warnings.warn("renamed", Outdated, stacklevel=1)
        warnings.warn("look here", stacklevel=1)
        return original(*arguments)

    monkeypatch.setattr(_run, "example_source", example)
    assert cli("estimate", "--shots", 10).err == "jaxqse: look here\n"


def test_the_example_runs_as_a_module():
    run = subprocess.run(
        [sys.executable, "-m", "jaxqse", "estimate"], capture_output=True, text=True
    )
    assert (run.returncode, run.stderr) == (0, "")
    for text in (
        "built-in example",
        "4,000 a shot",
        "Radius",
        "127,500",
        "Mean infidelity",
        "|111>",
    ):
        assert text in run.stdout


def test_observed_errors_agree_with_the_prediction(cli):
    r = cli("estimate", "--queries", 64, "--shots", "3e5", "--json").json
    assert (r["d"], r["queries"], r["shots"]) == (8, 64, 300_000)
    assert r["expected_infidelity"] == pytest.approx(qse.analytic_infidelity(8, 64))
    error = r["expected_infidelity_error"]
    assert (
        abs(r["mean_infidelity"] - r["expected_infidelity"])
        < 4 * error
        < r["mean_infidelity"] / 100
    )
    assert r["mean_infidelity_error"] == pytest.approx(error, rel=0.05)
    assert r["within_radius"] == pytest.approx(0.95, abs=0.002)
    copies = r["equivalent_copies"]
    assert 7 / (copies + 8) <= r["expected_infidelity"] < 7 / (copies + 7)


def test_saved_shots_match_the_report_across_chunks(cli, matrix, tmp_path, monkeypatch):
    monkeypatch.setattr(_run, "_CHUNK", 4 * 300)
    out, plot = tmp_path / "shots.npz", tmp_path / "figure.svg"
    r = cli(
        "estimate", matrix, "--column", 1, "--good", "1*", "--out", out, "--plot", plot, "--json"
    ).json
    saved = np.load(out)
    assert (saved["format_version"], saved["queries"]) == (1, 4000)
    assert len(set(saved["infidelities"])) == 1000
    fidelities = abs(saved["states"] @ U[:, 1].conj()) ** 2
    np.testing.assert_allclose(1 - fidelities, saved["infidelities"], atol=1e-14)
    assert saved["infidelities"].mean() == pytest.approx(r["mean_infidelity"])
    assert r["true_amplitude"] == pytest.approx(np.linalg.norm(U[2:, 1]))
    np.testing.assert_allclose(
        saved["amplitudes"], np.linalg.norm(saved["states"][:, 2:], axis=1), 1e-4
    )
    assert saved["intervals"][0].tolist() == r["interval"]
    assert r["coverage"] > 0.93
    assert "exact law" in plot.read_text()


def test_the_seed_fixes_the_result(cli, matrix):
    runs = [cli("estimate", matrix, "--seed", seed).out.split("Mean")[1] for seed in (1, 1, 2)]
    assert runs[0] == runs[1] != runs[2]


def test_a_saved_probe_is_run(cli, matrix, tmp_path):
    probe = qse.Probe(4, 2, 5, [1, -2, 3])
    probe.save(tmp_path / "p.json")
    r = cli("estimate", matrix, "--probe", tmp_path / "p.json", "--shots", 1, "--json").json
    assert (r["queries"], r["expected_infidelity"]) == (11, float(probe.infidelity()))
    assert r["mean_infidelity_error"] is None
    assert cli("estimate", "--probe", tmp_path / "p.json", "--shots", 1, "--json").json["d"] == 4
    np.save(tmp_path / "qubit.npy", [0.6, 0.8])
    assert (
        "dimension 4"
        in cli("estimate", tmp_path / "qubit.npy", "--probe", tmp_path / "p.json").refusal
    )
    assert (
        "11 queries"
        in cli("estimate", matrix, "--probe", tmp_path / "p.json", "--queries", 9).refusal
    )


def test_epsilon_runs_the_plan(cli, matrix):
    r = cli("estimate", matrix, "--epsilon", 0.05, "--json").json
    assert r["queries"] == 221
    assert r["radius"] <= 0.05
    assert "trace distance ≤ 0.05" in cli("estimate", matrix, "--epsilon", 0.05).out


def test_epsilon_with_good_states_plans_for_the_amplitude(cli, matrix, tmp_path):
    out = tmp_path / "shots.npz"
    r = cli("estimate", matrix, "--epsilon", 0.05, "--good", "0", "--out", out, "--json").json
    assert r["queries"] < 221
    assert np.mean(abs(np.load(out)["amplitudes"] - abs(U[0, -1])) <= 0.05) > 0.93


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--queries", 0], "--queries must be at least 1"),
        (["--queries", "2.5"], "whole number"),
        (["--queries", "1e12"], "past the limit"),
        (["--shots", 0], "--shots must be at least 1"),
        (["--shots", "1e12"], "past the limit"),
        (["--confidence", 95], "between 0 and 1"),
        (["--epsilon", 0], "between 0 and 1"),
        (["--epsilon", 0.1, "--queries", 5], "drop --queries"),
        (["--probe", "best"], "'optimal' or an existing file"),
        (["--column", 8], "column 8"),
        (["--plot", "figure.bmp"], ".png"),
        (["--out", "shots.csv"], ".npz"),
        (["--out", "nowhere/shots.npz"], "does not exist"),
        (["--bogus"], "--bogus"),
        (["missing.npy"], "missing.npy"),
    ],
)
def test_bad_input_gets_one_line(cli, arguments, message):
    assert message in cli("estimate", *arguments).refusal
