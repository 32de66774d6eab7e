from pathlib import Path

import pytest

import jaxqse as qse
from jaxqse.cli import _plot
from jaxqse.sweeps._file import STATISTICS

VERSION_1 = Path(__file__).parents[1] / "sweeps" / "data" / "version1.csv"


@pytest.mark.parametrize(("kind", "mark"), [("png", b"PNG"), ("svg", b"<svg"), ("pdf", b"%PDF")])
def test_each_format_is_written(kind, mark, cli, tmp_path):
    assert cli("plot", VERSION_1, "--out", tmp_path / f"a.{kind}") == (0, "", "")
    assert mark in (tmp_path / f"a.{kind}").read_bytes()[:400]


def test_epsilon_draws_queries_against_d_from_several_files(cli, tmp_path):
    files = [tmp_path / f"{d}.csv" for d in (64, 256)]
    for file in files:
        qse.sweep(int(file.stem), [10**k for k in range(3, 10)], shots=0, out=file)
    assert cli("plot", *files, "--epsilon", 0.001, "--out", tmp_path / "a.svg").status == 0
    assert "slope 1.50" in (tmp_path / "a.svg").read_text(encoding="utf-8")


def test_a_figure_takes_the_methods_size_and_style_given(cli, tmp_path):
    file, out, style = (tmp_path / name for name in ("a.csv", "a.svg", "a.mplstyle"))
    qse.sweep(2, [4, 40], ["analytic", "optimal", "copies"], shots=0, out=file)
    style.write_text(
        "axes.prop_cycle: cycler(color=['123456'])\nlines.linewidth: 2.75\naxes.grid: no"
    )
    options = "--method", "copies", "optimal", "--size", 3.5, 3, "--style", style
    assert cli("plot", file, *options, "--out", out) == (0, "", "")
    drawn = out.read_text(encoding="utf-8")
    assert 'width="252pt" height="216pt"' in drawn
    assert "stroke: #123456; stroke-width: 2.75" in drawn
    assert "#ebebeb" not in drawn  # the grid
    assert drawn.index("plain copies") < drawn.index("(optimal)")
    assert "analytic" not in drawn


@pytest.mark.parametrize("line", [b"font.sise: 8", b"font.size: big", b"font.size 8", b"\xff\xfe"])
def test_a_style_with_a_bad_line_is_refused(line, cli, tmp_path):
    (style := tmp_path / "a.mplstyle").write_bytes(line)
    outcome = cli("plot", VERSION_1, "--style", style, "--out", tmp_path / "a.png")
    assert "cannot read the style" in outcome.refusal


def test_the_help_offers_the_librarys_statistics():
    (option,) = (option for option in _plot.command.params if option.name == "statistic")
    assert tuple(option.type.choices) == STATISTICS


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.csv", "--out", "a.png"], "missing.csv: No such file"),
        ([__file__, "--out", "a.png"], "not a jaxqse sweep file"),
        ([VERSION_1, "--out", "a.gif"], "must end in .png"),
        ([VERSION_1, "--out", "a.png", "--epsilon", 2], "between 0 and 1"),
        ([VERSION_1, "--out", "a.png", "--epsilon", 1e-9], "no curve crosses"),
        ([VERSION_1, "--out", "a.png", "--method", "gradient"], "choose from analytic"),
        ([VERSION_1, "--out", "a.png", "--size", 85, 60], "in inches"),
        ([VERSION_1, "--out", "a.png", "--size", "nan", 3], "in inches"),
        ([VERSION_1, "--out", "a.png", "--size", 4, 1], "too small"),
        ([VERSION_1, "--out", "a.png", "--style", "none.mplstyle"], "No such file"),
    ],
)
def test_bad_input_is_one_line_and_writes_nothing(arguments, message, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert message in cli("plot", *arguments).refusal
    assert not list(tmp_path.iterdir())
