"""A protocol is one file, one name and, for plans, one entry. A new process adds all three."""

import subprocess
import sys

PROTOCOL = """
from jaxqse.baselines._method import Method, Prediction

METHODS = {"crystal": Method(
    "a crystal ball", "magic", state=lambda d, n: Prediction(1 / n**3, n), sampled=False,
)}
"""
PROGRAM = """
import sys
import jaxqse.baselines as baselines

baselines.__path__.append(sys.argv[1])
baselines.MODULES["crystal"] = "_crystal"

import jaxqse as qse
from jaxqse.cli._main import run_command as run
from jaxqse.planning._alternatives import ALTERNATIVES

ALTERNATIVES["state"]["crystal"] = lambda target, guess: 77

result = qse.sweep(2, [2, 4], "all", shots=0)
assert result.rows[-1]["expected_infidelity"] == 1 / 64
assert any("crystal" in text.get_text() for text in qse.plot_errors(result).figure.findobj(
    lambda artist: hasattr(artist, "get_text")
))
run(["sweep", "--help"])
run(["plan", "--dim", "2", "--epsilon", "0.5"])
"""


def test_a_new_protocol_appears_in_sweeps_plots_plans_and_help(tmp_path):
    (tmp_path / "_crystal.py").write_text(PROTOCOL)
    command = [sys.executable, "-c", PROGRAM, tmp_path]
    run = subprocess.run(command, capture_output=True, text=True, timeout=200, check=False)
    assert run.returncode == 0, run.stderr
    assert "crystal;" in run.stdout
    assert any("a crystal ball" in line and " 77 " in line for line in run.stdout.splitlines())
