#!/usr/bin/env python3
"""Time, file calls and memory of planning and claiming, at a tenth of the survey's size and at all of it.

    python tools/benchmark_planning.py [--write-docs]

The exposures are empty files with a made-up WCS, and the index starts empty. One process stands for every team, in
turn and at uneven speeds, and claims, finishes and steals through the real code. It writes a few bytes for a block.
"""

import argparse
import heapq
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from doc_tables import replace_tables, table

from mpimcom.parallel.launcher import peak_memory_bytes, single_threaded_blas

single_threaded_blas()

import numpy as np  # noqa: E402

from mpimcom import load_config  # noqa: E402
from mpimcom.geometry.sphere import Projection, sky_angles  # noqa: E402
from mpimcom.instruments.formats import FORMATS  # noqa: E402
from mpimcom.instruments.roman.exposure import SimulatedExposure  # noqa: E402
from mpimcom.instruments.roman.presets import PRESETS  # noqa: E402
from mpimcom.parallel.stopping import Stopper  # noqa: E402
from mpimcom.parallel.team import Team  # noqa: E402
from mpimcom.planning.recipes import recipe_of  # noqa: E402
from mpimcom.planning.survey import find_footprints, survey  # noqa: E402
from mpimcom.products.paths import Outputs  # noqa: E402
from mpimcom.run.claiming import Claimer  # noqa: E402
from mpimcom.run.job import deal_blocks  # noqa: E402
from mpimcom.run.life import Ledger  # noqa: E402

SIZES = ((63, 10_000, 1_664), (200, 100_000, 16_384))  # blocks on a side, exposures and ranks
NODE_RANKS, BLOCK_ARCSEC = 128, 100
FILE_EVENTS = {"open", "os.listdir", "os.scandir", "os.mkdir", "os.rename", "os.remove", "os.rmdir"}
GOLDEN = (0.7548776662, 0.5698402910, 0.6180339887)  # steps that scatter x, y and roll evenly


class Scattered(SimulatedExposure):
    prefix = "a_name_as_long_as_the_missions_own"
    ending = r"\.asdf"
    field_pixels = 0.0  # the side over which the exposures are scattered
    plane = Projection(*PRESETS["production-H158"]["CTR"], 0.11)

    def pixel_to_sky(self, x, y):
        u, v, roll = (self.obsid * step % 1 - 0.5 for step in GOLDEN)
        side, cos, sin = self.field_pixels, math.cos(7 * roll), math.sin(7 * roll)
        return sky_angles(self.plane.to_sky(u * side + x * cos - y * sin, v * side + x * sin + y * cos))

    def read(self, window, with_variance=False):
        raise NotImplementedError


def count_file_calls():
    calls, stat = [0], os.stat

    def counted_stat(*arguments, **options):
        calls[0] += 1
        return stat(*arguments, **options)

    def hook(event, details):
        calls[0] += event in FILE_EVENTS and not str(details[0]).startswith("/proc")

    sys.addaudithook(hook)
    os.stat = counted_stat
    return calls


def claim_all(config, layout):
    """Return the number of blocks that were finished."""
    ledger, rng, finished = Ledger(config), np.random.default_rng(0), 0
    teams = [iter(Claimer(ledger, layout.shares, team, "job")) for team in range(len(layout.teams))]
    clocks, paces = [(0.0, team) for team in range(len(teams))], rng.uniform(0.5, 1.5, len(teams))
    while clocks:
        now, team = heapq.heappop(clocks)
        if claim := next(teams[team], None):
            with claim:
                claim.finish(lambda path: path.write_bytes(b"block"), b"diagnostics")
            finished += 1
            heapq.heappush(clocks, (now + paces[team], team))
    return finished


def measure(side, exposures, ranks):
    FORMATS["scattered"] = Scattered
    Scattered.field_pixels = side * BLOCK_ARCSEC / 0.11
    with tempfile.TemporaryDirectory(dir="/dev/shm" if os.path.isdir("/dev/shm") else None) as folder:
        for obsid in range(exposures):
            Path(folder, f"a_name_as_long_as_the_missions_own_H158_{obsid}_1.asdf").touch()
        changes = {"INDATA": [folder, "scattered"], "OBSFILE": "", "OUT": f"{folder}/out/coadd", "EXTRAINPUT": []}
        config = load_config(PRESETS["production-H158"], BLOCK=side, **changes)
        Outputs(config).prepare()
        calls, memory, start = count_file_calls(), peak_memory_bytes(), time.perf_counter()
        plan = survey(recipe_of(config), find_footprints(config, Team(), Stopper()), range(side**2), Team())
        layout = deal_blocks(plan, range(len(plan)), [f"node{rank // NODE_RANKS}" for rank in range(ranks)])
        planned, planning_calls = time.perf_counter(), calls[0]
        assert claim_all(config, layout) == side**2
        return {
            "blocks": side**2,
            "exposures": exposures,
            "teams": len(layout.teams),
            "planning, s": planned - start,
            "its file calls": planning_calls,
            "claiming, s": time.perf_counter() - planned,
            "its file calls ": calls[0] - planning_calls,
            "MB on the leader": (peak_memory_bytes() - memory) / 1e6,
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--size", type=int, help=argparse.SUPPRESS)
    parser.add_argument("--write-docs", action="store_true")
    options = parser.parse_args()
    if options.size is not None:  # each size has a process of its own, for its peak memory
        return print(json.dumps(measure(*SIZES[options.size])))
    small, large = (json.loads(subprocess.check_output([sys.executable, __file__, "--size", size])) for size in "01")
    rows = [[f"{value:,.1f}".removesuffix(".0") for value in row.values()] for row in (small, large)]
    made = table(list(small), [*rows, [f"{large[name] / small[name]:.1f}×" for name in small]])
    print(made)
    if options.write_docs:
        replace_tables(Path(__file__).resolve().parents[1] / "docs/performance.md", {"planning": made})


if __name__ == "__main__":
    main()
