import numpy as np
import pytest

import jaxqse as qse


def test_a_noisy_row_holds_the_conclusive_runs_of_a_density_matrix():
    """One qubit copy: the state is (1 − p) ψ + p I/2, and a guess has infidelity 1/3 or 1/2."""
    (row,) = qse.sweep(2, 1, "copies", shots=10**6, noise="depolarizing:0.3").rows
    assert (row["noise"], row["noise_strength"], row["conclusive"]) == ("depolarizing", 0.3, 1)
    assert row["expected_infidelity"] == pytest.approx(0.7 / 3 + 0.3 / 2)
    assert row["mean_infidelity"] == pytest.approx(row["expected_infidelity"], rel=3e-3)


def test_a_noisy_amplitude_is_corrected_for_the_noisy_bias():
    """The estimate's weight x on the true state has the density 1 + (1 − p)(2x − 1)."""
    options = {"task": "amplitude", "amplitude": 1, "noise": qse.Channel.depolarizing(2, 0.3)}
    (row,) = qse.sweep(2, 1, "copies", shots=0, **options).rows
    x = (np.arange(10**5) + 0.5) / 10**5
    estimates = np.sqrt(np.clip(0.5 + (x - 0.5) * 3 / 0.7, 0, 1))
    mean = np.mean((1 - estimates) * (1 + 0.7 * (2 * x - 1)))
    assert row["expected_amplitude_error"] == pytest.approx(mean, rel=3e-3)


def test_each_strength_has_its_own_row_and_no_noise_is_the_clean_one(cli, tmp_path):
    line = ["sweep", "--dim=2", "--queries=2", "--method=copies", "--shots=0", "--json"]
    line += ["--out", tmp_path / "a.csv"]
    clean = cli(*line).json["rows"]
    found = cli(*line, "--noise", "depolarizing:0,0.1", "depolarizing:0.2").json
    assert (found["resumed"], found["rows"][:1]) == (1, clean)
    # Two copies leave the symmetric subspace with probability (1 − tr ρ²)/2.
    shares = [1 - (1 - (1 - p) ** 2) / 4 for p in (0.1, 0.2)]
    assert [row["conclusive"] for row in found["rows"][1:]] == pytest.approx(shares)
    assert qse.read_sweep(tmp_path / "a.csv") == found["rows"]
    assert cli(*line, "--noise", "depolarizing:0.2").json["resumed"] == 1
    assert "commas separate" in cli(*line, "--noise", "depolarizing:0,01").refusal


def test_a_method_or_channel_with_no_noisy_law_is_reported_for_its_point():
    noise = ["depolarizing:0.1", "dephasing:0.1"]
    with pytest.warns(UserWarning, match="skipped"):
        result = qse.sweep(2, 4, ["analytic", "conjugate"], shots=0, noise=noise)
    assert [row["conclusive"] for row in result.rows] == pytest.approx([0.905], abs=5e-4)
    reasons = ["no model of noise", "needs shots", "no model of noise"]
    assert all(x in row["error"] for x, row in zip(reasons, result.failures, strict=True))


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        ("depolarizing", "needs a strength"),
        ([], "noise is empty"),
        (qse.Channel.depolarizing(3, 0.1), "serves every d"),
        ({"dephasing": "dephasing:0.1"}, "neither a built-in name"),
        ({"=1+1": "dephasing:0.1"}, "must start with a letter"),
        ([lambda key: 1, lambda key: 2], "two noises have the label"),
    ],
)
def test_noise_that_no_row_could_name_is_refused(noise, message):
    with pytest.raises(ValueError, match=message):
        qse.sweep(2, 4, noise=noise)


def test_own_probes_are_run_at_their_sizes_and_resumed_only_unchanged(tmp_path, cli):
    path, probes = tmp_path / "own.csv", [qse.Probe(2, 1, n - 1, [1, 1]) for n in (4, 8)]
    options = {"shots": 20_000, "out": path, "noise": [None, "depolarizing:0.1"]}
    rows = qse.sweep(None, None, [], probes={"flat": probes}, **options).rows
    assert [(row["method"], row["queries"]) for row in rows] == [("flat", 4), ("flat", 8)] * 2
    means = [
        qse.noisy_performance(p, noise).infidelity for noise in options["noise"] for p in probes
    ]
    assert [row["expected_infidelity"] for row in rows] == pytest.approx(np.array(means))
    assert all(
        abs(r["mean_infidelity"] - x) < 4 * r["standard_error"]
        for r, x in zip(rows, means, strict=True)
    )
    probes[1] = qse.Probe(2, 1, 7, [2, 1])
    assert qse.sweep(None, None, [], probes={"flat": probes}, **options).resumed == 2
    probes[1].save(tmp_path / "probe.json")
    line = "sweep", "--probe", tmp_path / "probe.json", "--shots=0", "--out", path, "--json"
    assert [row["method"] for row in cli(*map(str, line)).json["rows"]] == ["analytic", "own"]


@pytest.mark.slow
def test_any_noise_reaches_a_file_and_a_figure_and_a_point_without_it_says_why(tmp_path):
    path, pauli = tmp_path / "any.csv", qse.Channel.depolarizing(2, 0.1)
    noise = ["drift:0.01", {"each": {4: [pauli] * 4}}]
    with pytest.warns(UserWarning, match="skipped"):
        result = qse.sweep(2, [4, 6], "analytic", noise=noise, out=path)
    assert [row["error"] for row in result.failures] == [
        "the noise 'each' has no entry for 6 queries"
    ]
    row = qse.read_sweep(path)[-1]
    assert row["expected_infidelity"] is None
    assert abs(row["mean_infidelity"] - 0.1448956) < 4 * row["standard_error"] < 0.015
    assert qse.sweep(2, 4, noise=noise, out=path).resumed == 2
    assert qse.sweep(2, 4, noise={"each": [pauli, None] * 2}, out=path).resumed == 0
    labels = [text.get_text() for text in qse.plot_errors(path).get_legend().get_texts()]
    assert [label.split(", ")[-1] for label in labels[:2]] == ["drift 0.01", "each"]
