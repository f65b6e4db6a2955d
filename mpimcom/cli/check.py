"""mpimcom check"""

import shutil
import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from mpimcom.cli import common
from mpimcom.errors import MpimcomError
from mpimcom.parallel.launcher import memory_bytes

if TYPE_CHECKING:
    from mpimcom.config.model import Config
    from mpimcom.index.footprints import Footprints


def _mpi_library() -> str:
    try:
        import mpi4py

        mpi4py.rc.initialize = False  # a login node may not allow MPI to start
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return "none loads, so only one rank can run"
    return " ".join(MPI.Get_library_version().splitlines()[0].split())[:80]


def _nothing_reaches(config: "Config", footprints: "Footprints") -> str:
    import numpy as np

    from mpimcom.geometry.sphere import separation_deg, sky_angles, unit_vectors

    problem = "no exposure reaches the chosen blocks round CTR {:g}, {:g}".format(*config.centre)
    middles = footprints.corners.mean(1)
    if not (middles := middles[np.isfinite(middles[:, 0])]).size:
        return problem
    nearest = middles[separation_deg(middles, unit_vectors(*config.centre)).argmin()]
    return problem + "; the nearest is at {:.4f}, {:.4f}".format(*sky_angles(nearest))


def check(
    config_path: common.ConfigPath,
    blocks: common.Blocks = None,
    assignments: common.Assignments = None,
    threads: common.Threads = 1,
) -> None:
    """Check the inputs and the MPI and HDF5 set-up, and estimate what the run will need.

    Start it with your launcher to test that, and the scratch store, as well.
    """
    import h5py

    from mpimcom.parallel.scratch import scratch_place
    from mpimcom.parallel.stopping import Stopper
    from mpimcom.parallel.store import has_mpio
    from mpimcom.planning import preflight
    from mpimcom.planning.blocks import choose_blocks
    from mpimcom.planning.plans import refuse_oversized
    from mpimcom.planning.survey import find_footprints, survey
    from mpimcom.run.settling import settle

    world, config, size = common.world(), common.read_config(config_path, assignments), common.format_bytes
    output_folder, scratch = Path(config.out).parent, scratch_place(config.scratch)[0]
    problems = world.by_leader(lambda: [preflight.unwritable(output_folder, "OUT")])
    found = find_footprints(config, world, Stopper(), keep_index=not problems[0])
    config = world.by_leader(partial(settle, config, found))
    plans = survey(config, choose_blocks(config, blocks), world, threads=threads, footprints=found)
    if not plans:
        return common.say("no block is chosen")
    footprints = plans.needed_footprints.tolist()
    problems += plans.footprints.unplaced.values()
    problems += world.map(lambda place: preflight.exposure_problem(config, plans.footprints[place]), footprints)
    problems += world.allgather(preflight.unwritable(scratch, "TEMPFILE"))
    store = "untested on one rank"
    try:
        store = f"{preflight.try_store(config, world)} driver works" if world.size > 1 else store
        ranks_on_node = world.hosts.count(world.hosts[world.rank])
        world.together(lambda: refuse_oversized(plans.largest, threads, ranks_on_node, memory_bytes()))
    except MpimcomError as error:
        problems.append(str(error))
    needs = preflight.estimate(plans)
    free = shutil.disk_usage(preflight.existing_parent(output_folder)).free
    depths = plans.estimates.mean_depths
    report = {
        "blocks": f"{len(plans)}, of which {(plans.estimates.exposure_counts == 0).sum()} have no exposure",
        "exposures": f"{len(footprints)} in {config.filter_name}, {min(depths):.1f} to {max(depths):.1f} deep",
        "MPI": f"{_mpi_library()}; {world.size} rank(s)",
        "HDF5": f"{h5py.version.hdf5_version}, {'parallel' if has_mpio() else 'serial: a store file for each rank'}",
        "time": f"about {float(f'{needs.core_seconds / 3600:.2g}'):,.10g} core-hours with {config.kernel}",
        "memory": f"about {size(needs.memory_bytes)} a rank",
        "scratch": f"up to {size(min(needs.scratch_bytes, 2**30))} a rank in {scratch}; {store}",
        "output": f"{size(needs.output_bytes)} in {output_folder}, which has {size(free)} free",
    }
    if not footprints:
        problems.append(_nothing_reaches(config, found))
    if needs.output_bytes > free:
        problems.append(f"{output_folder}: has too little room for the blocks (OUT)")
    common.say("\n".join(f"{name:10}{text}" for name, text in report.items()))
    problems = [problem for problem in dict.fromkeys(problems) if problem]
    for problem in problems if common.speaks() else ():
        print(f"error: {problem}", file=sys.stderr)
    common.say(f"{len(problems)} problem(s)" if problems else "ready to run")
    world.barrier()
    raise typer.Exit(common.FAILED if problems else 0)
