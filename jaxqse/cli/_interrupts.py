"""Answering Ctrl-C promptly, whatever JAX is doing."""

import _thread
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

INTERRUPTED = 130  # the exit status
_GRACE_SECONDS = 1.5  # for Python to stop in good order


@contextmanager
def reliable_interrupts() -> Iterator[None]:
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


def watch_for_interrupts() -> None:
    """End the process soon after a Ctrl-C, even during a compilation or a long kernel.

    Python runs its handler only once such a call returns, but it writes the signal's number to a
    wake-up socket at once. No result is harmed by the abrupt end: files are replaced atomically,
    and a sweep resumes from its last whole row.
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
