"""Options and printing that the commands share. Importing this must not import JAX."""

import json
import os
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import Any

import click


class _Count(click.ParamType):
    """An integer, also as 1e6 or 1_000_000."""

    name = "integer"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        try:
            number = Decimal(str(value))
            if number.is_finite() and number.adjusted() < 30 and number == int(number):
                return int(number)
        except InvalidOperation:
            pass
        self.fail(f"{value!r} is not a whole number below 1e30", param, ctx)


COUNT = _Count()
OUTPUT = click.Path(dir_okay=False, path_type=Path)

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
seed_option = click.option(
    "--seed", type=click.IntRange(0, 2**32 - 1), default=0, metavar="SEED",
    help="Random seed.  [default: 0]",
)  # fmt: skip


def use_float64() -> None:
    """Turn float64 on, unless the device lacks it. This starts JAX's backend."""
    import jax

    jax.config.update("jax_enable_x64", jax.default_backend().lower() not in ("tpu", "metal"))


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[str | Path | None] = ()) -> None:
    """Refuse, before any work, an output that is an input, another output, or has no folder."""
    taken = [(Path(path), "an input") for path in inputs if path is not None]
    for path in filter(None, outputs):
        if not path.absolute().parent.is_dir():
            raise ValueError(f"cannot write {path}: the folder {path.parent} does not exist")
        for other, role in taken:
            linked = path.exists() and other.exists() and path.samefile(other)
            if linked or os.path.realpath(path) == os.path.realpath(other):
                raise ValueError(f"cannot write {path}: it is also {role}; choose another name")
        taken.append((path, "another output"))


def print_json(record: Mapping[str, Any]) -> None:
    """Print one object on stdout; arrays become lists."""
    click.echo(json.dumps(record, allow_nan=False, default=lambda array: array.tolist()))


def print_table(rows: Iterable[Sequence[str]], header: Sequence[str] | None = None) -> None:
    """Print aligned columns on stdout. Off a terminal, no cell is wrapped."""
    from rich.console import Console
    from rich.table import Table

    table = Table(*(header or ()), box=None, show_header=header is not None, pad_edge=False)
    for row in rows:
        table.add_row(*row)
    for column in table.columns:
        column.overflow = "fold"
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 10_000
    with console.capture() as capture:
        console.print(table)
    click.echo("\n".join(line.rstrip() for line in capture.get().splitlines()))
