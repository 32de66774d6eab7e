"""Shared options, and the probe or gate that they name. Importing this must not import JAX."""

import re
from collections.abc import Callable
from decimal import Decimal, InvalidOperation
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

Decorator = Callable[[Any], Any]

if TYPE_CHECKING:
    from jaxqse.inputs._load import Source
    from jaxqse.probe._probe import Probe

NAMED_PROBES = ("analytic", "optimal")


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


def saved_probe(choice: str | None, queries: int | None) -> "Probe | None":
    """The probe in the file that --probe names, if it names one."""
    from jaxqse.probe._probe import Probe

    if choice is None or choice in NAMED_PROBES:
        return None
    if not Path(choice).exists():
        raise click.UsageError(f"--probe {choice} is not 'analytic', 'optimal' or an existing file")
    probe = Probe.load(choice)
    if queries not in (None, probe.queries):
        raise click.UsageError(
            f"{choice} is for {probe.queries} queries, not {queries}; drop --queries"
        )
    return probe


def source_in(file: str | None, name: str | None) -> "Source | None":
    """What FILE holds, if one was given."""
    from jaxqse.inputs._load import read_source

    if file is None and name is not None:
        raise click.UsageError("--name picks an array from FILE, but no FILE was given")
    return None if file is None else read_source(file, name=name)


def gate_in(file: str | None, name: str | None = None, dim: int | None = None) -> "Source | None":
    """`source_in`, for a protocol that calls the gate. `dim` is that of --dim."""
    source = source_in(file, name)
    if source and dim not in (None, source.d):
        raise click.UsageError(f"{source.label} has dimension {source.d}; leave --dim out")
    if source and source.kind == "state":
        raise click.UsageError(
            f"{source.label} holds a state, and the protocol calls a gate; give a circuit that "
            "prepares the state, or a unitary"
        )
    return source


def gate_without_file(d: int, opaque: bool, seed: int) -> "Source":
    """What stands for U if no FILE is given: an empty circuit under --opaque, or a random gate."""
    from jaxqse._core._unitaries import haar_matrix
    from jaxqse.inputs._circuit import Circuit
    from jaxqse.inputs._load import Source
    from jaxqse.inputs._register import qiskit_register

    if opaque:
        return Source("the gate query", Circuit("query", qiskit_register(d.bit_length() - 1), []))
    return Source(f"the example of seed {seed}", haar_matrix([seed, d, 1], d))
