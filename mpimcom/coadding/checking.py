"""Measuring a finished block for the verdict: its stars, its flagged area, its ringing and its noise."""

from dataclasses import replace

import numpy as np

from mpimcom.arrays import Mask, Reals
from mpimcom.coadding.star_check import PsfOrigin, likely_cause, star_errors, target_sigma
from mpimcom.geometry.block import BlockGeometry
from mpimcom.geometry.window import Window
from mpimcom.logs import get_logger
from mpimcom.model.filters import box_greatest
from mpimcom.model.robust import robust_sigma
from mpimcom.products.assembly import Coadd, wholly_computed
from mpimcom.products.maps import HARMLESS, Flag
from mpimcom.products.measurements import BlockMeasurements
from mpimcom.psf.model import fwhm_by_area
from mpimcom.recipe.maps import Map
from mpimcom.recipe.recipe import Recipe
from mpimcom.recipe.thresholds import USUAL

log = get_logger(__name__)

_LEAST_SAMPLES = 500  # of the difference of the halves
_LEAST_SURVIVING = 0.3  # of the coadd's noise, in that difference
_CELL_FWHMS = 30  # the side of the cells in which the sky is found
_SIGMAS_TO_30TH = 0.524  # from the median of a Gaussian to its 30th percentile


def _has(coadd: Coadd, flags: int) -> Mask:
    return (np.asarray(coadd.maps[Map.FLAGS][0], np.int16) & int(flags)) != 0


def _with_stars(
    checks: BlockMeasurements, recipe: Recipe, geometry: BlockGeometry, coadd: Coadd, usable: Mask
) -> BlockMeasurements:
    """Add the measurements of the stars, and warn if they are not like the target."""
    target = recipe.targets.on_output_pixels(0)
    origin: PsfOrigin = "stars" if recipe.psf.is_from_stars else "model" if recipe.psf.is_built_in else "files"
    errors = star_errors(coadd.layers[0, 0], usable, target, origin)
    if errors.may_be_galaxies:
        why = f"its {errors.count} like sources, which are {errors.size:.1%} wider than the PSF, could be galaxies"
        return replace(checks, star_cause=why)
    if not errors.count:
        return checks
    if cause := likely_cause(errors, target_sigma(target) * geometry.native_per_pixel, origin):
        found = f"{errors.size:+.1%} in size and ({errors.g1:+.3f}, {errors.g2:+.3f}) in shape"
        log.warning(
            "block %s: its %d stars differ from the target PSF by %s; %s", geometry.name, errors.count, found, cause
        )
    return replace(
        checks,
        stars=errors.count,
        star_size=errors.size,
        star_g1=errors.g1,
        star_g2=errors.g2,
        star_residual=errors.residual,
        star_cause=cause or None,
        star_stack=errors.stack,
    )


def _troughs(image: Reals, errors: Reals, is_sound: Mask, psf: Reals) -> Mask:
    """Return the pixels that lie significantly below the sky round them. No light is negative, so those are rings.

    In a crowd, or on a galaxy, the median lies above the sky. There the image's own scatter stands in for its errors.
    """
    fwhm = fwhm_by_area(psf)
    whole, side = Window(0, len(image), 0, image.shape[1]), round(_CELL_FWHMS * fwhm)
    if psf.min() < 0:  # raise each pixel by the deepest trough that the target gives its brightest neighbour
        image = image - psf.min() / psf.max() * box_greatest(np.where(is_sound, image, 0), len(psf) | 1)
    is_trough = np.zeros_like(is_sound)
    for row, column in whole.coarsened(side).cells():
        cell = Window.square(side).shifted(row * side, column * side) & whole
        around = (cell.grown(side // 2) & whole).slices
        if (sample := image[around][::4, ::4][is_sound[around][::4, ::4]]).size:
            low, sky = np.quantile(sample, [0.3, 0.5])
            scatter = np.maximum(errors[cell.slices], (sky - low) / _SIGMAS_TO_30TH)
            is_trough[cell.slices] = image[cell.slices] < sky - USUAL.significant * scatter
    return is_trough & is_sound


def _noise_ratio(coadd: Coadd, is_sound: Mask) -> float | None:
    """Return the noise that two halves of the exposures show on the emptier half of the sky, over ERR."""
    assert coadd.probe is not None
    halves = coadd.findings.halves
    pixels = halves["y"], halves["x"]
    errors, noise, probe = coadd.maps[Map.ERROR][0][pixels], coadd.maps[Map.NOISE][0][pixels], coadd.probe[0][pixels]
    is_used = is_sound[pixels] & (errors > 0) & (noise > 0)
    if np.count_nonzero(is_used) < _LEAST_SAMPLES:
        return None
    input_noise = errors[is_used] / np.sqrt(noise[is_used])
    is_used[is_used] = input_noise <= np.median(input_noise)  # on a source, ERR may rest on a guess at the gain
    halves, root_noise = halves[is_used], np.sqrt(noise[is_used])
    surviving_share = robust_sigma(halves["probe"] / root_noise) / robust_sigma(probe[is_used] / root_noise)
    if surviving_share < _LEAST_SURVIVING:
        return None
    return robust_sigma(halves["science"] / errors[is_used]) / surviving_share


def check_block(recipe: Recipe, geometry: BlockGeometry, coadd: Coadd, left_out: int) -> BlockMeasurements:
    """`left_out` is the number of its exposures that the calibration could not use."""
    has_data = wholly_computed(geometry) & ~np.asarray(coadd.no_data)
    own = geometry.unpadded.scaled(geometry.stamp_side).slices
    checks = BlockMeasurements(area=int(has_data[own].sum()), left_out=left_out)
    has_flags = Map.FLAGS in coadd.maps
    if recipe.kernel.aims_at_target:
        # A wrong PSF sets most flags on the stars, which must not hide it.
        unsaturated = has_data & ~_has(coadd, Flag.SATURATED) if has_flags else has_data
        checks = _with_stars(checks, recipe, geometry, coadd, unsaturated)
    else:
        checks = replace(checks, star_cause=f"the {recipe.kernel} kernel does not aim at a target PSF")
    if not has_flags:
        return checks

    is_deep = has_data & ~_has(coadd, Flag.THIN)
    is_sound = is_deep & ~_has(coadd, ~HARMLESS)
    checks = replace(checks, thin=int((has_data & ~is_deep)[own].sum()), flagged=int((is_deep & ~is_sound)[own].sum()))
    if Map.ERROR not in coadd.maps or not np.any(coadd.maps[Map.ERROR][0] > 0):
        return checks
    if recipe.kernel.aims_at_target:
        is_trough = _troughs(coadd.layers[0, 0], coadd.maps[Map.ERROR][0], is_sound, recipe.targets.on_output_pixels(0))
        checks = replace(checks, ringing=int(is_trough[own].sum()))
    return replace(checks, noise_ratio=_noise_ratio(coadd, is_sound))
