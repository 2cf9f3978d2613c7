"""Defer Ctrl-C and a scheduler's SIGTERM until the work is safe."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_STOPS = (signal.SIGINT, signal.SIGTERM)


@contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """Yield a list that collects the signals. The first takes its usual effect on leaving the context.

    A second Ctrl-C takes effect at once.
    """
    deferred: list[int] = []
    if threading.current_thread() is not threading.main_thread():  # No other thread gets signals.
        yield deferred
        return

    def defer(number: int, _: Any) -> None:
        if number == signal.SIGINT and number in deferred:
            deferred.clear()
            raise KeyboardInterrupt
        deferred.append(number)

    handled = [number for number in _STOPS if signal.getsignal(number) not in (signal.SIG_IGN, None)]
    usual = {number: signal.signal(number, defer) for number in handled}
    try:
        yield deferred
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)
        if deferred:
            signal.raise_signal(deferred[0])
