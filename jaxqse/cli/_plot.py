"""`jaxqse plot`."""

from pathlib import Path

import click

from jaxqse.cli._options import OUTPUT, check_outputs

STATISTICS = ("mean", "median", "quantile_90", "quantile_95", "quantile_99")


@click.command("plot", epilog="\b\nExample:\n  jaxqse plot sweep.csv --out sweep.pdf")
@click.argument("files", nargs=-1, required=True, metavar="FILE.csv...")
@click.option("--out", type=OUTPUT, required=True, metavar="FILE", help="A .png, .svg or .pdf.")
@click.option("--epsilon", type=float, metavar="E",
              help="Draw the queries needed for this trace distance or amplitude error against d, "
              "in place of error against queries.")  # fmt: skip
@click.option("--statistic", type=click.Choice(STATISTICS), default="mean", show_default=True,
              help="The measure of the error.")  # fmt: skip
def command(files: tuple[str, ...], out: Path, epsilon: float | None, statistic: str) -> None:
    """Draw the rows of sweep files: error against queries, or queries against d."""
    from jaxqse.plots._figures import save_figure
    from jaxqse.plots._sweep_figures import error_figure, queries_figure
    from jaxqse.sweeps._reader import read_sweep

    check_outputs(None, out, files)
    rows = [row for file in files for row in read_sweep(file)]
    if epsilon is None:
        save_figure(error_figure(rows, statistic), out)
    else:
        save_figure(queries_figure(rows, epsilon, statistic), out)
