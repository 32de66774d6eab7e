"""Printing a report: as a table, or as JSON."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import click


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
