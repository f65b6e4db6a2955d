"""Which exposures each block needs, and what it will cost."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mpimcom.arrays import Float64, Integers
from mpimcom.errors import ConfigError
from mpimcom.exposures.footprints import Footprint, Footprints
from mpimcom.geometry.block import BlockGeometry
from mpimcom.parallel.launcher import allowed_threads, has_launcher, memory_bytes
from mpimcom.parallel.team import Team
from mpimcom.planning import costs
from mpimcom.recipe.recipe import Recipe

_MOST_THREADS = 8  # beyond which reading and writing, which take one, are most of a run
_MOST_STAMP_THREADS = 3  # since more would go to BLAS, and change the last bits


@dataclass(frozen=True)
class BlockPlan:
    recipe: Recipe
    number: int
    footprints: list[Footprint]
    depth: costs.Depth
    seconds: float

    @property
    def geometry(self) -> BlockGeometry:
        return self.recipe.geometry(self.number)

    def memory_parts(self, threads: int) -> dict[str, float]:
        return costs.memory_parts(self.recipe, self.geometry, self.depth, len(self.footprints), threads)


@dataclass(frozen=True)
class Estimates:
    """A row for each of some blocks."""

    numbers: Integers
    seconds: Float64
    mean_depths: Float64
    greatest_depths: Integers
    memory_bytes: Float64
    exposure_counts: Integers
    members: Integers  # the indices of each block's footprints, one block after another

    @classmethod
    def join(cls, parts: Sequence["Estimates"]) -> "Estimates":
        return cls(*(np.concatenate(columns) for columns in zip(*(vars(part).values() for part in parts))))


class MosaicPlan:
    """The plans of the chosen blocks, as columns. A block's own plan is made when it is asked for."""

    def __init__(self, recipe: Recipe, footprints: Footprints, estimates: Estimates) -> None:
        self.recipe, self.footprints, self.estimates = recipe, footprints, estimates
        self._ends = np.cumsum(estimates.exposure_counts)

    def __len__(self) -> int:
        return len(self._ends)

    def __getitem__(self, index: int) -> BlockPlan:
        known = self.estimates
        members = known.members[self._ends[index] - known.exposure_counts[index] : self._ends[index]]
        depth = costs.Depth(float(known.mean_depths[index]), int(known.greatest_depths[index]))
        footprints = [self.footprints[member] for member in members]
        return BlockPlan(self.recipe, int(known.numbers[index]), footprints, depth, float(known.seconds[index]))

    def __iter__(self) -> Iterator[BlockPlan]:
        return (self[index] for index in range(len(self)))

    @property
    def needed_footprints(self) -> Integers:
        return np.unique(self.estimates.members)

    @property
    def largest(self) -> BlockPlan:
        """The block that needs most memory."""
        return self[int(self.estimates.memory_bytes.argmax())]


def default_threads(plan: BlockPlan, world: Team) -> int:
    """Return the threads for a rank. Only a process that no launcher started takes several, as far as they fit."""
    if world.size > 1 or has_launcher():
        return 1
    most = min(allowed_threads(), _MOST_THREADS if plan.recipe.kernel.is_tiled else _MOST_STAMP_THREADS)
    fitting = (count for count in range(most, 1, -1) if sum(plan.memory_parts(count).values()) < memory_bytes() / 2)
    return next(fitting, 1)


def refuse_oversized(plan: BlockPlan, threads: int, ranks_on_node: int, available: int) -> None:
    parts = plan.memory_parts(threads)
    if (needed := sum(parts.values())) * ranks_on_node > available:
        advice = max(parts, key=parts.__getitem__)
        fewer = f"run at most {int(available // needed)} ranks on a node, or " if needed < available else ""
        raise ConfigError(
            f"block {plan.geometry.name}, {plan.depth.greatest} exposures deep, needs about "
            f"{needed / 2**30:.1f} GiB a rank, and a node has {available / 2**30:.1f} GiB; {fewer}{advice}"
        )
