"""Planning a mosaic, with the work shared out over the ranks."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from mpimcom.arrays import Integers
from mpimcom.config.model import MAX_EXPOSURES_PER_BLOCK, Config
from mpimcom.errors import ConfigError, InputError
from mpimcom.exposures.coverage import Coverage, touching
from mpimcom.exposures.exposure import Exposure
from mpimcom.exposures.footprints import Footprints
from mpimcom.exposures.inventory import warn_of_losses
from mpimcom.geometry.block import BlockGeometry
from mpimcom.logs import get_logger
from mpimcom.parallel.imports import imports_side_by_side, sharing_imports
from mpimcom.parallel.stopping import Stopper
from mpimcom.parallel.team import Team
from mpimcom.planning import costs
from mpimcom.planning.index import Circle, Index, candidates
from mpimcom.planning.plans import Estimates, MosaicPlan
from mpimcom.planning.recipes import read_options
from mpimcom.products.paths import Outputs
from mpimcom.recipe.areas import input_region, mosaic_region
from mpimcom.recipe.recipe import Recipe

log = get_logger(__name__)

_SAMPLES = 16  # along a block's side; fewer would misjudge the cost of a block that a chip gap crosses
_MOST_NAMED = 20
_WIDEST_MARGINS_ARCSEC = 120.0


def mosaic_exposures(recipe: Recipe, footprints: Footprints) -> Integers:
    """Return the indices of the exposures that any block may use."""
    return touching(footprints, recipe.geometry(0).projection, mosaic_region(recipe))


def _require_usable(geometry: BlockGeometry, footprints: Footprints, members: Integers) -> None:
    if len(members) > MAX_EXPOSURES_PER_BLOCK:
        raise ConfigError(
            f"{len(members)} exposures reach block {geometry.name}; the limit is {MAX_EXPOSURES_PER_BLOCK} (INDATA)"
        )
    obsids, scas = footprints.obsids[members], footprints.scas[members]
    for twin in np.flatnonzero((obsids[1:] == obsids[:-1]) & (scas[1:] == scas[:-1])):
        first, second = (footprints.exposures[member].path for member in members[twin : twin + 2])
        raise ConfigError(f"{first} and {second} have the same obsid and detector; number them in OBSFILE")


def estimate_blocks(recipe: Recipe, footprints: Footprints, numbers: Sequence[int], threads: int = 1) -> Estimates:
    coverage = Coverage(footprints, recipe.geometry(0).projection) if len(numbers) else None
    seconds, means, memory = np.zeros((3, len(numbers)))
    greatest, counts = np.zeros((2, len(numbers)), np.int32)
    members = [np.zeros(0, np.int32)]
    for row, number in enumerate(numbers):
        assert coverage
        geometry = recipe.geometry(number)
        found, depths = coverage.survey(input_region(recipe, geometry), _SAMPLES)
        _require_usable(geometry, footprints, found)
        depth = costs.Depth(float(depths.mean()), int(depths.max()))
        seconds[row], means[row], greatest[row] = 0.1 + costs.block_seconds(recipe, geometry, depths), *depth
        memory[row], counts[row] = (
            sum(costs.memory_parts(recipe, geometry, depth, len(found), threads).values()),
            len(found),
        )
        members.append(found.astype(np.int32))
    return Estimates(np.array(numbers, np.int32), seconds, means, greatest, memory, counts, np.concatenate(members))


def mosaic_radius_deg(config: Config) -> float:
    """Return a radius round the centre that holds every pixel that the mosaic could use."""
    first = config.geometry(0)
    widest_margin = config.sky.tile_arcsec + first.scaled_arcsec(_WIDEST_MARGINS_ARCSEC)
    side = first.grid.side * first.pixel_arcsec + 2 * ((config.pad + 2) * first.stamp_arcsec + widest_margin)
    return float(side / np.sqrt(2) / 3600)


def _warn_of_unplaced(footprints: Footprints) -> None:
    unplaced = list(footprints.unplaced.values())
    if len(footprints) and len(unplaced) + len(footprints.left_out) == len(footprints):
        raise InputError([*unplaced, *footprints.left_out.values()][0])
    warn_of_losses(footprints.other_files)
    for why in unplaced[:_MOST_NAMED]:
        log.warning("%s; its position on the sky is unknown, so it is left out", why)
    for why in list(footprints.left_out.values())[:_MOST_NAMED]:
        log.warning("%s, so it is left out", why)
    if len(footprints.left_out) > _MOST_NAMED:
        log.warning("%d more such exposures are left out", len(footprints.left_out) - _MOST_NAMED)
    if scaled := footprints.stated_scales.keys() - footprints.borrowers:
        log.info("%d exposure(s) have other exposure times, and their counts are scaled", len(scaled))
    if len(unplaced) > _MOST_NAMED:
        log.warning(
            "%d more exposures are left out for the same reason; `mpimcom check` lists them",
            len(unplaced) - _MOST_NAMED,
        )


def find_footprints(
    config: Config,
    world: Team,
    stopper: Stopper,
    keep_index: bool = True,
    quietly: bool = False,
    exposures: Sequence[Exposure] | None = None,
) -> Footprints:
    """Collective. Only the leader lists the folder and reads the pointing table.

    `exposures` stand in for those of INDATA. For them, an index that is not kept is not read either.
    """

    is_shared = not imports_side_by_side(world)

    def open_index() -> Index:
        found = candidates(config, read_options(config), Circle(config.centre, mosaic_radius_deg(config)), exposures)
        path = Outputs(config).exposure_index if keep_index or exposures is None else None
        index = Index(found, config.dates, path, keep_index)
        if is_shared and len(index):  # to import what the format needs, for everyone
            index.look([0], even_if_known=True)
        return index

    index = sharing_imports(world, partial(stopper.interruptible, open_index))

    look_at_share = partial(index.look, range(world.rank, len(index), world.size))
    findings = world.gather(world.together(partial(stopper.interruptible, look_at_share)))

    def complete() -> Footprints:
        footprints = index.complete(findings)
        if "align" not in config.cleaning:
            footprints.leave_out_borrowers("and without CLEAN's align nothing can scale it")
        if not quietly:
            _warn_of_unplaced(footprints)
        return footprints

    return world.by_leader(complete)


def survey(
    recipe: Recipe,
    footprints: Footprints,
    numbers: Sequence[int],
    world: Team,
    threads: int = 1,
    stopper: Stopper | None = None,
) -> MosaicPlan:
    """Collective. Each rank estimates one stretch of the blocks."""
    stopper = stopper or Stopper()
    start, stop = (len(numbers) * rank // world.size for rank in (world.rank, world.rank + 1))
    estimate = partial(estimate_blocks, recipe, footprints, numbers[start:stop], threads)
    parts = world.gather(world.together(partial(stopper.interruptible, estimate)))
    return MosaicPlan(recipe, footprints, world.by_leader(lambda: Estimates.join(parts)))
