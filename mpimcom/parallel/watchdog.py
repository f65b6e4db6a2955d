"""Ending a job that cannot end itself, because a rank has stalled or does not answer a request to stop.

Everything finished is in the checkpoints by then, so the next run resumes.
"""

import os
import select
import signal
import socket
import threading
import time
from collections.abc import Callable
from types import TracebackType
from typing import Any

import psutil

from mpimcom.errors import MpimcomError
from mpimcom.parallel.stopping import SIGNALS, Stopper
from mpimcom.parallel.team import Team

GRACE_SECONDS = 6.0  # for a job to stop in good order
_TICK_SECONDS = 0.5


class _Ring:
    """Each rank tells the next that it lives. The messages have a communicator of their own."""

    def __init__(self, world: Team) -> None:
        assert world.comm is not None
        self._comm = world.comm.Dup()
        self.watched, self._watcher = (world.rank - 1) % world.size, (world.rank + 1) % world.size
        self._sent: list[Any] = []
        self._said_last = self._heard_last = False

    @property
    def is_finished(self) -> bool:
        """MPI must not end with a message unread."""
        return self._said_last and self._heard_last

    def beat(self, last: bool) -> None:
        if not self._said_last:
            self._sent = [request for request in self._sent if not request.Test()]
            self._sent.append(self._comm.Isend(b"\1" if last else b"\0", self._watcher))
            self._said_last = last

    def heard(self) -> bool:
        heard, message = self._heard_last, bytearray(1)
        while self._comm.Iprobe(self.watched):
            self._comm.Recv(message, self.watched)
            heard, self._heard_last = True, bool(message[0])
        return heard

    def close(self) -> None:
        for request in self._sent:
            request.Wait()
        self._comm.Free()


class _Idleness:
    """How long this process has used no processor time. A rank that waits for others polls, and so uses some."""

    def __init__(self, look_every_seconds: float) -> None:
        self._period, self._idle, self._worked = look_every_seconds, 0.0, 0.0

    def after(self, passed: float) -> float:
        self._idle += passed
        if self._idle > self._period:
            watchers = {thread.native_id for thread in threading.enumerate() if thread.daemon}
            workers = [thread for thread in psutil.Process().threads() if thread.id not in watchers]
            worked = sum(thread.user_time + thread.system_time for thread in workers)
            if worked != self._worked:
                self._idle, self._worked = 0.0, worked
        return self._idle


class Watchdog:
    """A context that every rank enters together, on its main thread. `end` gets the reason, and must not return."""

    def __init__(self, world: Team, stopper: Stopper, stall_seconds: float, end: Callable[[str], None]) -> None:
        self._world, self._stopper, self._stall_seconds, self._end = world, stopper, stall_seconds, end
        self._leaving, self._dismissed = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)

    def __enter__(self) -> None:
        self._ring = _Ring(self._world) if self._world.allows_threads else None
        self._hosts = self._world.hosts
        # Python's own handlers run on the main thread alone, which may be the one that is stuck.
        self._signals, self._bell = os.pipe()
        os.set_blocking(self._bell, False)
        self._previous = signal.set_wakeup_fd(self._bell, warn_on_full_buffer=False)
        self._thread.start()

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        all_leave = error is None or isinstance(error, MpimcomError)
        (self._leaving if all_leave else self._dismissed).set()
        os.write(self._bell, b"\0")
        self._thread.join()
        signal.set_wakeup_fd(self._previous)
        os.close(self._signals)
        os.close(self._bell)

    def _tick(self, seconds: float) -> float:
        """Wait, and return the time that passed, but for any that this whole process spent suspended."""
        start = time.monotonic()
        if select.select([self._signals], [], [], seconds)[0]:
            for number in set(os.read(self._signals, 64)) & set(SIGNALS):
                self._stopper.request(signal.Signals(number).name)
        return min(time.monotonic() - start, 2 * seconds)

    def _watch(self) -> None:
        stopping = silent = 0.0
        idleness = _Idleness(self._stall_seconds / 4)
        while not (self._dismissed.is_set() or self._all_have_left()):
            leaving = self._leaving.is_set()
            passed = self._tick(0.01 if leaving else _TICK_SECONDS)
            if self._stopper.reason():
                stopping += passed
            if self._ring:
                self._ring.beat(last=leaving)
                silent = 0.0 if self._ring.heard() else silent + passed
            self._judge(stopping, silent, 0.0 if leaving else idleness.after(passed))
        if self._ring and not self._dismissed.is_set():
            self._ring.close()

    def _all_have_left(self) -> bool:
        return self._leaving.is_set() and (self._ring is None or self._ring.is_finished)

    def _judge(self, stopping: float, silent: float, idle: float) -> None:
        if stopping > GRACE_SECONDS:
            self._end(f"the job had not stopped {GRACE_SECONDS:g} s after {self._stopper.reason()}")
        elif self._ring and silent > self._stall_seconds:
            rank = self._ring.watched
            self._end(f"rank {rank} on {self._hosts[rank]} has stalled: it has been silent for {silent:.0f} s")
        elif idle > self._stall_seconds:
            place = f"rank {self._world.rank} on {socket.gethostname()}"
            self._end(f"{place} has stalled: it has done nothing for {idle:.0f} s, perhaps waiting for a file")
