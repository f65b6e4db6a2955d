"""The right of one live process to a folder. It needs no file locks, which many cluster file systems lack.

A lease is `claim/TOKEN/lease.json`. It is taken by renaming a ready folder to `claim`, which succeeds only while that
is absent or empty. It is ended by renaming `claim/TOKEN` away, which can never hit a later lease.
"""

from __future__ import annotations

import errno
import os
import secrets
import shutil
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import psutil

from mpimcom.errors import reading, writing
from mpimcom.files import names_in
from mpimcom.parallel.fence import Fence
from mpimcom.records import encode_record, read_record
from mpimcom.retry import retrying

HEARTBEAT_SECONDS = 5.0
STALE_SECONDS = 90.0
_WAIT_SECONDS = 0.5
_CLAIM, _RECORD, _ENDED = "claim", "lease.json", ".ended-"
_RECORD_BYTES = 512  # each heartbeat overwrites the last


@dataclass(frozen=True)
class Holder:
    place: str = "a node"
    pid: int = 0
    started: float = 0.0
    fraction: float | None = None  # of the work, that is done
    rate: float = 0.0  # that fraction, per second

    @property
    def host(self) -> str:
        return self.place.split(" pid:")[0]


def _place() -> str:
    """Where a process id has a meaning: containers on one host each have their own."""
    with suppress(OSError):
        return f"{socket.gethostname()} {os.readlink('/proc/self/ns/pid')}"
    return socket.gethostname()


def _started(process: psutil.Process) -> float:
    return process.create_time() - psutil.boot_time()  # which a change of the clock leaves alone


def _died_here(holder: Holder) -> bool:
    if holder.place != _place():
        return False
    try:
        process = psutil.Process(holder.pid)
        return process.status() == psutil.STATUS_ZOMBIE or abs(_started(process) - holder.started) > 2
    except psutil.NoSuchProcess:
        return True
    except psutil.Error:
        return False


def _if_live(record: Path) -> Holder | None:
    with reading(record):
        try:
            silent_seconds = time.time() - retrying(record.stat).st_mtime
        except (FileNotFoundError, NotADirectoryError):
            return None
    if silent_seconds > STALE_SECONDS:
        return None
    holder = read_record(record, Holder) or Holder()  # a heartbeat may be half written
    return None if _died_here(holder) else holder


def _tokens(folder: Path) -> list[Path]:
    return [folder / _CLAIM / name for name in names_in(folder / _CLAIM)]


def _live_among(tokens: list[Path]) -> Holder | None:
    return next(filter(None, (_if_live(token / _RECORD) for token in tokens)), None)


def live_holder(folder: Path) -> Holder | None:
    """A holder is live until its process is seen to be dead, or its heartbeat has long been silent."""
    return _live_among(_tokens(folder))


def _end(token: Path) -> None:
    with suppress(FileNotFoundError):
        retrying(lambda: os.rename(token, token.parents[1] / f"{_ENDED}{token.name}"))


def _sweep(folder: Path) -> None:
    """An NFS client can still reach a renamed folder by its handle, so an ended lease's must go altogether."""
    for name in names_in(folder):
        if name.startswith(_ENDED):
            shutil.rmtree(folder / name, ignore_errors=True)


class Lease:
    def __init__(self, folder: Path, token: str, descriptor: int, holder: Holder) -> None:
        self.folder, self.fence = folder, Fence(folder / _CLAIM / token)
        self._descriptor, self._holder = descriptor, holder
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._keep_beating, daemon=True)
        self._heart.start()

    @classmethod
    def claim(cls, folder: Path) -> Lease | None:
        """Take the lease on a folder unless a live process holds it."""
        with writing(folder):
            while not _live_among(tokens := _tokens(folder)):
                for token in tokens:
                    _end(token)
                if lease := retrying(lambda: cls._take(folder)):
                    _sweep(folder)
                    return lease
        return None

    @classmethod
    def wait_for(cls, folder: Path, should_go_on: Callable[[], bool] = lambda: True) -> Lease | None:
        """Take the lease once it is free. Return None if `should_go_on`, which is asked between tries, says no."""
        while not (lease := cls.claim(folder)) and should_go_on():
            time.sleep(_WAIT_SECONDS)
        return lease

    @classmethod
    def _take(cls, folder: Path) -> Lease | None:
        """Return None if a rival got in between."""
        token, holder = secrets.token_hex(8), Holder(_place(), os.getpid(), _started(psutil.Process()))
        draft, descriptor = folder / f".draft-{token}", None
        try:
            (draft / token).mkdir(parents=True)
            descriptor = os.open(draft / token / _RECORD, os.O_CREAT | os.O_WRONLY, 0o666)
            os.write(descriptor, encode_record(holder).ljust(_RECORD_BYTES))
            os.rename(draft, folder / _CLAIM)
        except OSError as error:
            if descriptor is not None:
                os.close(descriptor)
            shutil.rmtree(draft, ignore_errors=True)
            rival_came = descriptor is not None and error.errno in (errno.ENOTEMPTY, errno.EEXIST)
            rival_tidied = error.errno == errno.ENOENT and folder.parent.is_dir()
            if rival_came or rival_tidied:
                return None
            raise
        return cls(folder, token, descriptor, holder)

    def note(self, fraction: float, rate: float) -> None:
        """The next heartbeat passes this on to whoever asks how the work is going."""
        self._holder = replace(self._holder, fraction=fraction, rate=rate)

    def _keep_beating(self) -> None:
        while not self._released.wait(HEARTBEAT_SECONDS):
            with suppress(OSError):  # the next write of real data reports a full disk
                os.pwrite(self._descriptor, encode_record(self._holder).ljust(_RECORD_BYTES), 0)
                os.fsync(self._descriptor)

    def release(self) -> None:
        """Also remove the folder, if nothing else is in it. A lease that cannot be released lapses."""
        if self._released.is_set():
            return
        self._released.set()
        self._heart.join()
        with suppress(OSError):
            os.close(self._descriptor)
            _end(self.fence.folder)
            shutil.rmtree(self.folder / f"{_ENDED}{self.fence.folder.name}", ignore_errors=True)
            (self.folder / _CLAIM).rmdir()
            self.folder.rmdir()
