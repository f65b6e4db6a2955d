"""Requests to stop: signals and the time limit."""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager

_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)


class Stopper:
    def __init__(self, seconds: float | None = None) -> None:
        self._deadline = None if seconds is None else time.monotonic() + seconds
        self._reason = ""

    def reason(self) -> str:
        """Empty until it is time to stop."""
        if not self._reason and self._deadline is not None and time.monotonic() > self._deadline:
            self._reason = "the time limit"
        return self._reason

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """The task in hand is finished first. A second Ctrl-C does not wait."""

        def note(number: int, frame: object) -> None:
            if number == signal.SIGINT and self._reason == "SIGINT":
                raise KeyboardInterrupt
            self._reason = signal.Signals(number).name

        previous = [signal.signal(number, note) for number in _SIGNALS]
        try:
            yield
        finally:
            for number, handler in zip(_SIGNALS, previous):
                signal.signal(number, handler)
