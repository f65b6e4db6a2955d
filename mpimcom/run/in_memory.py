"""A whole mosaic on one rank, with its PSFs, its calibration and its blocks all in memory."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from threadpoolctl import threadpool_limits

from mpimcom.config.model import Config
from mpimcom.errors import ConfigError
from mpimcom.exposures.exposure import Exposure
from mpimcom.exposures.footprints import Footprints
from mpimcom.exposures.psf_files import PsfImage
from mpimcom.exposures.psf_sources import PsfSource
from mpimcom.geometry.block import wanted_blocks
from mpimcom.logs import get_logger
from mpimcom.model.mosaic.saved_steps import StepsInMemory
from mpimcom.model.mosaic.solver import Solver
from mpimcom.model.mosaic.stellar_psf import MeasuredPsfs, measured_psfs
from mpimcom.parallel.launcher import memory_bytes
from mpimcom.parallel.stopping import Stopper
from mpimcom.parallel.store import Store
from mpimcom.parallel.team import Team
from mpimcom.parallel.workers import Workers
from mpimcom.planning.choosing import with_choices
from mpimcom.planning.loading import calibrating_config
from mpimcom.planning.plans import default_threads, refuse_oversized
from mpimcom.planning.recipes import measures_psf, recipe_of
from mpimcom.planning.survey import find_footprints, mosaic_exposures, survey
from mpimcom.products.block import Block
from mpimcom.products.calibration import Calibration
from mpimcom.recipe.recipe import Recipe
from mpimcom.run.block_run import BlockRun, Crew
from mpimcom.run.calibrator import require_covered, stored_calibration, warn_of_left_out
from mpimcom.run.job import Listener, RunOptions
from mpimcom.run.keepers import HeldInMemory
from mpimcom.run.stellar_psfs import star_search

log = get_logger(__name__)


@dataclass(frozen=True)
class HeldInputs:
    """What a caller holds, in place of the files that a config would name."""

    exposures: Sequence[Exposure]
    psf: PsfSource | None = None
    target: PsfImage | None = None

    def recipe(self, config: Config) -> Recipe:
        recipe = recipe_of(config)
        psf = self.psf or recipe.psf
        drawing_psf = recipe.layers.psf if config.drawing_psf_source else psf
        return replace(
            recipe,
            psf=psf,
            layers=replace(recipe.layers, psf=drawing_psf, cache_stem=""),  # a cache knows its inputs by their files
            targets=replace(recipe.targets, image=self.target or recipe.targets.image),
        )


def _calibration(config: Config, recipe: Recipe, footprints: Footprints) -> Calibration:
    if config.shared_calibration:
        if not (shared := stored_calibration(calibrating_config(config))):
            raise ConfigError(f"CALIBRATION: {config.shared_calibration} has none yet; run `mpimcom calibrate` on it")
        return shared
    indices = mosaic_exposures(recipe, footprints)
    solver = Solver(recipe, footprints, indices, [""] * len(indices), StepsInMemory(), Team(), Stopper())
    solved = solver.solve(solver.summaries(), None)
    calibration = solver.calibration(solved, None, Path("the calibration"))
    has_offsets = solved.table["rows_crc32"].nonzero()[0].tolist()
    return replace(calibration, unsaved_offsets={row: solved.offsets(row) for row in has_offsets})


def coadd_in_memory(config: Config, held: HeldInputs, threads: int | None, listener: Listener) -> list[Block]:
    """Return the blocks that a job would write. Only a deep stack of files uses the disk, for a scratch file."""
    team = Team()
    with threadpool_limits(1), ExitStack() as closer:
        footprints = find_footprints(config, team, Stopper(), keep_index=False, exposures=held.exposures)
        recipe = held.recipe(config)
        if measures_psf(config) and recipe.reads_psf:
            psfs = measured_psfs(star_search(config), footprints, mosaic_exposures(recipe, footprints), team)
            held = replace(held, psf=MeasuredPsfs("stars", "", recipe.psf.oversampling, psfs=psfs))
        config = with_choices(config, held.recipe(config), footprints)
        recipe = held.recipe(config)
        plan = survey(recipe, footprints, wanted_blocks(recipe.grid), team, threads or 1)
        threads = threads or default_threads(plan.largest, team)
        refuse_oversized(plan.largest, threads, 1, memory_bytes())
        calibration = _calibration(config, recipe, footprints) if recipe.needs_calibration else None
        if calibration:
            require_covered(config, calibration, plan)
            warn_of_left_out(calibration)

        reads_files = any(exposure.files() for exposure in held.exposures)
        crew = Crew(
            config,
            Store(team, "", 0),
            closer.enter_context(closing(Workers(threads))),
            Stopper(),
            RunOptions().checkpoint_seconds,
            calibration,
            scratch=config.scratch if reads_files else None,
        )
        listener.started(config, {block.number: block.seconds for block in plan})
        blocks = []
        for block in plan:
            keeper = HeldInMemory(f"block {block.geometry.name}")
            listener.finished(BlockRun(block, crew, keeper, partial(listener.advanced, block.number)).run())
            assert keeper.block
            blocks.append(Block(keeper.block))
    return blocks
