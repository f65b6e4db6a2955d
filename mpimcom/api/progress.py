"""A progress bar for a notebook."""

import sys
from collections.abc import Mapping

from rich.console import Console
from rich.progress import Progress

from mpimcom.config.model import Config
from mpimcom.run.job import Listener
from mpimcom.run.outcomes import Outcome


class NotebookProgress(Listener):
    """It shows under Jupyter only, so that a script prints nothing."""

    def __init__(self) -> None:
        self._bar: Progress | None = None
        self._seconds: Mapping[int, float] = {}
        self._fractions: dict[int, float] = {}

    def started(self, config: Config, seconds_by_block: Mapping[int, float]) -> None:
        if "ipykernel" in sys.modules:
            console = Console(force_jupyter=False, force_terminal=True)  # which needs no widgets
            self._bar = Progress(console=console, auto_refresh=False, redirect_stdout=False, redirect_stderr=False)
            self._task = self._bar.add_task("coadding", total=sum(seconds_by_block.values()))
            self._seconds = seconds_by_block
            self._bar.start()

    def advanced(self, number: int, fraction: float) -> None:
        if self._bar:
            self._fractions[number] = fraction
            done = sum(self._seconds[block] * share for block, share in self._fractions.items())
            self._bar.update(self._task, completed=done, refresh=True)

    def finished(self, outcome: Outcome) -> None:
        self.advanced(outcome.number, 1.0)

    def close(self) -> None:
        if self._bar:
            self._bar.stop()
