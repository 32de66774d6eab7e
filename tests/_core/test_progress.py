import io
import threading

import pytest

from jaxqse._core import _progress
from jaxqse._core._progress import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def finish_timers():
    for thread in threading.enumerate():
        if isinstance(thread, threading.Timer):
            thread.join()


@pytest.mark.parametrize(
    ("stream", "wanted", "shown"),
    [(Terminal, True, True), (Terminal, False, False), (io.StringIO, True, False)],
)
def test_long_work_shows_nested_bars_on_a_terminal_alone(monkeypatch, stream, wanted, shown):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("sys.stderr", stderr := stream())
    monkeypatch.setattr(_progress, "DELAY_SECONDS", 0)
    with progress("outer", 4, wanted) as advance:
        finish_timers()
        advance(3)
        with progress("inner", None, wanted):
            finish_timers()
    assert [word in stderr.getvalue() for word in ("outer", "75%", "inner")] == [shown] * 3
    assert _progress._display is None


def test_short_work_shows_nothing(monkeypatch):
    monkeypatch.setattr("sys.stderr", stderr := Terminal())
    monkeypatch.setattr(_progress, "DELAY_SECONDS", 1000)
    with progress("work", 1) as advance:
        advance()
    assert stderr.getvalue() == ""
