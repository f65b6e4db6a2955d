#!/usr/bin/env python3
"""Simulate the production mosaic on many ranks: measured times, replayed through the real scheduler.

    python tools/replay_schedule.py DIAGNOSTICS.h5 POINTINGS [--write-docs]

DIAGNOSTICS.h5 is from a one-rank run at production size, with Cholesky or Sky, and gives the ratios of measured to
modelled time that each task draws from. POINTINGS gives the survey's coverage.
Teams come from `lay_out`, and rounds from `Planner`.
Ranks steal tasks, and teams blocks, by the real rules. A few blocks that span the range of costs are replayed round by
round, and stand for the others in proportion.
"""

import argparse
import heapq
import math
from functools import cache
from itertools import chain
from pathlib import Path

import numpy as np
from doc_tables import replace_tables, table

from mpimcom import Window, load_config
from mpimcom.coadding.stamps.tasks import StampTasks
from mpimcom.exposures.coverage import Coverage
from mpimcom.instruments.roman.presets import PRESETS
from mpimcom.kernels.pixels import BlockPixels, ExposurePixels
from mpimcom.parallel.driver import FIRST_ROUND_CHECKPOINTS, next_budget
from mpimcom.parallel.rounds import Planner, task_to_steal
from mpimcom.parallel.tasks import Item, Task
from mpimcom.parallel.teams import stolen_blocks
from mpimcom.planning import costs
from mpimcom.planning.forecast import forecast_footprints
from mpimcom.planning.plans import MosaicPlan
from mpimcom.planning.recipes import recipe_of
from mpimcom.planning.survey import estimate_blocks
from mpimcom.products.diagnostics import PHASES, Diagnostics
from mpimcom.recipe.areas import input_region
from mpimcom.recipe.kernels import stamp_area, submatrix_seconds
from mpimcom.run.job import RunOptions, deal_blocks

CENTRE = (10.9, -46.3)  # in the wide survey, clear of the deep field
NODE_RANKS = 128
REPLAYED_BLOCKS = 6
STORE_BYTES_PER_SECOND = 1e9
START_SECONDS = 30.0  # to launch, import and plan
PROBE_SECONDS, CLAIM_SECONDS = 0.02, 0.2  # a look at a block, and the whole life of a lease: 5 ms for each file call
SPECTRUM_SIZE = 2 * 121 * 61
SKY_TRANSFORMS = Item(9 * 561 * 281, 0.09, 0)  # of one exposure on a block: nine nodes, on a tile's modes
SKY_KEYS = ("LAKERNEL", "KAPPAC", "EXTRAINPUT", "OUTMAPS", "CLEAN")


