"""One rule for every command: an output replaces only what jaxqse wrote, and can make again."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxqse as qse

RELEASED = Path(__file__).parents[1] / "released"
LEARN = "learn --simulate --queries 300 --max-rounds 2"


@pytest.fixture(autouse=True)
def _among_a_users_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in (
        "eb10ea9/U.qasm",
        "eb10ea9/learner.json",
        "ac333d7/shots.npz",
        "ac333d7/state.csv",
    ):
        shutil.copy(RELEASED / name, ".")
    np.save("P.npy", [1, 0])
    np.save("psi.npy", np.array([0.6, 0.8j]))
    np.savez("mine.npz", states=[1], format_version=1, more=[2])


def snapshot():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "line",
    [
        f"{LEARN} --good P.npy --state P.npy",
        f"{LEARN} --out g --state psi.npy",
        "combine shots.npz --good P.npy --out P.npy",
        "combine shots.npz --out psi.npy",
        "plan --dim 2 --epsilon 0.1 --out learner.json",
        "plan --dim 2 --epsilon 0.1 --out state.csv",
        "plan --dim 2 --epsilon 0.1 --out U.qasm",
        "optimize --dim 2 --queries 10 --out learner.json",
        "estimate --out mine.npz",
        "compile --queries 2 --out U.qasm",
        "compile --queries 2 --out shots.npz",
        "sweep --dim 2 --queries 4 --out learner.json",
    ],
)
def test_a_file_of_the_users_or_of_another_kind_is_never_replaced(cli, line):
    before, message = snapshot(), cli(*line.split()).refusal
    assert line.split()[-1] in message
    assert "choose another name" in message
    assert snapshot() == before


@pytest.mark.parametrize("name", ["a.png", "a.svg", "a.pdf"])
def test_a_figure_replaces_only_one_that_jaxqse_drew(cli, name):
    Figure().savefig(name)
    for line in ("estimate --plot", "plot state.csv --out", f"{LEARN} --plot"):
        assert "does not know as a figure" in cli(*line.split(), name).refusal
    os.remove(name)
    for _ in range(2):
        assert cli("plot", "state.csv", "--method", "optimal", "--out", name).status == 0


@pytest.mark.parametrize(
    "line",
    [
        f"{LEARN} --out g --state g/s.npy",
        "combine shots.npz --out s.npy",
        "plan --dim 2 --epsilon 0.1 --out probe.json",
        "estimate psi.npy --queries 4 --good 1 --noise depolarizing:0.1 --out shots.npz",
        "compile U.qasm --queries 2 --twirl --out x.qasm",
    ],
)
def test_the_same_command_works_twice_and_an_empty_file_is_no_obstacle(cli, line):
    if "/" not in (name := line.split()[-1]) and not os.path.exists(name):
        Path(name).touch()
    assert [cli(*line.split()).status for _ in range(2)] == [0, 0]
    assert not list(Path().rglob(".*"))


def test_a_saved_state_is_an_ordinary_npy_file(cli):
    state = np.array(cli("combine", "shots.npz", "--out", "s.npy", "--json").json["state"])
    np.testing.assert_array_equal(np.load("s.npy", mmap_mode="r"), state @ [1, 1j])
    np.testing.assert_allclose(qse.load("s.npy"), state @ [1, 1j])


def test_an_experiment_that_counts_may_need_is_never_replaced(cli):
    line = "compile", "--opaque", "--out", "x.qasm", "--queries"
    cli(*line, 2, "--twirl")
    before = snapshot()
    for other in ([4], [2], [2, "--twirl", "--seed", 1]):
        assert "x.json: it is of another experiment" in cli(*line, *other).refusal
    assert snapshot() == before
    Path("x.qasm").write_text(mine := Path("x.qasm").read_text().replace("opaque", "// mine"))
    assert "x.qasm: it is of another experiment, or was edited" in cli(*line, 2, "--twirl").refusal
    assert Path("x.qasm").read_text() == mine
