"""Whether a person is watching. Under a launcher, a rank's own stream does not tell."""

import os
import shutil
import sys
from contextlib import suppress

import psutil

from mpimcom.parallel.launcher import has_launcher

_LAUNCHERS = ("mpiexec", "mpirun", "orterun", "prterun")


def terminal_width() -> int | None:
    """Return None if the output goes to a file or a pipe.

    MPICH gives a rank a pipe even on a terminal, and Open MPI gives it a terminal even in a batch job. So ask
    where the launcher's own output goes. One on another host, or srun, cannot be asked.
    """
    if os.environ.get("TERM") == "dumb":
        return None
    if not has_launcher():
        return shutil.get_terminal_size().columns if sys.stdout.isatty() else None
    with suppress(psutil.Error, OSError):
        for ancestor in psutil.Process().parents():
            if ancestor.name().startswith(_LAUNCHERS):
                device = os.readlink(f"/proc/{ancestor.pid}/fd/1")
                return _width_of(device) if device.startswith(("/dev/pts/", "/dev/tty")) else None
    return None


def _width_of(device: str) -> int:
    descriptor = os.open(device, os.O_WRONLY | os.O_NOCTTY | os.O_NONBLOCK)
    try:
        return os.get_terminal_size(descriptor).columns or 80
    finally:
        os.close(descriptor)
