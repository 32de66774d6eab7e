"""The `jaxqse` command: finds the subcommand, and turns an error or a Ctrl-C into one line."""

import gc
import os
import signal
import socket
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

import click

from jaxqse import __version__
from jaxqse._core._errors import Refusal, is_out_of_memory
from jaxqse.cli._printing import remark, tolerate_any_encoding

# Command NAME is `command` in `_NAME.py`, which imports the library only once it runs.
COMMANDS = ("estimate", "plan", "optimize", "sweep", "plot", "compile", "combine", "learn")
REFUSED, BUG, INTERRUPTED = 2, 70, 130  # exit statuses; 70 is EX_SOFTWARE
_GRACE_SECONDS = 1.5  # for Python to stop in good order after a Ctrl-C

_TRACEBACK = click.Option(
    ["--traceback"], is_flag=True, expose_value=False, help="Show where an error arose."
)


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, name: str) -> click.Command | None:
        if name not in COMMANDS:
            return None
        command = import_module(f"jaxqse.cli._{name}").command
        if _TRACEBACK not in command.params:
            command.params.append(_TRACEBACK)
        return command


@click.group(
    cls=_Commands,
    params=[_TRACEBACK],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="\b\nExample:\n  jaxqse estimate --queries 4000 --shots 1000",
)
@click.version_option(__version__, prog_name="jaxqse")
def group() -> None:
    """Inverse-free quantum state estimation: learn U|d> from forward queries to U alone."""


def run_command(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status. Warnings become one line each on stderr."""
    arguments = sys.argv[1:] if arguments is None else arguments
    tolerate_any_encoding()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _one_line
            warnings.simplefilter("ignore", DeprecationWarning)  # meant for programmers
            # Given the arguments, Click does not expand '1**' as a file name on Windows.
            return group.main(arguments, "jaxqse", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        return 0
    except (click.Abort, KeyboardInterrupt):
        remark("interrupted")
        return INTERRUPTED
    except Exception as error:
        if "--traceback" in arguments:
            traceback.print_exc()
        message, status = _explain(error)
        _one_line(message)
        return status


def _explain(error: Exception) -> tuple[str, int]:
    """One line about an error, and the exit status: the user's to mend, or ours."""
    if isinstance(error, click.ClickException):
        return f"error: {error.format_message()}", REFUSED
    if isinstance(error, OSError) and error.filename:
        return f"error: {error.filename}: {error.strerror}", REFUSED
    if is_out_of_memory(error):
        remedy = "ask for fewer shots or a smaller job, or free the device"
        return f"error: out of memory; {remedy} ({str(error)[:200] or 'on the host'})", REFUSED
    if isinstance(error, OSError | Refusal):
        return f"error: {error}", REFUSED
    advice = "This is a bug in jaxqse. Please report it, with what --traceback prints."
    return f"internal error: {type(error).__name__}: {str(error).rstrip('.')}. {advice}", BUG


def main() -> None:
    """The console script."""
    _watch_for_interrupts()
    status = run_command()
    gc.freeze()  # or the search for cycles at exit would add over a tenth to a short command
    sys.exit(status)


def _one_line(message: Warning | str, *_: Any, **__: Any) -> None:
    remark(" ".join(str(message).split()))


def _watch_for_interrupts() -> None:
    """End the process soon after a Ctrl-C, even during a compilation or a long kernel.

    Python runs its handler only once such a call returns, and drops a Ctrl-C that lands in JAX's
    garbage-collection callback. But it always writes the signal's number to a wake-up socket at
    once. No result is harmed by the abrupt end: files are replaced atomically, and a sweep resumes
    from its last whole row.
    """
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.detach(), warn_on_full_buffer=False)

    def watch() -> None:
        while reader.recv(1) != bytes([signal.SIGINT]):
            pass
        time.sleep(_GRACE_SECONDS)
        show_cursor = b"\x1b[?25h\n" * os.isatty(2)  # a progress bar hides it
        os.write(2, show_cursor + b"jaxqse: interrupted\n")
        os._exit(INTERRUPTED)

    threading.Thread(target=watch, daemon=True).start()
