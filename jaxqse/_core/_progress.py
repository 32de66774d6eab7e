"""A progress bar on stderr, for work that turns out to be long."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

DELAY_SECONDS = 1.5  # shorter work shows nothing

_lock = threading.RLock()
_display: Any = None  # Rich allows one live display, so nested bars share it


@contextmanager
def progress(what: str, total: float | None, wanted: bool = True) -> Iterator[Callable[..., None]]:
    """Yield `advance(amount=1, description=None)`, to be called as parts of `total` are done.

    A `total` of None means that it is unknown. Off a terminal nothing is ever shown.
    """
    # While a bar shows, Rich stands in for stderr, and older versions then deny being a terminal.
    if not (wanted and (_display or (sys.stderr and sys.stderr.isatty()))):
        yield lambda amount=1, description=None: None
        return
    bar = _Bar(what, total)
    # Rich has no delay, and tqdm's shows nothing while the caller is held up in one long call.
    timer = threading.Timer(DELAY_SECONDS, bar.show)
    timer.daemon = True
    timer.start()
    try:
        yield bar.advance
    finally:
        timer.cancel()
        bar.close()


class _Bar:
    def __init__(self, what: str, total: float | None) -> None:
        self.what, self.total, self.done = what, total, 0.0
        self.task: Any = None
        self.closed = False

    def show(self) -> None:
        global _display
        from rich.console import Console
        from rich.progress import Progress

        with _lock:
            if self.closed:
                return
            if _display is None:
                console = Console(stderr=True)
                _display = Progress(console=console, transient=True, redirect_stdout=False)
                _display.start()
            self.task = _display.add_task(self.what, total=self.total, completed=self.done)

    def advance(self, amount: float = 1, description: str | None = None) -> None:
        with _lock:
            self.done, self.what = self.done + amount, description or self.what
            if self.task is not None:
                _display.update(self.task, completed=self.done, description=self.what)

    def close(self) -> None:
        global _display
        with _lock:
            self.closed = True
            if self.task is None:
                return
            _display.remove_task(self.task)
            self.task = None
            if not _display.tasks:
                _display.stop()
                _display = None
