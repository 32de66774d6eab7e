"""The `jaxqse` command: finds the subcommand, and turns bad input into one line."""

import _thread
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import click

from jaxqse import __version__

# Command NAME is `command` in `_NAME.py`, which imports the library only once it runs.
COMMANDS = ("estimate", "plan", "optimize", "sweep", "plot")


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, name: str) -> click.Command | None:
        return import_module(f"jaxqse.cli._{name}").command if name in COMMANDS else None


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="\b\nExample:\n  jaxqse estimate --queries 4000 --shots 1000",
)
@click.version_option(__version__, prog_name="jaxqse")
def group() -> None:
    """Inverse-free quantum state estimation: learn U|d> from forward queries to U alone."""


def run(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status. Warnings become one line each on stderr."""
    try:
        with _reliable_interrupts(), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.simplefilter("ignore", DeprecationWarning)  # meant for programmers
            return group.main(arguments, "jaxqse", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        return 0
    except click.ClickException as error:
        message = error.format_message()
    except (click.Abort, KeyboardInterrupt):
        click.echo("jaxqse: interrupted", err=True)
        return 130
    except OSError as error:
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    except (ValueError, TypeError, ImportError) as error:
        message = str(error)
    click.echo(f"jaxqse: error: {' '.join(message.split())}", err=True)
    return 2


def main() -> None:
    """The console script."""
    sys.exit(run())


@contextmanager
def _reliable_interrupts() -> Iterator[None]:
    """Repeat a Ctrl-C that lands in JAX's garbage-collection callback, where Python drops it."""
    previous, timers = sys.unraisablehook, []

    def hook(dropped: "sys.UnraisableHookArgs") -> None:
        if dropped.exc_type is KeyboardInterrupt:
            timers.append(threading.Timer(0.02, _thread.interrupt_main))
            timers[-1].start()
        else:
            previous(dropped)

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = previous
        for timer in timers:
            timer.cancel()


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    click.echo(f"jaxqse: {' '.join(str(message).split())}", err=True)
