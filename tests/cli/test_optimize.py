import json

import numpy as np
import pytest

import jaxqse as qse
from jaxqse.design import _compare
from jaxqse.plots._optimization_figure import optimization_figure

SMALL = ("optimize", "--dim", 3, "--queries", 24)  # the paper's split is L = 4, N = 16
TINY = ("optimize", "--dim", 2, "--queries", 4)


def test_the_three_probes_share_the_papers_split(cli):
    record = cli(*SMALL, "--json").json
    assert (record["L"], record["N"], record["converged"]) == (4, 16, True)
    assert record["analytic"] == pytest.approx(2 / 55, rel=1e-12)
    assert record["exact"] == pytest.approx(0.03373020335188614, rel=1e-12)
    assert record["analytic_ratio"] == pytest.approx(2 / 55 / 0.03373020335188614, rel=1e-12)
    assert record["gradient_ratio"] == pytest.approx(1, abs=1e-10)
    assert record["best_split"] == {"L": 6, "N": 12, "exact": pytest.approx(0.0324441131936132)}
    assert record["losses"][-1] == pytest.approx(record["gradient"], rel=1e-12)


def test_the_table_names_each_columns_split(cli):
    outcome = cli(*SMALL)
    assert (outcome.status, outcome.err) == (0, "")
    rows = [" ".join(line.split()) for line in outcome.out.splitlines()]
    assert "analytic gradient exact exact, best split floor" in rows
    assert "split (L, N) (4, 16) (4, 16) (4, 16) (6, 12) -" in rows
    assert "mean infidelity 0.036363636 0.033730203 0.033730203 0.032444113 0.032444113" in rows


def test_the_floor_is_given_for_a_mean_infidelity_only(cli):
    assert cli(*SMALL, "--json").json["lower_bound"] == qse.lower_bound(3, 24)
    assert "lower_bound" not in cli(*TINY, "--objective", "trace-distance", "--json").json


@pytest.mark.parametrize(("split", "L"), [("best", 6), ("6", 6), ("0", 0)])
def test_another_split_moves_all_three_probes(cli, split, L):
    record = cli(*SMALL, "--split", split, "--json").json
    N = 24 - 2 * L
    assert (record["L"], record["N"]) == (L, N)
    assert record["analytic"] == pytest.approx(2 / (L + N + 3 + N * L / 2))
    assert record["gradient_ratio"] == pytest.approx(1, abs=1e-10)


def test_a_random_start_follows_the_seed(cli):
    first = [
        cli(*SMALL, "--start", "random", "--seed", seed, "--json").json["losses"][0]
        for seed in (1, 1, 2)
    ]
    assert first[0] == first[1] != first[2]


@pytest.mark.parametrize(
    "objective",
    [("failure", "--epsilon", 0.4), ("trace-distance",), ("noise", "--noise", "depolarizing:0.1")],
)
def test_the_gradient_meets_each_objectives_exact_optimum(cli, objective):
    record = cli(*TINY, "--objective", *objective, "--json").json
    assert record["gradient_ratio"] == pytest.approx(1, abs=1e-9)
    assert record["analytic_ratio"] > 1 + 1e-4


def test_an_exact_optimum_out_of_reach_is_left_blank(cli, monkeypatch):
    monkeypatch.setattr(_compare, "MAX_DENSE_L", 0)
    record = cli(*TINY, "--objective", "trace-distance", "--json").json
    assert record["exact"] is record["gradient_ratio"] is None
    assert "computed only up to L = 0" in cli(*TINY, "--objective", "trace-distance").out


def test_monte_carlo_is_scored_exactly_and_warns_of_too_few_samples(cli):
    outcome = cli(*TINY, "--objective", "monte-carlo", "--samples", 10, "--json")
    assert "too few samples" in outcome.err
    record = outcome.json
    assert record["gradient_ratio"] > 1
    assert record["gradient"] != pytest.approx(record["losses"][-1], rel=1e-3)
    assert 1 <= record["effective_samples"] <= 10


def test_a_run_that_does_not_converge_says_so_and_keeps_its_probe(cli, tmp_path):
    outcome = cli(*SMALL, "--max-steps", 1, "--out", tmp_path / "probe.json")
    assert outcome.status == 1
    assert "Not converged after 1 step:" in outcome.out
    assert "not converged" in outcome.err
    assert qse.Probe.load(tmp_path / "probe.json").L == 4


def test_the_saved_probe_loads_bit_for_bit_and_estimate_runs_it(cli, tmp_path):
    path = tmp_path / "probe.json"
    record = cli(*SMALL, "--out", path, "--json").json
    found = qse.optimize_probe(qse.Probe(3, 4, 16, np.ones(5))).probe.coefficients
    assert np.asarray(qse.Probe.load(path).coefficients).tobytes() == np.asarray(found).tobytes()
    np.save(tmp_path / "U.npy", np.eye(3))
    estimate = ("estimate", tmp_path / "U.npy", "--probe", path)
    run = cli(*estimate, "--json").json
    assert (run["d"], run["queries"]) == (3, 24)
    assert run["expected_infidelity"] == pytest.approx(record["gradient"], rel=1e-12)

    text = path.read_text()
    path.write_text(text[: len(text) // 2])
    assert "damaged" in cli(*estimate).refusal
    path.write_text(json.dumps(json.loads(text) | {"version": 2}))
    assert "newer" in cli(*estimate).refusal


def test_the_plot_shows_three_profiles_and_the_history(cli, tmp_path):
    assert cli(*SMALL, "--plot", tmp_path / "run.png").status == 0
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")
    found = _compare.compare(qse.Probe(3, 4, 16, np.ones(5)), qse.design.MeanInfidelity(), 100)
    left, right = optimization_figure(found, "mean infidelity").axes
    profiles = [probe.coefficients for probe in found.probes.values()]
    np.testing.assert_array_equal([line.get_ydata() for line in left.lines], profiles)
    history = right.lines[0].get_ydata()
    assert history[0] == pytest.approx(found.optimization.losses[0] / 0.03373020335188614 - 1)
    assert history[-1] < 1e-10


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--objective", "failure"), "needs --epsilon"),
        (("--objective", "noise"), "needs --noise"),
        (("--epsilon", 0.1), "use --objective failure"),
        (("--objective", "failure", "--epsilon", 0.1, "--samples", 9), "--objective monte-carlo"),
        (("--objective", "failure", "--epsilon", 1), "--epsilon must lie strictly between"),
        (("--objective", "failure", "--epsilon", "nan"), "--epsilon must lie strictly between"),
        (("--objective", "noise", "--noise", "depolarizing:2"), "from 0 to 1"),
        (("--objective", "fidelity"), "'infidelity', 'trace-distance'"),
        (("--split", 9), "an L from 0 to 8"),
        (("--dim", 1), "--dim must be at least 2"),
        (("--queries", "1e11"), "past the limit"),
        (("--max-steps", 0), "--max-steps must be at least 1"),
        (("--plot", "run.txt"), "must end in .png"),
        (("--out", "missing/probe.json"), "does not exist"),
        (("--out", "a.png", "--plot", "a.png"), "another output"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(
    cli, arguments, message, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    assert message in cli(*SMALL, *arguments).refusal
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_noise_that_depends_on_u_is_designed_for_on_samples(cli):
    line = "--dim=2", "--queries=8", "--objective=noise", "--noise=amplitude_damping:0.1"
    record = cli("optimize", *line, "--json").json
    assert (record["status"], record["exact"]) == ("sampled", None)
    assert record["gradient"] < record["analytic"]
