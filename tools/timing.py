"""Timing whole processes, for the benchmarks."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def timed(command: list[str], folder: Path) -> tuple[dict[str, float], str]:
    """Return a command's processor and wall seconds, the peak memory of its largest process, and its output."""
    with tempfile.TemporaryFile("w+") as log:
        start = time.perf_counter()
        process = subprocess.Popen(
            command, cwd=folder, stdout=log, stderr=log, env=os.environ | {"OMP_NUM_THREADS": "1"}
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        log.seek(0)
        text = log.read()
    if status:
        sys.exit(f"{' '.join(command)} failed:\n{text[-2000:]}")
    return {
        "seconds": usage.ru_utime + usage.ru_stime,
        "wall_seconds": seconds,
        "peak_gib": usage.ru_maxrss / 2**20,
    }, text


def mpimcom_command(command: str, *settings: str) -> list[str]:
    """For the config.json of the folder in which it runs."""
    return [sys.executable, "-m", "mpimcom", command, "config.json", *(w for each in settings for w in ("--set", each))]
