"""Options that the commands share. Importing this must not import JAX."""

import re
from collections.abc import Callable
from decimal import Decimal, InvalidOperation
from functools import reduce
from pathlib import Path
from typing import Any

import click

Decorator = Callable[[Any], Any]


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


class ListCommand(click.Command):
    """Reads `--dim 2 4 8` as `--dim 2 --dim 4 --dim 8`, which is all that Click knows."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        lists = {name for param in self.params if param.multiple for name in param.opts}
        spread: list[str] = []
        option = None
        for argument in args:
            if re.match(r"-[-a-zA-Z]", argument):
                option = argument.partition("=")[0]
            elif option is not None and option in lists and spread[-1] != option:
                spread.append(option)
            spread.append(argument)
        return super().parse_args(ctx, spread)


def _together(*options: Decorator) -> Decorator:
    """Several options as one. The help lists them in this order."""
    return lambda command: reduce(lambda done, option: option(done), reversed(options), command)


def confidence_option(meaning: str) -> Decorator:
    """--confidence, with the help that says what it is the level of."""
    return click.option(
        "--confidence", type=float, default=0.95, show_default=True, metavar="C", help=meaning
    )


COUNT = _Count()
OUTPUT = click.Path(dir_okay=False, path_type=Path)

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
seed_option = click.option(
    "--seed", type=click.IntRange(0, 2**32 - 1), default=0, metavar="SEED",
    help="Random seed.  [default: 0]",
)  # fmt: skip
source_options = _together(
    click.option(
        "--column", type=int, metavar="J",
        help="Estimate U|J>, counting from 0.  "
        "[default: a matrix's last column, a circuit's first]",
    ),
    click.option(
        "--name", metavar="NAME", help="The array to take from a file that holds several."
    ),
)  # fmt: skip
gate_options = _together(
    source_options,
    click.option(
        "--dim", type=COUNT, metavar="D", help="U's dimension, without FILE.  [default: 2]"
    ),
    click.option("--opaque", is_flag=True, help="Without FILE, leave U for you to define."),
)
question_options = _together(
    confidence_option("The confidence of the radius and the intervals."),
    click.option(
        "--observable", "observables", multiple=True, metavar="PAULI",
        help="Also estimate a Pauli string, such as ZI. May be repeated.",
    ),
    click.option(
        "--good", metavar="STATES", help="Also estimate the amplitude on these basis states."
    ),
)  # fmt: skip


def use_float64() -> None:
    """Turn float64 on, unless the device lacks it. The library itself never does this."""
    import jax

    from jaxqse._core._devices import best_precision

    jax.config.update("jax_enable_x64", best_precision() == "float64")
