"""Every example in the docstrings, the README, the docs and the commands' help is run here."""

import doctest
import importlib
import inspect
import re
import shlex
from decimal import Decimal
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import jaxqse as qse
from jaxqse.cli._main import COMMANDS

matplotlib.use("Agg")

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), *ROOT.glob("notebooks/*.md")])
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
CLAIM = re.compile(r"  # (?P<near>(both )?(near|about) )?(?P<figures>[-\d[({].*?)(: [A-Za-z]|$)")
NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?")
DOCSTRINGS = [
    test
    for path in sorted(ROOT.glob("jaxqse/**/*.py"))
    if ">>>" in path.read_text("utf-8")  # other modules may need a framework that is not installed
    for name in [".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")]
    for test in doctest.DocTestFinder().find(importlib.import_module(name))
    if test.examples
]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def page_name(page):
    return page.relative_to(ROOT).as_posix()


def run_commands(cli, text):
    """Run the lines that call jaxqse, and return how many there were."""
    lines = [line.strip() for line in text.replace("\\\n", " ").splitlines()]
    commands = [shlex.split(line, comments=True) for line in lines if line.startswith("jaxqse ")]
    for command in commands:
        outcome = cli(*command[1:])
        assert outcome.status == 0, (command, outcome.err)
    return len(commands)


def run_python(code, names):
    """Run a block, and hold each `print` to the figures with which its comment starts.

    A figure must be right to its last digit, or within 15 % after the word "near" or "about".
    """

    def checked_print(*values):
        line = code.splitlines()[inspect.currentframe().f_back.f_lineno - 1]
        if claim := CLAIM.search(line):
            printed = iter(NUMBER.findall(" ".join(map(str, values))))
            for figure in NUMBER.findall(claim["figures"]):
                exponent = Decimal(figure).as_tuple().exponent
                slack = 0.15 * abs(float(figure)) if claim["near"] else 10.0**exponent * 0.999
                assert any(abs(float(x) - float(figure)) <= slack for x in printed), (line, values)

    names["print"] = checked_print
    exec(compile(code, "the manual", "exec"), names)


@pytest.mark.parametrize("example", DOCSTRINGS, ids=lambda test: test.name)
def test_docstring_example_gives_its_output(example):
    example.globs = {"qse": qse, "jax": jax, "jnp": jnp, "np": np}
    assert doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example).failed == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=page_name
)
def test_page_runs_from_top_to_bottom(page, cli):
    names = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            run_python(code, names)
        else:
            run_commands(cli, code)


def test_a_wrong_figure_in_a_comment_is_caught():
    run_python("print(0.1234, 7)  # 0.123 7: in 2 words\nprint(1.05)  # near 1", {})
    for wrong in ["0.125", "0.123 8", "near 0.2", "[7, 0.123]", "1.23e-02"]:
        with pytest.raises(AssertionError):
            run_python(f"print(0.1234, 7)  # {wrong}", {})


@pytest.mark.slow
def test_each_commands_help_has_an_example_that_runs(cli):
    for command in COMMANDS:  # in order, as `plot` draws what `sweep` wrote
        assert run_commands(cli, cli(command, "--help").out.partition("Example")[2]) >= 1


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
