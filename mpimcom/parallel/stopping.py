"""Requests to stop: signals and the time limit."""

import signal
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import TypeVar

from mpimcom.errors import Stopped

T = TypeVar("T")

SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
_POLL_SECONDS = 1.0  # so seldom that a rank whose work is stuck shows as idle


class Stopper:
    def __init__(self, seconds: float | None = None) -> None:
        self._deadline = None if seconds is None else time.monotonic() + seconds
        self._reason = ""
        self._may_stop = seconds is not None
        self._news: SimpleQueue[object] = SimpleQueue()  # the one queue that a signal handler may safely use
        self._runner = ThreadPoolExecutor(1)
        self.left_work_running = False  # if so, the process must end without waiting for its threads

    def request(self, reason: str) -> None:
        self._reason = self._reason or reason
        self._news.put(None)

    def reason(self) -> str:
        """Empty until it is time to stop."""
        if not self._reason and self._deadline is not None and time.monotonic() > self._deadline:
            self.request("the time limit")
        return self._reason

    def check(self) -> None:
        if reason := self.reason():
            raise Stopped(reason)

    def interruptible(self, work: Callable[[], T]) -> T:
        """Run `work`, but walk away from it and raise Stopped as soon as a stop is requested.

        One call into LAPACK can take minutes, so the work has a thread of its own and needn't look out for requests.
        It must make no collective call.
        """
        self.check()
        if not self._may_stop:
            return work()
        running = self._runner.submit(work)
        running.add_done_callback(self._news.put)
        while not running.done():
            if self.reason():
                self.left_work_running = True
                self.check()
            with suppress(Empty):
                self._news.get(timeout=_POLL_SECONDS)
        return running.result()

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """A second Ctrl-C does not wait for the checkpoint."""
        heard: set[int] = set()

        def note(number: int, frame: object) -> None:
            if number == signal.SIGINT and number in heard:
                raise KeyboardInterrupt
            heard.add(number)
            self.request(signal.Signals(number).name)

        self._may_stop = True
        previous = [signal.signal(number, note) for number in SIGNALS]
        try:
            yield
        finally:
            for number, handler in zip(SIGNALS, previous):
                signal.signal(number, handler)
