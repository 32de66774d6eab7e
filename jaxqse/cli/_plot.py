"""`jaxqse plot`."""

from pathlib import Path

import click

from jaxqse._core._errors import InputError
from jaxqse.cli._options import OUTPUT, ListCommand
from jaxqse.cli._outputs import FIGURE, check_outputs, write_figure
from jaxqse.sweeps._file import STATISTICS

MAX_INCHES = 50  # a larger size was surely meant in pixels or millimetres


@click.command(
    "plot",
    cls=ListCommand,
    epilog="\b\nExample:\n  jaxqse plot sweep.csv --out a.pdf --method optimal copies --size 7 3",
)
@click.argument("files", nargs=-1, required=True, metavar="FILE.csv...")
@click.option("--out", type=OUTPUT, required=True, metavar="FILE", help="A .png, .svg or .pdf.")
@click.option("--epsilon", type=float, metavar="E",
              help="Draw the queries needed for this trace distance or amplitude error against d, "
              "in place of error against queries.")  # fmt: skip
@click.option("--statistic", type=click.Choice(STATISTICS), default="mean", show_default=True,
              help="The measure of the error.")  # fmt: skip
@click.option("--method", "methods", multiple=True, metavar="M...",
              help="Draw only these methods, in this order.  [default: all]")  # fmt: skip
@click.option("--size", type=float, nargs=2, metavar="W H",
              help="The whole figure's width and height, in inches.")  # fmt: skip
@click.option("--style", metavar="FILE.mplstyle",
              help="A Matplotlib style file, or the name of one of Matplotlib's own.")  # fmt: skip
def command(
    files: tuple[str, ...],
    out: Path,
    epsilon: float | None,
    statistic: str,
    methods: tuple[str, ...],
    size: tuple[float, float] | None,
    style: str | None,
) -> None:
    """Draw the rows of sweep files: error against queries, or queries against d."""
    from jaxqse.plots._curves import of_methods
    from jaxqse.plots._figures import read_style
    from jaxqse.plots._sweep_figures import sweep_figure
    from jaxqse.sweeps._file import read_sweep

    check_outputs((out, FIGURE), inputs=[*files, style])
    if size is not None and not all(0 < inches <= MAX_INCHES for inches in size):
        raise InputError(f"--size is in inches, above 0 and up to {MAX_INCHES}; got {size}")
    settings = {} if style is None else read_style(style)
    names = [name for item in methods for name in item.split(",") if name]
    rows = of_methods([row for file in files for row in read_sweep(file)], names or ["all"])
    try:
        write_figure(sweep_figure(rows, epsilon, statistic, size, settings), out, settings)
    except RuntimeError as error:
        if not settings.get("text.usetex"):
            raise
        reason = str(error).splitlines()[0]
        raise InputError(f"the style sets text.usetex, and LaTeX failed: {reason}") from None
