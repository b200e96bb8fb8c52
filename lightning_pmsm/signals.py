"""Handling the signals that ask a process to stop."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)

Handler = Callable[[int, Any], None]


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
