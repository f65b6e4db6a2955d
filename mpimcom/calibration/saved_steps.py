"""Where the calibration keeps the result of each step: in a folder, so that a killed job resumes, or in memory."""

import io
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

import numpy as np

from mpimcom.arrays import Stored
from mpimcom.caches import read_arrays
from mpimcom.files import names_in
from mpimcom.parallel.fence import Fence

Arrays = dict[str, Stored]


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
