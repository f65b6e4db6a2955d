"""Who runs each task of a round: whoever first creates its ticket, an empty file in the scratch folder.

A file needs nothing of the rank that is robbed. An MPI counter can stall for as long as its owner computes.
"""

import os
from collections.abc import Iterator
from contextlib import suppress

from mpimcom.errors import MpimcomError
from mpimcom.files import names_in
from mpimcom.parallel.rounds import Round, task_to_steal
from mpimcom.parallel.scratch import Scratch
from mpimcom.parallel.tasks import Task


class Tickets:
    """Every rank of the team calls `tasks` once for each round."""

    def __init__(self, scratch: Scratch) -> None:
        self._scratch, self._round = scratch, 0

    def _name(self, number: int | str = "") -> str:
        return f"ticket-{self._round}-{number}"

    def _take(self, task: Task) -> bool:
        try:
            os.close(os.open(self._scratch.folder / self._name(task.number), os.O_CREAT | os.O_EXCL, 0o666))
        except FileExistsError:
            return False
        return True

    def _taken(self) -> set[int]:
        prefix = self._name()
        return {int(name.removeprefix(prefix)) for name in names_in(self._scratch.folder) if name.startswith(prefix)}

    def _clear_old(self) -> None:
        with suppress(OSError, MpimcomError):
            for name in names_in(self._scratch.folder):
                if name.startswith("ticket-") and not name.startswith(self._name()):
                    (self._scratch.folder / name).unlink()

    def tasks(self, plan: Round) -> Iterator[Task]:
        """Yield this rank's own tasks that nobody has stolen, and then those that it steals."""
        self._round += 1
        if self._scratch.is_keeper:
            self._clear_old()
        return self._own_then_stolen(plan)

    def _own_then_stolen(self, plan: Round) -> Iterator[Task]:
        rank, sharers = self._scratch.team.rank, self._scratch.sharers
        for task in plan.tasks[rank]:
            is_mine = True  # without a ticket a task may be run twice, which gives the same bits
            with suppress(OSError):
                is_mine = len(sharers) < 2 or self._take(task)
            if is_mine:
                yield task
        with suppress(OSError, MpimcomError):
            victims, tried = sorted(sharers - {rank}), set[int]()
            while victims and (loot := task_to_steal(plan, victims, self._taken() | tried)):
                tried.add(loot.number)
                if self._take(loot):
                    yield loot