class TeamReplay:
    """One block on one team, round by round."""

    def __init__(self, work, ranks, task_ratios, item_ratio, rng):
        self.work, self.ranks, self.task_ratios, self.item_ratio, self.rng = work, ranks, task_ratios, item_ratio, rng
        self.held, self.written, self.moved = [set() for _ in range(ranks)], set(), 0.0

    def supply(self, rank, keys, plan):
        seconds = 0.0
        for key in keys:
            item, slot = self.work.item(key), plan.slots.get(key)
            is_stored = slot in self.written
            writes = slot is not None and not is_stored and slot.rank == rank
            if key not in self.held[rank] and not is_stored:
                seconds += self.item_ratio * item.cost
            if writes or (is_stored and key not in self.held[rank]):
                seconds += 8 * item.size / STORE_BYTES_PER_SECOND
                self.moved += 8 * item.size
            if writes:
                self.written.add(slot)
        self.held[rank] = set(keys)
        return seconds

    def run_tasks(self, plan):
        taken, clocks, end = set(), [(0.0, rank) for rank in range(self.ranks)], 0.0
        own = [iter(stretch) for stretch in plan.tasks]
        while clocks:
            end, rank = heapq.heappop(clocks)
            on_host = [other for other in range(self.ranks) if other // NODE_RANKS == rank // NODE_RANKS]
            task = next((task for task in own[rank] if task.number not in taken), None)
            if task := task or task_to_steal(plan, on_host, taken):
                taken.add(task.number)
                solving = task.cost - 0.6 * sum(self.work.item(key).cost for key in task.needs)
                seconds = self.supply(rank, task.needs, plan) + solving * self.rng.choice(self.task_ratios)
                heapq.heappush(clocks, (end + seconds, rank))
        return end

    def seconds(self):
        options, total = RunOptions(), 0.0
        budget = FIRST_ROUND_CHECKPOINTS * options.checkpoint_seconds
        planner = Planner(self.work, self.work.tasks, self.ranks, options.scratch_bytes // 8 if self.ranks > 1 else 0)
        while planner.remaining:
            plan, spent = planner.next_round(budget), 0.0
            for stage in plan.stages:
                spent += max(self.supply(rank, keys, plan) if keys else 0 for rank, keys in enumerate(stage))
            spent += self.run_tasks(plan)
            longest = max(sum(task.cost for task in tasks) for tasks in plan.tasks)
            budget, total = next_budget(longest, spent, options.checkpoint_seconds), total + spent
        return total


class Replay:
    """Of the production's own kernel, Cholesky."""

    table_name, rank_counts = "replay", (128, 1024, 16384)
    read_seconds, write_seconds = 30.0, 10.0  # for an exposure's 15 layers, and for a block

    def __init__(self, diagnostics, pointings, **settings):
        config = load_config(PRESETS["production-H158"] | settings, CTR=CENTRE, OBSFILE=pointings)
        self.recipe = recipe = recipe_of(config)
        footprints, first = forecast_footprints(config, 0.9), config.geometry(0)
        self.numbers = range(config.blocks_per_side**2)
        self.plan = MosaicPlan(recipe, footprints, estimate_blocks(recipe, footprints, self.numbers))
        self.coverage = Coverage(footprints, first.projection)
        # The scheduler sees a sample of a block's coverage, and the replay sees every stamp.
        self.true_costs = np.array([costs.block_seconds(recipe, first, self.depths(number)) for number in self.numbers])
        groups = np.array_split(np.argsort(self.true_costs), REPLAYED_BLOCKS)
        self.stand_ins = {int(number): int(group[len(group) // 2]) for group in groups for number in group}
        self.block, self.work = cache(self._block), cache(self._work)
        self._measure(diagnostics)

    def _measure(self, diagnostics):
        recipe, first, stamps = self.recipe, self.recipe.geometry(0), diagnostics.stamps
        phases = ("b", "assemble", "factor", "solve", "refine", "basis", "other")
        ratios = sum(stamps[f"seconds_{phase}"] for phase in phases) / recipe.kernel.stamp_seconds(
            first, stamps["input_pixels"], recipe.demand
        )
        self.task_ratios = ratios.reshape(-1, 4).mean(1)
        building = sum(stamps[f"seconds_{phase}"].mean() for phase in ("psf", "overlaps", "interpolate"))
        per_stamp = stamps["input_pixels"].mean() / recipe.kernel.neighbour_shares(first).sum()
        self.item_ratio = building / submatrix_seconds(18 * per_stamp**2, 1.5 * stamps["exposures"].mean() ** 2)

    def depths(self, number):
        geometry = self.recipe.geometry(number)
        return self.coverage.survey(
            input_region(self.recipe, geometry), self.recipe.kernel.input_area(geometry).shape[0]
        )[1]

    def _work(self, number):
        geometry, depths = self.recipe.geometry(number), self.depths(number)
        each, nothing = round(stamp_area(geometry)), np.empty((2, 0))
        exposures = [ExposurePixels(nothing, nothing, (depths > level) * each) for level in range(depths.max())]
        return StampTasks(
            self.recipe, geometry, BlockPixels(exposures, self.recipe.kernel.input_area(geometry), 1), SPECTRUM_SIZE
        )

    def _block(self, number, ranks):
        """Return the seconds that a team's rounds take, and the bytes that they move."""
        team = TeamReplay(self.work(number), ranks, self.task_ratios, self.item_ratio, np.random.default_rng(number))
        return team.seconds(), team.moved

    def cost(self, number, ranks):
        stand_in = self.stand_ins[number]
        seconds, moved = np.array(self.block(stand_in, ranks)) * self.true_costs[number] / self.true_costs[stand_in]
        reading = self.read_seconds * math.ceil(self.plan.estimates.exposure_counts[number] / ranks)
        return CLAIM_SECONDS + reading + seconds + self.write_seconds, moved

    def row(self, ranks):
        layout = deal_blocks(self.plan, self.numbers, [f"node{rank // NODE_RANKS}" for rank in range(ranks)])
        free, probes = set(self.numbers), []

        def take(number):
            probes.append(number)
            return number in free and not free.remove(number)

        claims = [
            chain(filter(take, own), stolen_blocks(layout.shares, k, take)) for k, own in enumerate(layout.shares)
        ]
        clocks, wall, moved = [(START_SECONDS, team) for team in range(len(claims))], 0.0, 0.0
        while clocks:
            now, team = heapq.heappop(clocks)
            probes.clear()
            number = next(claims[team], None)
            now += PROBE_SECONDS * len(probes)
            if number is None:
                wall = max(wall, now)
            else:
                seconds, traffic = self.cost(number, len(layout.teams[team]))
                heapq.heappush(clocks, (now + seconds, team))
                moved += traffic
        alone = sum(self.cost(number, 1)[0] for number in self.numbers)
        sizes = "–".join(map(str, sorted({min(map(len, layout.teams)), max(map(len, layout.teams))})))
        rate = moved / wall / (ranks / NODE_RANKS) / 1e9
        teams = f"{len(layout.teams):,} of {sizes}"
        return f"{ranks:,}", teams, f"{wall / 3600:.2f}", f"{alone / ranks / wall:.1%}", f"{rate:.1f}"


class SkyTasks:
    """A block's tiles. Each needs the PSF transforms of as many exposures as cover it."""

    def __init__(self, recipe, geometry, depths):
        grid, area = recipe.sky.tiles(geometry), recipe.kernel.input_area(geometry)
        self.tasks = []
        for number, tile in enumerate(grid.tiles):
            own = depths[(grid.reach(tile) & area).within(area)]
            seconds = float(recipe.sky.tile_seconds(geometry, own.mean(), recipe.demand))
            self.tasks.append(Task(number, seconds, tuple(range(own.max()))))

    def item(self, key):
        return SKY_TRANSFORMS


class SkyReplay(Replay):
    """The same mosaic with the measured run's layers, maps and cleaning. The calibration is left out."""

    table_name, rank_counts = "replay-sky", (16, 128, 1024)

    def __init__(self, diagnostics, pointings):
        self._config = config = load_config(diagnostics.config)
        stored = config.to_dict()
        super().__init__(diagnostics, pointings, **{key: stored[key] for key in SKY_KEYS if key in stored})

    def _measure(self, diagnostics):
        recipe, stamps, (rank,) = recipe_of(self._config), diagnostics.stamps, diagnostics.ranks
        geometry, seconds = recipe.geometry(0), sum(stamps[f"seconds_{phase}"] for phase in PHASES)
        self.task_ratios, self.item_ratio = [], 1.0
        for tile in diagnostics.tiles:
            own = Window(0, tile["rows"], 0, tile["columns"]).holds(
                stamps["row"] - tile["row"], stamps["column"] - tile["column"]
            )
            depth = stamps["input_pixels"][own].mean() / stamp_area(geometry)
            self.task_ratios.append(seconds[own].sum() / recipe.sky.tile_seconds(geometry, depth, recipe.demand))
        ours = self.recipe.geometry(0)
        scale = (ours.pixels.shape[0] * ours.pixel_arcsec / geometry.pixels.shape[0] / geometry.pixel_arcsec) ** 2
        self.read_seconds = scale * rank["seconds_read"] / len(diagnostics.inputs)
        self.write_seconds = scale * (diagnostics.run.wall_seconds - rank["seconds_read"] - seconds.sum())

    def _work(self, number):
        return SkyTasks(self.recipe, self.recipe.geometry(number), self.depths(number))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("diagnostics", type=Path)
    parser.add_argument("pointings", type=Path)
    parser.add_argument("--write-docs", action="store_true")
    options = parser.parse_args()
    diagnostics = Diagnostics.read(options.diagnostics)
    replay = (SkyReplay if len(diagnostics.tiles) else Replay)(diagnostics, options.pointings)
    made = table(
        ["ranks", "teams", "hours", "efficiency", "store traffic, GB/s a node"], map(replay.row, replay.rank_counts)
    )
    print(made)
    if options.write_docs:
        replace_tables(Path(__file__).resolve().parents[1] / "docs/performance.md", {replay.table_name: made})


if __name__ == "__main__":
    main()
