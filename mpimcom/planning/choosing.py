"""Choosing, from the exposures and their PSFs, the keys that a config leaves to the run."""

import math
from contextlib import suppress

import numpy as np

from mpimcom.config.inputs import DEFAULT_NATIVE_ARCSEC
from mpimcom.config.model import Config
from mpimcom.errors import InputError
from mpimcom.exposures.coverage import Coverage
from mpimcom.exposures.footprints import Footprints
from mpimcom.geometry.sphere import dot, unit_vectors
from mpimcom.logs import get_logger
from mpimcom.psf.model import NEGLIGIBLE_LIGHT
from mpimcom.recipe.areas import input_region
from mpimcom.recipe.recipe import Recipe

log = get_logger(__name__)

_SAMPLED = 3  # exposures, nearest the mosaic's centre, whose PSFs are looked at
_LIGHT_BEYOND_MARGIN = 3e-4
_WIDEST_PSF = 256  # native pixels
_TILE_PER_MARGIN = 4.3
_DEEP = 12  # exposures, beyond which the instrument's usual tile takes too much memory
_MOST_TILE_PIXELS = 3.5e6  # of all its exposures, which take about 0.7 GiB

# For the default native pixel:
_TAPER_ARCSEC = 1.0
_WIDEST_MARGIN_ARCSEC = 20.0
_NARROWEST_TILE_ARCSEC = 10.0  # its margins already take two thirds of the time


def _psf_reaches(config: Config, recipe: Recipe, footprints: Footprints) -> tuple[float, float]:
    """Return the radii, in native pixels, that hold the whole PSF and all of it that matters beyond a tile."""
    nearness = np.nan_to_num(dot(footprints.corners.mean(1), unit_vectors(*config.centre)), nan=-2)
    whole = 0.0
    bright = 0.0
    for index in np.argsort(-nearness, kind="stable")[:_SAMPLED].tolist():
        with suppress(InputError), footprints[index].opened() as exposure:
            psf = recipe.psf.load(exposure)
            whole = max(whole, psf.reach(NEGLIGIBLE_LIGHT))
            bright = max(bright, psf.reach(_LIGHT_BEYOND_MARGIN))
    return whole, bright


def _margin_arcsec(recipe: Recipe, reach: float) -> float:
    """It is rounded up to a half of an arcsec, at the default native pixel."""
    scale = recipe.grid.length_scale
    needed = scale * math.ceil(2 * (reach * DEFAULT_NATIVE_ARCSEC + _TAPER_ARCSEC)) / 2
    return min(max(recipe.sky.margin_arcsec, needed), scale * _WIDEST_MARGIN_ARCSEC)


def _tile_arcsec(recipe: Recipe, footprints: Footprints, for_margin: float) -> float:
    """Return the tile that is quickest and fits the memory. `for_margin` is the side that the margin calls for."""
    grid = recipe.grid
    deep_tile = recipe.sky.tile_arcsec  # the greatest under a deep stack
    is_widened = for_margin > deep_tile
    central = grid.blocks_per_side // 2
    middle = recipe.geometry(central * grid.blocks_per_side + central)
    _, depths = Coverage(footprints, middle.first.projection).survey(input_region(recipe, middle))
    if (depth := depths.max()) <= _DEEP:
        return max(middle.scaled_arcsec(recipe.instrument.sky.tile_arcsec), for_margin if is_widened else 0)
    if is_widened:
        return for_margin
    fitting = grid.native_arcsec * math.sqrt(_MOST_TILE_PIXELS / depth) - 2 * recipe.sky.margin_arcsec
    return min(max(round(fitting, 1), middle.scaled_arcsec(_NARROWEST_TILE_ARCSEC)), deep_tile)


def with_unit(config: Config, footprints: Footprints) -> Config:
    """Return the config with the exposures' unit as its FLUXUNIT, where that is not what holds anyway."""
    if footprints.unit in ("", config.flux_unit):
        return config
    return config.model_copy(update={"stated_unit": footprints.unit})


def with_choices(config: Config, recipe: Recipe, footprints: Footprints) -> Config:
    """Return the config with its unit, NPIXPSF, SKYMARGIN, SKYTILE and SKYRTOL set. `recipe` is what it has now."""
    recipe.psf.require_distinct(footprints.exposures)
    is_tiled = recipe.kernel.is_tiled
    side = recipe.targets.sampling.side
    margin = recipe.sky.margin_arcsec
    tile = recipe.sky.tile_arcsec
    if recipe.models_sky and (config.psf_side is None or config.margin_arcsec is None):
        whole, bright = _psf_reaches(config, recipe, footprints)
        if config.psf_side is None and not config.psf_circular:
            side = min(max(side, 16 * math.ceil(whole / 8)), _WIDEST_PSF)
        if config.margin_arcsec is None:
            margin = _margin_arcsec(recipe, min(bright, side / 2) if is_tiled else bright)
            scale = recipe.grid.length_scale
            tile = config.tile_arcsec or float(max(tile, scale * round(_TILE_PER_MARGIN * margin / scale)))
        if (side, margin) != (recipe.targets.sampling.side, recipe.sky.margin_arcsec):
            log.info("for the PSFs' wings: NPIXPSF %d, SKYMARGIN %g", side, margin)
    if is_tiled and config.tile_arcsec is None:
        tile = _tile_arcsec(recipe, footprints, for_margin=tile)
    chosen = {"psf_side": side, "margin_arcsec": margin, "tile_arcsec": tile, "sky_tolerance": recipe.sky.tolerance}
    return with_unit(config.model_copy(update=chosen), footprints)
