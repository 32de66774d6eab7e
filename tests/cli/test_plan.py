import numpy as np
import pytest

import jaxqse as qse


def test_json_holds_the_plan_and_the_saved_probe_is_the_planned_one(cli, tmp_path):
    path = tmp_path / "probe.json"
    record = cli("plan", "--dim", 4, "--epsilon", 0.05, "--json", "--out", path).json
    assert (record["d"], record["queries"], record["confidence"]) == (4, 221, 0.95)
    assert record["success_probability"] == pytest.approx(0.9508938099097854, abs=1e-12)
    assert record["alternatives"] == {"analytic": 299, "copies": 2514, "conjugate": 128}
    expected = qse.plan(4, 0.05).probe.coefficients
    np.testing.assert_array_equal(qse.Probe.load(path).coefficients, expected)


def test_the_report_shows_a_tiny_failure_and_the_alternatives(cli):
    status, out, err = cli("plan", "--dim", 4, "--epsilon", 0.05, "--confidence", 0.9999)
    assert (status, err) == (0, "")
    text = " ".join(out.split())
    for part in ("queries 360", "1 - 9.817e-05", "paper's probe 2,263", "plain copies 5,563"):
        assert part in text


def test_an_amplitude_is_compared_with_shot_counting(cli):
    out = cli("plan", "--dim", 3, "--epsilon", 0.2, "--task", "amplitude", "--rank", 1).out
    for part in ("every amplitude, for rank 1", "at least 0.9", "shot counting 74"):
        assert part in " ".join(out.split())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--dim", 4], "--epsilon"),
        (["--dim", 4, "--epsilon", 0], "epsilon must lie strictly between 0 and 1"),
        (["--dim", 4, "--epsilon", "nan"], "epsilon must lie strictly between 0 and 1"),
        (["--dim", 4, "--epsilon", 0.1, "--confidence", 1], "confidence must lie"),
        (["--dim", 2, "--epsilon", 1e-8], "past the limits"),
        (["--dim", 4, "--epsilon", 0.1, "--rank", 2], "task 'amplitude'"),
        (["--dim", 4, "--epsilon", 0.1, "--out", "missing/probe.json"], "does not exist"),
    ],
)
def test_bad_input_gets_one_line(cli, arguments, message):
    assert message in cli("plan", *arguments).refusal
