import gc
import json
import os
from importlib.util import find_spec
from typing import NamedTuple

import jax
import pytest

from jaxqse.cli._main import run_command as run

# A bare machine with a GPU may lack these. The tests that need one are then skipped.
OPTIONAL = (
    "beartype",
    "hypothesis",
    "mpmath",
    "openqasm3",
    "pandas",
    "qiskit",
    "qiskit_aer",
    "qiskit_ibm_runtime",
)
MISSING = [name for name in OPTIONAL if find_spec(name) is None]

if "beartype" not in MISSING:
    from tests.shapes import check_shapes

    check_shapes()
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # workers share one card
jax.config.update("jax_enable_x64", True)

if "hypothesis" not in MISSING:
    from hypothesis import HealthCheck, settings

    settings.register_profile(
        "seeded",
        derandomize=True,
        database=None,
        deadline=None,
        max_examples=25,
        suppress_health_check=[HealthCheck.too_slow],
    )
    settings.load_profile("seeded")


def skip_if_it_needs_a_package(report):
    said = report.longreprtext + report.capstdout
    lacked = [x for x in MISSING if f"No module named '{x}" in said or f"pip install {x}" in said]
    if report.failed and lacked:
        report.outcome, report.longrepr = "skipped", (report.nodeid, 0, f"needs {lacked[0]}")
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return skip_if_it_needs_a_package((yield))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return skip_if_it_needs_a_package((yield))


def pytest_collection_finish():
    """Keep the collector from walking the imported frameworks whenever JAX traces a function."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)


def pytest_sessionfinish():
    """Pytest would spend seconds in collecting what the process is about to drop."""
    gc.freeze()


@pytest.fixture(autouse=True)
def _optimisation(request):
    """With little data, optimising a kernel costs more than it saves. Users' XLA always does."""
    heavy = any(map(request.node.get_closest_marker, ("optimised", "slow")))
    quick = "xla_backend_optimization_level" in os.environ.get("XLA_FLAGS", "")
    jax.config.update("jax_disable_most_optimizations", quick and not heavy)


@pytest.fixture
def float32():
    """JAX as it is by default, with float64 off."""
    with jax.enable_x64(False):
        yield


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)

    @property
    def refusal(self):
        """The message of a clean refusal: status 2, one line, nothing on stdout."""
        assert (self.status, self.out, self.err.count("\n")) == (2, "", 1), self
        return self.err


@pytest.fixture
def cli(capsys):
    """Run the command line in this process: `cli("estimate", "--json").json`."""

    def call(*arguments):
        capsys.readouterr()
        status = run([str(argument) for argument in arguments])
        outcome = Outcome(status, *capsys.readouterr())
        if "qiskit" in MISSING and "pip install qiskit" in outcome.err:
            pytest.skip("needs qiskit")
        return outcome

    return call
