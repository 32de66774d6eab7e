import numpy as np
import pytest

import jaxqse as qse


def test_json_holds_the_plan_and_the_saved_probe_is_the_planned_one(cli, tmp_path):
    path = tmp_path / "probe.json"
    record = cli("plan", "--dim", 4, "--epsilon", 0.05, "--json", "--out", path).json
    assert (record["d"], record["queries"], record["confidence"]) == (4, 221, 0.95)
    assert record["success_probability"] == pytest.approx(0.9508938099097854, abs=1e-12)
    assert record["alternatives"].items() > {
        ("analytic", 299),
        ("copies", 2514),
        ("conjugate", 128),
    }
    expected = qse.plan(4, 0.05).probe.coefficients
    np.testing.assert_array_equal(qse.Probe.load(path).coefficients, expected)


def test_the_report_shows_a_tiny_failure_and_the_alternatives(cli):
    status, out, err = cli("plan", "--dim", 4, "--epsilon", 0.05, "--confidence", 0.9999)
    assert (status, err) == (0, "")
    text = " ".join(out.split())
    for part in ("queries 360", "1 - 9.817e-05", "paper's probe 2,263", "plain copies 5,563"):
        assert part in text


@pytest.mark.parametrize(
    ("options", "answer"),
    [
        ("--dim 2 --epsilon 0.1", "yes, by jaxqse compile"),
        ("--dim 2 --epsilon 0.01", "no; for a plan that can, use --max-run 62 or --method seq"),
        ("--dim 8 --epsilon 0.1 --method sequential --max-run 4", "yes, by jaxqse learn"),
        ("--dim 3 --epsilon 0.1 --method sequential", "no, as U must act on one to three qubits"),
    ],
)
def test_a_plan_says_whether_it_can_be_compiled(cli, options, answer):
    assert f"can be compiled {answer}" in " ".join(cli("plan", *options.split()).out.split())
    record = cli("plan", *options.split(), "--json").json
    assert record["compilable"] is answer.startswith("yes")
    assert ("powers" in record) == (record["method"] == "sequential") == ("sequential" in options)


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
        (["--dim", 4, "--epsilon", 0.1, "--max-run", 0], "max_run must be"),
        (["--dim", 2, "--epsilon", 0.1, "--method=sequential", "--confidence=0.999"], "of 0.99 "),
        (["--dim", 512, "--epsilon", 0.1, "--method", "sequential"], "limit of 256"),
        (["--dim", 2, "--epsilon", 0.1, "--method", "sequential", "--out", "p.json"], "has none"),
        (["--dim", 2, "--epsilon", 0.1, "--amplitude=0.6"], "amplitude is for"),
        (["--dim", 2, "--epsilon", 0.1, "--max-run=3", "--confidence=0.99999"], "max_run = 3"),
        (["--dim", 2, "--epsilon", 1e-7, "--max-run=3"], "raise epsilon or max_run"),
        (["--dim", 2, "--epsilon", 1e-7, "--max-run=3", "--method=sequential"], "1e+12 queries"),
        (["--dim", 4, "--epsilon", 0.1, "--rank", 2], "task 'amplitude'"),
        (["--dim", 4, "--epsilon", 0.1, "--out", "missing/probe.json"], "does not exist"),
    ],
)
def test_bad_input_gets_one_line(cli, arguments, message):
    assert message in cli("plan", *arguments).refusal


def test_an_expectation_on_one_register_is_compared_with_counting(cli):
    options = "--dim 2 --epsilon 0.01 --task expectation --method sequential"
    out = cli("plan", *options.split(), "--noise", "depolarizing:0.001").out
    for part in ("for every observable of norm 1", "shot counting 38,", "fewer queries than"):
        assert part in " ".join(out.split())
