"""Handling the signals that ask a process to stop."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)

Handler = Callable[[int, Any], None]


class Stopped(BaseException):
    """A signal has ended some work. It is no KeyboardInterrupt, which Lightning answers by killing the other ranks."""


class _Stop(threading.local):
    """The signal that has asked this thread's run to stop, if any, and whether the run may do so at once."""

    number = 0
    at_once = False

    def note(self, number: int, _: object) -> None:
        """Handle a signal."""
        if self.number == number == signal.SIGINT:
            raise KeyboardInterrupt  # a second Ctrl-C does not wait
        self.number = number
        if self.at_once:
            self.at_once = False
            raise Stopped(number)


stop = _Stop()


def handle_stops(handler: Handler) -> dict[int, Any]:
    """Install a handler, and return those it replaces. Do nothing outside the main thread, where Python allows none."""
    in_main = threading.current_thread() is threading.main_thread()
    return {number: signal.signal(number, handler) for number in STOP_SIGNALS if in_main}


@contextmanager
def stops_handled(handler: Handler) -> Iterator[None]:
    """Handle the stop signals within this context, and then restore the earlier handlers."""
    earlier = handle_stops(handler)
    try:
        yield
    finally:
        for number, before in earlier.items():
            signal.signal(number, signal.SIG_DFL if before is None else before)


@contextmanager
def stops_noted() -> Iterator[None]:
    """Note the stop signals in `stop`, instead of dying of them."""
    try:
        with stops_handled(stop.note):
            yield
    finally:
        stop.number = 0


@contextmanager
def abandoned_on_stop() -> Iterator[None]:
    """Raise Stopped as soon as a signal is noted. This is for work that a resumed run does again from its start."""
    try:
        stop.at_once = True
        if stop.number:
            raise Stopped(stop.number)
        yield
    finally:
        stop.at_once = False


def hold_stops(held: bool) -> None:
    """Keep the stop signals waiting, in this thread and in the processes that it starts, or let them through."""
    if sys.platform != "win32":
        signal.pthread_sigmask(signal.SIG_BLOCK if held else signal.SIG_UNBLOCK, STOP_SIGNALS)
