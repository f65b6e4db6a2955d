"""mpimcom check"""

import shutil
import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mpimcom.cli import common
from mpimcom.errors import ConfigError, InputError, MpimcomError
from mpimcom.parallel.launcher import memory_bytes

if TYPE_CHECKING:
    from mpimcom.config.model import Config
    from mpimcom.exposures.footprints import Footprints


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


def _footprints(config: "Config", keep_index: bool, is_forecast: bool) -> tuple["Footprints", str | None]:
    """Also return, if the places are only those of OBSFILE, what keeps a run from starting."""
    from mpimcom.parallel.stopping import Stopper
    from mpimcom.planning.forecast import forecast_footprints
    from mpimcom.planning.survey import find_footprints, mosaic_radius_deg

    world, problem = common.world(), ""
    if is_forecast and not config.pointing_table:
        raise ConfigError("--forecast needs a table of pointings in OBSFILE")
    if not is_forecast:
        try:
            return find_footprints(config, world, Stopper(), keep_index), None
        except InputError as error:
            if not (config.pointing_table and "(INDATA" in str(error)):
                raise
            problem = str(error)
    try:
        return world.by_leader(lambda: forecast_footprints(config, mosaic_radius_deg(config))), problem
    except InputError as error:
        raise InputError(problem or str(error)) from None


def check(
    paths: common.ConfigPaths,
    blocks: common.Blocks = None,
    assignments: common.Assignments = None,
    threads: Annotated[int, typer.Option(min=1, max=256, help="Threads for each rank, for the memory's estimate.")] = 1,
    forecast: Annotated[bool, typer.Option("--forecast", help="Estimate from OBSFILE alone, with no files.")] = False,
    files: Annotated[bool, typer.Option("--files", help="List every file of the folder, however many.")] = False,
) -> None:
    """Check the inputs and the set-up, and estimate the cost.

    It opens every input, and reports the MPI and HDF5 libraries. Start it with your launcher to test the launcher and
    the scratch store as well.
    """
    options = blocks, assignments, threads, forecast, files
    common.for_each(common.config_paths(paths), lambda path: _check(path, *options))


def _check(
    config_path: Path, blocks: str | None, assignments: list[str] | None, threads: int, forecast: bool, lists_all: bool
) -> int:
    import h5py

    from mpimcom.parallel.scratch import scratch_place
    from mpimcom.parallel.store import has_mpio
    from mpimcom.planning import preflight
    from mpimcom.planning.accounts import accounts_of, format_accounts
    from mpimcom.planning.blocks import choose_blocks
    from mpimcom.planning.plans import refuse_oversized
    from mpimcom.planning.recipes import recipe_of
    from mpimcom.planning.survey import survey
    from mpimcom.run.life import Ledger
    from mpimcom.run.settling import settle
    from mpimcom.run.staleness import stale_blocks, stale_problem

    world, config, size = common.world(), common.read_config(config_path, assignments), common.format_bytes
    output_folder, scratch = Path(config.out).parent, scratch_place(config.scratch)[0]
    problems = world.by_leader(lambda: [preflight.unwritable(output_folder, "OUT")])
    found, no_files = _footprints(config, not problems[0], forecast)
    config = world.by_leader(partial(settle, config, found)) if no_files is None else config
    plans = survey(recipe_of(config), found, choose_blocks(config, blocks), world, threads)
    if not plans:
        common.say("no block is chosen")
        return 0
    footprints = plans.needed_footprints.tolist()
    problems += plans.footprints.unplaced.values()
    if no_files is None:
        common.say(world.by_leader(lambda: format_accounts(accounts_of(config, found), lists_all)) + "\n")
        problems += world.map(lambda place: preflight.exposure_problem(config, plans.footprints[place]), footprints)
        ledger = world.by_leader(partial(Ledger, config))
        if stale := stale_blocks(ledger, plans.estimates.numbers.tolist(), world, found):
            problems.append(stale_problem(config, stale))
    else:
        common.say(f"a forecast from {config.pointing_table}, with nominal detectors and no masks")
        problems.append(no_files)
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
        "exposures": f"{len(footprints)} in {config.band}, {min(depths):.1f} to {max(depths):.1f} deep on average",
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
    common.say(f"{len(problems)} problem(s)" if problems else "no file was looked at" if forecast else "ready to run")
    world.barrier()
    return common.FAILED if problems else 0
