"""Put off Ctrl-C and a scheduler's SIGTERM until the work is safe."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_STOPS = (signal.SIGINT, signal.SIGTERM)


@contextmanager
def held_signals() -> Iterator[list[int]]:
    """The list gains those that arrive. The first takes its usual effect on leaving, and a second Ctrl-C at once."""
    held: list[int] = []
    if threading.current_thread() is not threading.main_thread():  # which alone gets signals
        yield held
        return

    def hold(number: int, _: Any) -> None:
        if number == signal.SIGINT and number in held:
            held.clear()
            raise KeyboardInterrupt
        held.append(number)

    heeded = [number for number in _STOPS if signal.getsignal(number) not in (signal.SIG_IGN, None)]
    usual = {number: signal.signal(number, hold) for number in heeded}
    try:
        yield held
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)
        if held:
            signal.raise_signal(held[0])
