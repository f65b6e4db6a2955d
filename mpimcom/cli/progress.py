"""A progress bar on a terminal, and plain periodic lines in a batch log."""

import sys
import threading
import time
from collections.abc import Sequence
from typing import Any

from mpimcom.cli.common import format_duration
from mpimcom.config.model import Config
from mpimcom.geometry.block import BlockGeometry
from mpimcom.parallel.team import Team
from mpimcom.planning.survey import BlockPlan
from mpimcom.run.block_run import Outcome
from mpimcom.run.job import Listener
from mpimcom.run.status import block_states

_BAR_SECONDS = 0.5
_FIRST_LINE_SECONDS, _LINE_SECONDS = 10.0, 60.0


class Progress(Listener):
    """The first rank shows the whole job. It learns of other teams' blocks from their lease files."""

    def __init__(self, config: Config, world: Team) -> None:
        self.config, self.world = config, world
        self._fractions: dict[int, float] = {}
        self._stop = threading.Event()
        self._thread: threading.Thread | None = None
        self._bar: Any = None

    def started(self, plans: Sequence[BlockPlan]) -> None:
        if not self.world.leads:
            return
        self._costs = {plan.number: plan.seconds for plan in plans}
        self._start, self._baseline = time.monotonic(), self._fraction(ask_files=True)
        if sys.stdout.isatty():
            from rich import progress

            self._bar = progress.Progress(
                progress.BarColumn(), progress.TextColumn("{task.description}"), transient=True
            )
            self._task = self._bar.add_task("reading the exposures", total=1.0)
            self._bar.start()
        self._thread = threading.Thread(target=self._show, daemon=True)
        self._thread.start()

    def advanced(self, number: int, fraction: float) -> None:
        self._fractions[number] = fraction

    def finished(self, outcome: Outcome) -> None:
        self._fractions[outcome.number] = 1.0
        if outcome.state != "failed":  # failures are listed together at the end
            name = BlockGeometry(self.config, outcome.number).name
            sys.stdout.write(f"block {name} {outcome.state}: {outcome.detail}\n")

    def _fraction(self, ask_files: bool) -> float:
        for status in block_states(self.config, list(self._costs)) if ask_files else ():
            self._fractions[status.number] = max(status.fraction, self._fractions.get(status.number, 0))
        return sum(cost * self._fractions.get(n, 0) for n, cost in self._costs.items()) / sum(self._costs.values())

    def _show(self) -> None:
        wait = _BAR_SECONDS if self._bar else _FIRST_LINE_SECONDS
        while not self._stop.wait(wait):
            fraction, elapsed = self._fraction(self.world.size > 1), time.monotonic() - self._start
            text = f"{fraction:4.0%} after {format_duration(elapsed)}"
            if fraction > self._baseline:
                text += f", {format_duration(elapsed * (1 - fraction) / (fraction - self._baseline))} left"
            if self._bar:
                self._bar.update(self._task, completed=fraction, description=text)
            else:
                sys.stdout.write(f"progress: {text.strip()}\n")
                wait = min(2 * wait, _LINE_SECONDS)

    def close(self) -> None:
        self._stop.set()
        if self._thread:
            self._thread.join()
        if self._bar:
            self._bar.stop()
