import sys
import time

import numpy as np
import pandas
import pytest

from jaxqse._core import _progress
from jaxqse.sweeps._runner import predict


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SLURM_STEP_NODELIST", raising=False)
    return tmp_path


def test_lists_and_ranges_make_the_grid_and_a_second_run_resumes(cli, folder):
    line = "sweep --dim=2 3 --queries 5,7 10:1e3:3 --queries 7 --method analytic,copies --shots 0"
    first = cli(*line.split(), "--out", "a.csv")
    assert (first.status, first.err) == (0, "jaxqse: a.csv: 20 new, 0 resumed, 0 failed\n")
    table = pandas.read_csv("a.csv")
    assert table["queries"].tolist() == [5, 7, 10, 100, 1000] * 4
    assert table["d"].tolist() == [2] * 10 + [3] * 10
    before = (folder / "a.csv").read_bytes()
    second = cli(*line.split(), "--out", "a.csv")
    assert (second.out, (folder / "a.csv").read_bytes()) == (first.out, before)
    assert "0 new, 20 resumed" in second.err


def test_json_and_a_figure_come_from_one_command(cli, folder):
    line = "sweep --dim 2 --queries 4 --seed 3 --out a.csv --plot a.svg --json"
    record = cli(*line.split()).json
    (row,) = record["rows"]
    assert (record["resumed"], record["failures"], row["shots"], row["seed"]) == (0, [], 1000, 3)
    assert row["mean_infidelity"] == pytest.approx(0.125, abs=4 * row["standard_error"])
    assert b"<svg" in (folder / "a.svg").read_bytes()


def test_a_users_file_and_good_states_give_the_amplitude(cli):
    np.savez("a.npz", psi=[0.6, 0, 0.48, 0.64], other=[1, 0])
    line = "sweep --source a.npz --name psi --good 1* --task amplitude --method counting"
    (row,) = cli(*line.split(), "--queries", 9, "--out", "a.csv", "--json").json["rows"]
    assert (row["d"], row["rank"], row["amplitude"]) == (4, 2, 0.8)
    assert row["source"] == "file:a.npz:psi"


def test_a_failed_point_is_one_line_and_status_1(cli):
    line = "sweep --dim 2 --queries 1e9 4 --method optimal --shots 0 --out a.csv"
    outcome = cli(*line.split())
    skipped, summary = outcome.err.splitlines()
    assert outcome.status == 1
    assert skipped.startswith("jaxqse: skipped optimal at d = 2, n = 1000000000")
    assert summary.endswith("1 new, 0 resumed, 1 failed")


def test_a_terminal_gets_a_progress_bar(cli, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("jaxqse._core._progress.DELAY_SECONDS", 0)

    def slow(point, own):
        for _ in range(3000):
            if _progress._display and _progress._display.tasks:
                _progress._display.refresh()
                break
            time.sleep(0.01)
        return predict(point, own)

    monkeypatch.setattr("jaxqse.sweeps._runner.predict", slow)
    assert "analytic at d = 2" in cli(*["sweep", "--dim=2", "--queries=4", "--out=a.csv"]).err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--queries 4", "give --dim"),
        ("--dim 2 --queries 10:100", "START:STOP:COUNT"),
        ("--dim 2 --queries 0:100:3", "START:STOP:COUNT"),
        ("--dim 2 --queries 10,000", "commas separate values"),
        ("--dim 2 --queries 4 -4", "at least 1"),
        ("--dim two --queries 4", "not a whole number"),
        ("--dim 2 --queries 4 --shots 5 6", "extra argument"),
        ("--dim 2 --queries 4 --method fast", "is unknown"),
        ("--dim 2 --queries 4 --plot a.jpg", "must end in .png"),
        ("--dim 2 --queries 4 --plot none/a.png", "does not exist"),
        ("--dim 2 --queries 4 --processes 2", "together"),
        ("--source missing.npy --queries 4", "missing.npy"),
        ("--source a.csv --queries 4", "also an input"),
    ],
)
def test_bad_input_is_one_line_and_writes_nothing(line, message, cli, folder):
    assert message in cli("sweep", *line.split(), "--out", "a.csv").refusal
    assert not list(folder.iterdir())
