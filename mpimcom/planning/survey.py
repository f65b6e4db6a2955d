"""Which exposures each block needs, and what it will cost."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpimcom.arrays import Array
from mpimcom.config.model import MAX_EXPOSURES_PER_BLOCK, Config
from mpimcom.errors import ConfigError
from mpimcom.geometry.block import BlockGeometry
from mpimcom.inputs.coverage import Coverage
from mpimcom.inputs.index import Footprint, Index, measure_corners
from mpimcom.parallel.team import Team
from mpimcom.products.paths import Outputs
from mpimcom.work import costs
from mpimcom.work.reading import input_area


@dataclass(frozen=True)
class BlockPlan:
    config: Config
    number: int
    footprints: list[Footprint]
    coverage: Array  # exposures at a grid of points
    seconds: float

    @property
    def geometry(self) -> BlockGeometry:
        return BlockGeometry(self.config, self.number)

    def memory_parts(self, threads: int) -> dict[str, float]:
        return costs.memory_parts(self.geometry, self.coverage, len(self.footprints), threads)


def choose_blocks(config: Config, text: str | None) -> list[int]:
    """Parse --blocks: numbers, ranges such as 4-7, names such as 02_03, `K/N` for every Nth from K, and `suite`."""
    side = config.blocks_per_side
    total = side * side
    chosen: list[int] = []
    for part in (text if text is not None else f"0-{total - 1}").replace(" ", "").lower().split(","):
        match = re.fullmatch(r"([0-9]{1,9})(?:([-_/])([0-9]{1,9}))?", part)
        first, mark, second = (int(match[1]), match[2], int(match[3] or match[1])) if match else (0, "?", 0)
        if part == "suite":
            chosen += [691 * k % total for k in range(16)]
        elif mark == "_" and max(first, second) < side:
            chosen.append(first * side + second)
        elif mark == "/" and first < second:
            chosen += range(first, total, second)
        elif mark in ("-", None) and first <= second < total:
            chosen += range(first, second + 1)
        else:
            raise ConfigError(
                f"--blocks: {part!r} names no block of 0 to {total - 1}; write 3, 0-7, 01_02, 2/16 or suite"
            )
    return sorted(set(chosen))


def plan_block(config: Config, coverage: Coverage, number: int) -> BlockPlan:
    geometry = BlockGeometry(config, number)
    footprints, counts = coverage.survey(geometry.projection, input_area(geometry).scaled(geometry.stamp_side))
    if len(footprints) > MAX_EXPOSURES_PER_BLOCK:
        raise ConfigError(
            f"{len(footprints)} exposures reach block {geometry.name}; the limit is {MAX_EXPOSURES_PER_BLOCK} (INDATA)"
        )
    for first, second in zip(footprints, footprints[1:]):
        if (first.obsid, first.sca) == (second.obsid, second.sca):
            raise ConfigError(
                f"{first.path} and {second.path} have the same obsid and detector; number them in OBSFILE"
            )
    return BlockPlan(config, number, footprints, counts, 0.1 + costs.block_seconds(geometry, counts))


def survey(config: Config, numbers: Sequence[int], world: Team, keep_index: bool = True) -> list[BlockPlan]:
    """Collective. Only the leader lists the folder and reads the pointing table."""
    geometry = BlockGeometry(config, 0)
    margin = 2 * (config.pad + 2) * geometry.stamp_arcsec + 2 * (config.tile_arcsec + config.margin_arcsec)
    radius_deg = (config.blocks_per_side * config.output_size[0] * geometry.stamp_arcsec + margin) / np.sqrt(2) / 3600
    path = Outputs(config).exposure_index if keep_index else None
    index = world.together(lambda: Index(config, radius_deg, path) if world.leads else None)
    corners = world.map(measure_corners, world.broadcast(index.unmeasured if index else None))

    def plan_all() -> list[BlockPlan]:
        assert index
        coverage = Coverage(index.footprints(corners))
        return [plan_block(config, coverage, number) for number in numbers]

    return world.by_leader(plan_all)


def refuse_oversized(plans: Sequence[BlockPlan], threads: int, ranks_on_node: int, available: int) -> None:
    for plan in plans:
        parts = plan.memory_parts(threads)
        if (needed := sum(parts.values())) * ranks_on_node > available:
            advice = max(parts, key=parts.__getitem__)
            fewer = f"run at most {int(available // needed)} ranks on a node, or " if needed < available else ""
            raise ConfigError(
                f"block {plan.geometry.name}, {plan.coverage.max()} exposures deep, needs about "
                f"{needed / 2**30:.1f} GiB a rank, and a node has {available / 2**30:.1f} GiB; {fewer}{advice}"
            )
