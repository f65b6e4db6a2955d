#!/usr/bin/env python3
"""Simulate the production mosaic on many ranks: measured times, replayed through the real scheduler.

    python tools/replay_schedule.py DIAGNOSTICS.h5 POINTINGS [--write-docs]

DIAGNOSTICS.h5 is from a one-rank run at production size, and gives the ratios of measured to modelled time that
each task draws from. POINTINGS gives the survey's coverage. Teams come from `lay_out`, and rounds from `Planner`.
A few blocks that span the range of costs are replayed round by round, and stand for the others in proportion.
"""

import argparse
import heapq
import math
from functools import cache
from pathlib import Path

import numpy as np
from doc_tables import replace_tables, table

from mpimcom import load_config
from mpimcom.config.presets import PRESETS
from mpimcom.geometry.sphere import separation_deg, unit_vectors
from mpimcom.inputs.coverage import Coverage
from mpimcom.inputs.index import Footprint, nominal_corners
from mpimcom.inputs.pointings import read_pointings
from mpimcom.kernels.pixels import BlockPixels, ExposurePixels
from mpimcom.parallel.driver import next_budget
from mpimcom.parallel.rounds import Planner
from mpimcom.parallel.teams import lay_out
from mpimcom.planning.survey import plan_block
from mpimcom.products.diagnostics import Diagnostics
from mpimcom.run.job import RunOptions, tasks_per_block
from mpimcom.work import costs
from mpimcom.work.reading import input_area
from mpimcom.work.stamp_tasks import StampTasks

CENTRE = (10.9, -46.3)  # in the wide survey, clear of the deep field
NODE_RANKS = 128
REPLAYED_BLOCKS = 6
STORE_BYTES_PER_SECOND = 1e9
READ_SECONDS, WRITE_SECONDS = 30.0, 10.0  # for an exposure's 15 layers, and for a block
SPECTRUM_SIZE = 2 * 121 * 61


