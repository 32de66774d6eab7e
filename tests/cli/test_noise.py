import json

import numpy as np
import pytest

import jaxqse as qse
from jaxqse.cli._noise_option import rows
from jaxqse.experiments._noise_prediction import predict_noise

HADAMARD = np.array([[1, 1], [1, -1]]) / np.sqrt(2)


def never():
    pytest.fail("U was loaded for a channel that does not depend on it")


def test_depolarizing_noise_needs_no_unitary():
    record = json.loads(
        json.dumps(predict_noise("depolarizing", 0.1, qse.Probe.analytic(2, 4), never, 0))
    )
    assert record == {
        "channel": "depolarizing",
        "strength": 0.1,
        "conclusive": pytest.approx(0.905),
        "infidelity": pytest.approx(0.1448955974147117),
        "conclusive_error": 0,
        "infidelity_error": 0,
        "samples": 0,
    }
    assert [value for _, value in rows(record)][1:] == ["0.905 (exact)", "0.144896 (exact)"]
    sampled = record | {"samples": 64, "conclusive_error": 0.002}
    assert rows(sampled)[1][1] == "0.905 (± 0.002, sampled)"


def test_the_default_experiment_takes_depolarizing_noise(cli):
    record = cli("estimate", "--noise", "depolarizing:0.01", "--shots", 10, "--json").json
    assert 0 < record["noise"]["conclusive"] < 1
    assert record["noise"]["infidelity"] > record["expected_infidelity"]


def test_damping_uses_the_matrix_and_refuses_a_bare_state(cli, tmp_path):
    np.save(tmp_path / "matrix.npy", HADAMARD)
    np.save(tmp_path / "state.npy", HADAMARD[:, -1])
    options = ("--queries", 8, "--shots", 10, "--noise", "amplitude-damping:0.05")
    noise = cli("estimate", tmp_path / "matrix.npy", *options, "--json").json["noise"]
    assert noise["conclusive"] == pytest.approx(0.9285978835060358, rel=1e-9)
    assert noise["infidelity"] == pytest.approx(0.05844766432478811, rel=1e-9)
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
