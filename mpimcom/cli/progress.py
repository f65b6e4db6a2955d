"""A progress bar on a terminal, and plain periodic lines in a batch log."""

import sys
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from mpimcom.cli.common import format_duration
from mpimcom.cli.terminal import terminal_width
from mpimcom.config.model import Config
from mpimcom.errors import InputError
from mpimcom.parallel.team import Team
from mpimcom.run.job import Listener
from mpimcom.run.life import Ledger
from mpimcom.run.outcomes import Ending, Outcome

_BAR_SECONDS = 0.5
_IDLE_RATIO = 20  # of the time between two looks at the files to the time that one takes
_FIRST_LINE_SECONDS, _LINE_SECONDS = 10.0, 60.0


class Progress(Listener):
    """The first rank shows the whole job. It learns of other teams' blocks from their lease files."""

    def __init__(self, config: Config, world: Team) -> None:
        self.config, self.world = config, world
        self._fractions: dict[int, float] = {}
        self._stop = threading.Event()
        self._thread: threading.Thread | None = None
        self._bar: Any = None

    def started(self, config: Config, seconds_by_block: Mapping[int, float]) -> None:
        self.config, self._costs = config, seconds_by_block
        self._start, self._baseline = time.monotonic(), self._fraction(ask_files=True)
        if width := terminal_width():
            from rich import console, progress

            screen = console.Console(force_terminal=True, force_interactive=True, width=width)
            columns = progress.BarColumn(), progress.TextColumn("{task.description}")
            self._bar = progress.Progress(*columns, console=screen, transient=True)
            self._task = self._bar.add_task("reading the exposures", total=1.0)
            self._bar.start()
        self._thread = threading.Thread(target=self._show, daemon=True)
        self._thread.start()

    def advanced(self, number: int, fraction: float) -> None:
        self._fractions[number] = fraction

    def finished(self, outcome: Outcome) -> None:
        if not outcome.ending.wants_another_run:
            self._fractions[outcome.number] = 1.0
        if outcome.ending not in (Ending.FAILED, Ending.ELSEWHERE):  # those are listed together at the end
            name = self.config.geometry(outcome.number).name
            word = {Ending.EMPTY: "empty"}.get(outcome.ending, outcome.ending)
            sys.stdout.write(f"block {name} {word}: {outcome.detail}\n")

    def _fraction(self, ask_files: bool) -> float:
        unfinished = [number for number in self._costs if self._fractions.get(number, 0) < 1]
        with suppress(InputError):
            for status in Ledger(self.config).statuses(unfinished, examine=False) if ask_files else ():
                self._fractions[status.number] = max(status.fraction, self._fractions.get(status.number, 0))
        return sum(cost * self._fractions.get(n, 0) for n, cost in self._costs.items()) / sum(self._costs.values())

    def _show(self) -> None:
        wait = _BAR_SECONDS if self._bar else _FIRST_LINE_SECONDS
        while not self._stop.wait(wait):
            asked_at = time.monotonic()
            fraction, elapsed = self._fraction(self.world.size > 1), time.monotonic() - self._start
            text = f"{fraction:4.0%} after {format_duration(elapsed)}"
            if fraction > self._baseline:
                text += f", {format_duration(elapsed * (1 - fraction) / (fraction - self._baseline))} left"
            if self._bar:
                self._bar.update(self._task, completed=fraction, description=text)
            else:
                sys.stdout.write(f"progress: {text.strip()}\n")
            usual = _BAR_SECONDS if self._bar else min(2 * wait, _LINE_SECONDS)
            wait = max(usual, _IDLE_RATIO * (time.monotonic() - asked_at))

    def close(self) -> None:
        self._stop.set()
        if self._thread:
            self._thread.join()
        if self._bar:
            self._bar.stop()