class Replay:
    def __init__(self, diagnostics, pointings):
        config = load_config(PRESETS["production-H158"], CTR=CENTRE)
        rows = read_pointings(pointings)
        near = (rows.filter == config.filter) & (
            separation_deg(unit_vectors(rows.ra, rows.dec), unit_vectors(*CENTRE)) < 1.4
        )
        aims = {int(k): (rows.ra[k], rows.dec[k], rows.pa[k]) for k in np.flatnonzero(near)}
        self.coverage = Coverage(
            [
                Footprint(k, sca, Path(), aim, nominal_corners(sca, *aim))
                for k, aim in aims.items()
                for sca in range(1, 19)
            ]
        )
        self.plans = sorted(
            (plan_block(config, self.coverage, n) for n in range(36 * 36)), key=lambda plan: -plan.seconds
        )
        # The scheduler sees 8 × 8 samples of a block's coverage, and the replay sees every stamp.
        self.true_costs = [costs.block_seconds(plan.geometry, self.depths(plan)) for plan in self.plans]
        stamps = Diagnostics.read(diagnostics).stamps
        solving = sum(
            stamps[f"seconds_{phase}"] for phase in ("b", "assemble", "factor", "solve", "refine", "basis", "other")
        )
        ratios = solving / costs.stamp_seconds(self.plans[0].geometry, stamps["input_pixels"])
        self.task_ratios = ratios.reshape(-1, 4).mean(1)
        building = sum(stamps[f"seconds_{phase}"].mean() for phase in ("psf", "overlaps", "interpolate"))
        per_stamp = stamps["input_pixels"].mean() / costs.neighbour_shares(self.plans[0].geometry).sum()
        self.item_ratio = building / costs.bundle_seconds(18 * per_stamp**2, 1.5 * stamps["exposures"].mean() ** 2)
        self.block, self.work = cache(self._block), cache(self._work)

    def depths(self, plan):
        geometry, area = plan.geometry, input_area(plan.geometry)
        return self.coverage.survey(geometry.projection, area.scaled(geometry.stamp_side), area.shape[0])[1]

    def _work(self, place):
        plan, depths = self.plans[place], self.depths(self.plans[place])
        each, nothing = round(costs.stamp_area(plan.geometry)), np.empty((2, 0))
        exposures = [ExposurePixels(nothing, nothing, (depths > level) * each) for level in range(depths.max())]
        return StampTasks(plan.geometry, BlockPixels(exposures, input_area(plan.geometry), 1), SPECTRUM_SIZE)

    def _block(self, place, ranks):
        """Return the seconds that a team's rounds take, and the bytes that they move."""
        work, options, rng = self.work(place), RunOptions(), np.random.default_rng(place)
        planner = Planner(work, work.tasks, ranks, options.scratch_bytes // 8 if ranks > 1 else 0)
        held = [set() for _ in range(ranks)]
        seconds = moved = budget = 0.0

        def supply(rank, keys):
            nonlocal moved
            spent = 0.0
            for key in keys:
                item, slot = work.item(key), plan.slots.get(key)
                stored, writes = slot and key not in unwritten, key in unwritten and slot.rank == rank
                traffic = 8 * item.size * bool(writes or (stored and key not in held[rank]))
                spent += traffic / STORE_BYTES_PER_SECOND + self.item_ratio * item.cost * (
                    not stored and key not in held[rank]
                )
                moved += traffic
                unwritten.discard(key) if writes else None
            held[rank] = set(keys)
            return spent

        def run(rank, task):
            solving = task.cost - 0.6 * sum(work.item(key).cost for key in task.needs)
            return supply(rank, task.needs) + solving * rng.choice(self.task_ratios)

        while planner.remaining:
            plan = planner.next_round(budget)
            unwritten = set(plan.fresh)
            spent = sum(
                max(supply(rank, keys) if keys else 0 for rank, keys in enumerate(stage)) for stage in plan.stages
            )
            spent += max(sum(run(rank, task) for task in tasks) for rank, tasks in enumerate(plan.tasks))
            longest = max(sum(task.cost for task in tasks) for tasks in plan.tasks)
            budget, seconds = next_budget(longest, spent, options.checkpoint_seconds), seconds + spent
        return seconds, moved

    def cost(self, place, ranks):
        count = len(self.plans)
        stand_in = int((place * REPLAYED_BLOCKS // count + 0.5) * count / REPLAYED_BLOCKS)
        seconds, moved = np.array(self.block(stand_in, ranks)) * self.true_costs[place] / self.true_costs[stand_in]
        return seconds + READ_SECONDS * math.ceil(len(self.plans[place].footprints) / ranks) + WRITE_SECONDS, moved

    def row(self, ranks):
        hosts = [f"node{rank // NODE_RANKS}" for rank in range(ranks)]
        layout = lay_out(hosts, [plan.seconds for plan in self.plans], tasks_per_block(self.plans[0]))
        waiting = sorted(set(range(len(self.plans))) - set(layout.first_blocks))
        ends, moved = [], 0.0
        for turn, place in enumerate([*layout.first_blocks, *waiting]):
            start, size = (0.0, len(layout.teams[turn])) if turn < len(layout.teams) else heapq.heappop(ends)
            seconds, traffic = self.cost(place, size)
            heapq.heappush(ends, (start + seconds, size))
            moved += traffic
        wall, alone = max(ends)[0], sum(self.cost(place, 1)[0] for place in range(len(self.plans)))
        sizes = "–".join(map(str, sorted({min(map(len, layout.teams)), max(map(len, layout.teams))})))
        rate = moved / wall / (ranks / NODE_RANKS) / 1e9
        return (
            f"{ranks:,}",
            f"{len(layout.teams):,} of {sizes}",
            f"{wall / 3600:.2f}",
            f"{alone / ranks / wall:.0%}",
            f"{rate:.1f}",
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("diagnostics", type=Path)
    parser.add_argument("pointings", type=Path)
    parser.add_argument("--write-docs", action="store_true")
    options = parser.parse_args()
    replay = Replay(options.diagnostics, options.pointings)
    made = table(
        ["ranks", "teams", "hours", "efficiency", "store traffic, GB/s a node"], map(replay.row, (128, 1024, 16384))
    )
    print(made)
    if options.write_docs:
        replace_tables(Path(__file__).resolve().parents[1] / "docs/performance.md", {"replay": made})


if __name__ == "__main__":
    main()
