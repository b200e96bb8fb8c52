"""Handling the signals that ask a process to stop."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)

Handler = Callable[[int, Any], None]


def handle_stops(handler: Handler) -> dict[int, Any]:
    """Gives the handlers that this one replaces. Outside the main thread, where Python allows none, it does nothing."""
    in_main = threading.current_thread() is threading.main_thread()
    return {number: signal.signal(number, handler) for number in STOP_SIGNALS if in_main}


@contextmanager
def stops_handled(handler: Handler) -> Iterator[None]:
    """The same for a while."""
    earlier = handle_stops(handler)
    try:
        yield
    finally:
        for number, before in earlier.items():
            signal.signal(number, signal.SIG_DFL if before is None else before)
