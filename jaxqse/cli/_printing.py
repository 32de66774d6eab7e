"""Printing: a report as tables or as JSON, and remarks beside it, in any encoding."""

import codecs
import io
import json
import sys
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import click

Report = dict[str, Any]  # what --json prints
Rows = Iterator[Sequence[str]]

_SPELLINGS = {
    "≤": "<=", "≥": ">=", "±": "+/-", "−": "-", "×": "x", "·": "*", "…": "...", "†": "^dag",
    "√": "sqrt", "→": "->", "²": "^2", "⟩": ">", "⟨": "<", "‖": "||", "≈": "~",
}  # fmt: skip


def remark(text: str) -> None:
    """Print a line on stderr, which is no part of the report."""
    click.echo(f"jaxqse: {text}", err=True)


def print_json(record: Report) -> None:
    """Print one object on stdout. Arrays become lists, and a complex number its two parts."""

    def plain(value: Any) -> Any:
        return [value.real, value.imag] if isinstance(value, complex) else value.tolist()

    click.echo(json.dumps(record, allow_nan=False, default=plain))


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


def print_section(rows: Iterable[Sequence[str]], header: Sequence[str] | None = None) -> None:
    """Print a further table, after an empty line."""
    click.echo()
    print_table(rows, header)


def tolerate_any_encoding() -> None:
    """Make stdout and stderr spell out a character that they cannot encode, instead of failing."""
    codecs.register_error("jaxqse-spell", _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="jaxqse-spell")


def _spell(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    name = unicodedata.name(character, "")
    # A Greek letter goes by its name, a subscript by its digit, and all else by its code.
    plain = (
        name.split()[-1].lower()
        if name.startswith("GREEK")
        else unicodedata.normalize("NFKC", character)
    )
    escaped = plain.encode("ascii", "backslashreplace").decode()
    return _SPELLINGS.get(character, escaped), error.start + 1
