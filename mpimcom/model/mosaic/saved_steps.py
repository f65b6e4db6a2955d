"""Where the calibration keeps the result of each step: in a folder, so that a killed job resumes, or in memory."""

import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Protocol, TypeVar

import numpy as np

from mpimcom.arrays import Stored
from mpimcom.caches import read_arrays
from mpimcom.files import names_in
from mpimcom.parallel.fence import Fence
from mpimcom.parallel.stopping import Stopper
from mpimcom.parallel.team import Team

Arrays = dict[str, Stored]
T = TypeVar("T")

_GROUP = 16  # exposures that a rank takes together, since they share neighbours


class SavedSteps(Protocol):
    def get(self, name: str) -> Arrays | None: ...

    def put(self, name: str, arrays: Arrays) -> None: ...


@dataclass(frozen=True)
class StepsInFolder:
    """Every rank sees the others' steps."""

    folder: Path
    fence: Fence

    def get(self, name: str) -> Arrays | None:
        return read_arrays(self.folder / f"{name}.npz")

    def put(self, name: str, arrays: Arrays) -> None:
        np.savez(packed := io.BytesIO(), allow_pickle=False, **arrays)
        self.fence.publish_bytes(self.folder / f"{name}.npz", packed.getvalue())

    def clear(self) -> None:
        for name in names_in(self.folder):
            if name.endswith(".npz"):
                self.fence.remove(self.folder / name)


@dataclass(frozen=True)
class StepsInMemory:
    """For one rank alone."""

    steps: dict[str, Arrays] = field(default_factory=dict)

    def get(self, name: str) -> Arrays | None:
        return self.steps.get(name)

    def put(self, name: str, arrays: Arrays) -> None:
        self.steps[name] = arrays


@dataclass
class StepRunner:
    """Runs a step for each of `count` exposures, over the ranks. Every method but `once` is collective."""

    saved: SavedSteps
    world: Team
    stopper: Stopper
    count: int
    stage: str = ""  # a digest of what the steps start from, which is part of their names

    def once(self, name: str, make: Callable[[], Arrays]) -> Arrays:
        """Return a saved result, or make and save it."""
        name = f"{name}-{self.stage}"
        if (arrays := self.saved.get(name)) is None:
            self.saved.put(name, arrays := make())
        return arrays

    def for_each(self, work: Callable[[int], T], rows: Sequence[int] | None = None) -> list[T]:
        rows = range(self.count) if rows is None else rows
        size = max(min(_GROUP, len(rows) // (4 * self.world.size)), 1)
        groups = [rows[start : start + size] for start in range(0, len(rows), size)]
        done = self.world.map(lambda group: [self.stopper.interruptible(partial(work, row)) for row in group], groups)
        return [result for group in done for result in group]

    def once_for_each(self, name: str, work: Callable[[int], Arrays]) -> list[Arrays]:
        return self.for_each(lambda row: self.once(f"{name}-{row}", partial(work, row)))
