"""What the driver needs to know of a job: independent tasks, and the items that several of them use."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Protocol

from mpimcom.arrays import Float64, Stored

Key = Hashable
Fetch = Callable[[Key], Float64]


@dataclass(frozen=True)
class Item:
    """A flat float64 array. It may be made from items of a lower `stage` that its tasks need too."""

    size: int
    cost: float
    stage: int


@dataclass(frozen=True)
class Task:
    number: int
    cost: float  # roughly seconds on one core
    needs: tuple[Key, ...] = ()
    units: int = 1  # what it adds to the progress count


@dataclass
class Result:
    number: int
    arrays: dict[str, Stored]


class Plannable(Protocol):
    @property
    def tasks(self) -> Sequence[Task]:
        """In an order in which neighbours share many items."""

    def item(self, key: Key) -> Item: ...


class Workload(Plannable, Protocol):
    """Items and results must have the same bits whichever rank makes them, and whatever it made before."""

    def make(self, key: Key, fetch: Fetch, out: Float64) -> None: ...

    def run(self, task: Task, fetch: Fetch) -> Result: ...
