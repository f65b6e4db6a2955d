"""A file that says a live process owns something. It needs no file locks, which many cluster file systems lack."""

from __future__ import annotations

import json
import os
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from mpimcom.errors import writing
from mpimcom.files import read_record

HEARTBEAT_SECONDS = 5.0
STALE_SECONDS = 90.0


def _place() -> str:
    """Where a process id has a meaning: containers on one host each have their own."""
    with suppress(OSError):
        return f"{socket.gethostname()} {os.readlink('/proc/self/ns/pid')}"
    return socket.gethostname()


def _started(process: psutil.Process) -> float:
    return process.create_time() - psutil.boot_time()  # which a change of the clock leaves alone


def is_live(path: Path) -> bool:
    """Ask the process itself if it runs here; otherwise go by its last heartbeat."""
    record = read_record(path)
    if record.get("place") == _place():
        try:
            process = psutil.Process(record["pid"])
            return process.status() != psutil.STATUS_ZOMBIE and abs(_started(process) - record["started"]) < 2
        except psutil.Error:
            return False
    try:
        return time.time() - path.stat().st_mtime < (STALE_SECONDS if record else HEARTBEAT_SECONDS)
    except OSError:
        return False


class Lease:
    """`notes` are published with each heartbeat, for whoever asks how the work is going."""

    def __init__(self, path: Path) -> None:
        """Raise FileExistsError if the file is there already."""
        self.path, self.notes = path, dict[str, Any]()
        self._owner = {"place": _place(), "pid": os.getpid(), "started": _started(psutil.Process())}
        self._descriptor = os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o666)
        self._beat()
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._keep_beating, daemon=True)
        self._heart.start()

    @classmethod
    def claim(cls, folder: Path) -> Lease | None:
        """Take the lease on a folder unless a live process holds it.

        A stale lease is never deleted to be replaced, which two rivals could both do: the next number is created.
        """
        with writing(folder):
            while True:
                try:
                    folder.mkdir(parents=True, exist_ok=True)
                    latest = latest_lease(folder)
                    if latest and is_live(latest):
                        return None
                    return cls(folder / f"lease.{int(latest.suffix[1:]) + 1 if latest else 0}")
                except FileExistsError:
                    if folder.exists() and not folder.is_dir():
                        raise
                except FileNotFoundError:  # its last holder has just removed the folder
                    if not folder.parent.is_dir():
                        raise

    def _beat(self) -> None:
        with suppress(OSError):  # the next write of real data reports a full disk
            os.pwrite(self._descriptor, json.dumps(self._owner | self.notes).ljust(512).encode(), 0)
            os.fsync(self._descriptor)

    def _keep_beating(self) -> None:
        while not self._released.wait(HEARTBEAT_SECONDS):
            self._beat()

    def release(self) -> None:
        self._released.set()
        self._heart.join()
        os.close(self._descriptor)
        for path in _leases(self.path.parent):
            if int(path.suffix[1:]) <= int(self.path.suffix[1:]):
                path.unlink(missing_ok=True)


def _leases(folder: Path) -> list[Path]:
    with suppress(OSError):
        return sorted((p for p in folder.glob("lease.*") if p.suffix[1:].isdigit()), key=lambda p: int(p.suffix[1:]))
    return []


def latest_lease(folder: Path) -> Path | None:
    return next(reversed(_leases(folder)), None)
