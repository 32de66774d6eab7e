"""Files through the command line: what is read, what is said about it, and what is written."""

import io
import os

import numpy as np
import pytest
from scipy.stats import unitary_group

import jaxqse as qse

U = unitary_group.rvs(4, random_state=7)
HEAD = 'OPENQASM 2.0;\ninclude "qelib1.inc";\n'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("U.npy", U)
    return tmp_path


def probabilities(record):
    return {row["state"]: row["true_probability"] for row in record["largest"]}


def test_a_file_a_named_array_and_standard_input_give_one_result(cli, monkeypatch):
    text = io.StringIO()
    np.savetxt(text, U, delimiter=";")
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(text.getvalue().encode("utf-16"))))
    np.savez("both.npz", U=U, V=U.T)
    sources = (["U.npy"], ["-"], ["both.npz", "--name", "U"])
    outcomes = [cli("estimate", *source, "--json") for source in sources]
    records = [outcome.json | {"source": None} for outcome in outcomes]
    assert records[0] == records[1] == records[2]
    assert [outcome.err for outcome in outcomes] == [""] * 3
    assert probabilities(records[0])["01"] == pytest.approx(abs(U[1, 3]) ** 2)


@pytest.mark.filterwarnings("default")
def test_a_repair_is_one_line_on_stderr(cli):
    np.savetxt("typed.txt", U, fmt=["%.3f%+.3fi"] * 4)
    outcome = cli("estimate", "typed.txt", "--json")
    assert outcome.json["d"] == 4
    assert outcome.err.count("\n") == 1
    assert "took the nearest unitary, at a distance of 0.000" in outcome.err


def test_the_report_labels_states_and_names_the_qubit_order(cli, folder):
    pytest.importorskip("qiskit")
    (folder / "flip.qasm").write_text(HEAD + "qreg q[2];\nx q[0];")
    assert probabilities(cli("estimate", "flip.qasm", "--json").json)["01"] == 1
    report = cli("estimate", "flip.qasm").out
    assert "qubit 0 is the rightmost bit" in report
    assert "|00>" in report


def test_good_states_may_be_indices_bit_strings_or_a_file(cli):
    np.savetxt("mask.txt", [0, 0, 1, 1])
    np.savetxt("projector.txt", np.diag([0, 0, 1, 1]))
    truth = np.linalg.norm(U[2:, 3])
    for good in ("2,3", "1*", "mask.txt", "projector.txt"):
        record = cli("estimate", "U.npy", "--good", good, "--json").json
        assert record["true_amplitude"] == pytest.approx(truth)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("absent.csv", None, "No such file"),
        ("empty.csv", b"", "is empty"),
        ("cut.npy", b"\x93NUMPY\x01\x00\x76\x00{'descr'", "is truncated"),
        ("picture.csv", b"\xff\xd8\xff\xe0\x00\x10JFIF", "is binary"),
        ("ragged.csv", b"1,0\n0,1,0\n", "line 2: ragged rows"),
        ("typo.csv", b"1,0\n0,l\n", "line 2: 'l' is not a number"),
        ("rho.csv", b"0.5,0\n0,0.5\n", "is a density matrix"),
        ("far.csv", b"1,1\n1,-1\n", "0.414, past the threshold of 0.01"),
        ("wide.qasm", HEAD.encode() + b"qreg q[40];\nh q;", "has 40 qubits"),
    ],
)
def test_a_bad_file_gets_one_line(cli, folder, name, content, cause):
    if content is not None:
        (folder / name).write_bytes(content)
    message = cli("estimate", name).refusal
    assert name in message
    assert cause in message


def test_no_output_overwrites_an_input(cli, folder):
    np.savez("in.npz", U=U)
    os.symlink("in.npz", "soft.npz")
    os.link("in.npz", "hard.npz")
    before = (folder / "in.npz").read_bytes()
    for out in ("in.npz", folder / "in.npz", "soft.npz", "hard.npz"):
        assert "is also an input" in cli("estimate", "in.npz", "--out", out).refusal
    assert "is also an input" in cli("estimate", "--good", "in.npz", "--out", "in.npz").refusal
    assert (folder / "in.npz").read_bytes() == before


def test_a_failed_write_leaves_the_old_file_whole(cli, folder, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    cli("estimate", "U.npy", "--seed", 1, "--out", "out.npz")
    old = (folder / "out.npz").read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    assert "out.npz: No space left" in cli("estimate", "U.npy", "--out", "out.npz").refusal
    assert (folder / "out.npz").read_bytes() == old
    assert sorted(os.listdir()) == ["U.npy", "out.npz"]


def test_a_probe_file_is_not_taken_for_a_state(cli, folder):
    qse.Probe.analytic(2, 12).save(folder / "probe.json")
    assert "holds a probe" in cli("estimate", folder / "probe.json").refusal
