"""What every command shares: errors, encodings and arguments."""

import io
import os
import subprocess
import sys

import click
import numpy as np
import pytest

import jaxqse as qse
from jaxqse.cli._main import COMMANDS, run_command as run

PLAN = ("plan", "--dim", 2, "--epsilon", 0.5)


@pytest.mark.parametrize(
    ("bug", "name"),
    [
        (lambda *_: np.ones(2) + np.ones(3), "ValueError"),
        (lambda: None, "TypeError"),  # Python raises this one in our own frame
        (lambda *_: {}["key"], "KeyError"),
    ],
)
def test_a_bug_is_not_blamed_on_the_user_and_has_a_traceback(cli, monkeypatch, bug, name):
    monkeypatch.setattr("jaxqse.planning._planner.fewest_split", bug)
    brief = cli(*PLAN)
    assert (brief.status, brief.err.count("\n")) == (70, 1)
    assert brief.err.startswith(f"jaxqse: internal error: {name}")
    assert "--traceback" in brief.err
    for arguments in [(*PLAN, "--traceback"), ("--traceback", *PLAN)]:
        assert "_planner.py" in cli(*arguments).err


def test_a_bug_under_a_reader_is_not_blamed_on_the_file(cli, monkeypatch, tmp_path):
    qse.Probe.analytic(8, 16).save(path := tmp_path / "probe.json")
    monkeypatch.setattr("jaxqse.probe._probe.read_probe", lambda path: int("x"))
    assert cli("estimate", "--probe", path).status == 70


def test_a_refusal_is_a_value_error_and_keeps_its_status(cli):
    assert "must be at least 2" in cli("plan", "--dim", 1, "--epsilon", 0.5).refusal
    with pytest.raises(ValueError, match="at least 2") as caught:
        qse.plan(1, 0.5)
    assert isinstance(caught.value, qse.Refusal)


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "latin-1"])
def test_reports_and_help_print_in_a_narrow_encoding(encoding, monkeypatch):
    def printed(*arguments):
        monkeypatch.setattr("sys.stdout", stream := io.TextIOWrapper(io.BytesIO(), encoding))
        assert run(arguments) == 0
        stream.flush()
        return stream.buffer.getvalue().decode(encoding)

    at_least = "≥" if encoding == "cp437" else ">="
    assert f"{at_least} 95 %" in printed("estimate", "--good", "4-7", "--shots", "4")
    assert "Plan" in printed("estimate", "--epsilon", "0.5", "--shots", "4")
    assert "P - 1" in printed("sweep", "--help")
    assert all("\\u" not in printed(command, "--help") for command in COMMANDS)


def test_windows_leaves_a_wildcard_alone(monkeypatch, tmp_path, capsys):
    class Windows:
        name = "nt"

        def __getattr__(self, name):
            return getattr(os, name)

    monkeypatch.chdir(tmp_path)
    (tmp_path / "1q.qasm").touch()
    monkeypatch.setattr(click.core, "os", Windows())
    monkeypatch.setattr(sys, "argv", ["jaxqse", "estimate", "--good", "1**", "--shots", "4"])
    assert run() == 0
    assert "On the good states" in capsys.readouterr().out


@pytest.mark.parametrize(
    "interrupt",
    [
        "threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT)).start()",
        "weakref.finalize(set(), signal.raise_signal, signal.SIGINT)",
    ],
    ids=["in a call that never returns to Python", "in a callback, where Python drops it"],
)
def test_ctrl_c_ends_a_command(interrupt):
    code = f"""
import hashlib, os, signal, threading, weakref
from jaxqse.cli import _main

def endless():
    {interrupt}
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)

signal.signal(signal.SIGINT, signal.default_int_handler)
_main.run_command = endless
_main.main()
"""
    process = subprocess.run([sys.executable, "-c", code], capture_output=True, timeout=120)
    assert (process.returncode, process.stderr.splitlines()[-1]) == (130, b"jaxqse: interrupted")
