"""Ctrl-C is held back while the main thread starts other threads or waits for them.

Python raises `KeyboardInterrupt` between any two steps, also inside `threading`. There it can
leave a lock taken for ever, or a solver running on a model that the main thread goes on to change.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


@contextmanager
def held_interrupts() -> Iterator[list[KeyboardInterrupt]]:
    """Collect the interrupts that Ctrl-C would raise. The caller must look at them and stop."""
    interrupts: list[KeyboardInterrupt] = []
    usual_handler = signal.getsignal(signal.SIGINT)
    # Only the main thread receives signals, and only a handler in Python raises an exception.
    if threading.current_thread() is not threading.main_thread() or not callable(usual_handler):
        yield interrupts
        return

    def hold(number: int, frame: FrameType | None) -> None:
        try:
            usual_handler(number, frame)
        except KeyboardInterrupt as interrupt:
            interrupts.append(interrupt)

    signal.signal(signal.SIGINT, hold)
    try:
        yield interrupts
    finally:
        signal.signal(signal.SIGINT, usual_handler)
