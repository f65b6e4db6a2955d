"""How a long command is stopped: by a signal, by its time limit, or because it has stalled."""

import math
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, NoReturn

import typer

from mpimcom.cli import common
from mpimcom.parallel.stopping import Stopper
from mpimcom.parallel.watchdog import Watchdog

STALL_LIMIT = "90s"
_LEAST_STALL_SECONDS = 5.0

TimeLimit = Annotated[str | None, typer.Option(help="Checkpoint and stop after this: 600, 90m, 12:00:00.")]
StallLimit = Annotated[str, typer.Option(help="End the job, resumable, if a rank does nothing for this long.")]


def _end_resumable(why: str) -> None:
    print(f"error: {why}. Finished work is saved; run again to resume", file=sys.stderr)
    common.abort_all(common.UNFINISHED)
    os._exit(common.UNFINISHED)


@contextmanager
def supervised(time_limit: str | None, stall_limit: str) -> Iterator[Stopper]:
    """Collective."""
    stopper = Stopper(common.parse_duration(time_limit, "--time-limit") if time_limit else None)
    stall_seconds = max(common.parse_duration(stall_limit, "--stall-limit") or math.inf, _LEAST_STALL_SECONDS)
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)  # a scheduler's warning must not kill a job that is leaving
    with stopper.catching_signals(), Watchdog(common.world(), stopper, stall_seconds, _end_resumable):
        yield stopper


def leave(status: int, stopper: Stopper) -> NoReturn:
    """Collective. End in good order, but without waiting for work that was walked away from."""
    common.world().barrier()  # a launcher may kill the other ranks as soon as one leaves with a status
    if stopper.left_work_running:
        sys.stdout.flush()
        sys.stderr.flush()
        common.world().finish()
        os._exit(status)
    raise typer.Exit(status)
