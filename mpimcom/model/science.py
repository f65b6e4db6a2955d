"""An exposure's science pixels, with the calibration's corrections made. Each step returns a new cutout."""

from dataclasses import replace

import numpy as np

from mpimcom.arrays import Float32, Float64, Mask
from mpimcom.errors import reading
from mpimcom.exposures.cutout import Cutout, PixelFlag
from mpimcom.exposures.exposure import Exposure
from mpimcom.exposures.fits_images import locate
from mpimcom.exposures.variance import corrected_variance
from mpimcom.files import Location
from mpimcom.geometry.window import Window
from mpimcom.model.halos import without_halos
from mpimcom.model.mosaic.backgrounds import surface
from mpimcom.model.mosaic.cells import Cells
from mpimcom.psf.model import PsfModel
from mpimcom.recipe.maps import Map
from mpimcom.recipe.recipe import Recipe

_FILLED_ERROR = 0.05  # of a value that stands in for a saturated pixel
_NOISY_PIXEL = 6.0  # times the background's variance, beyond what its own light could explain
_FLAT_ERROR = 0.2  # of a pixel's light: the most that a file's errors may add for the flat field
_LEAST_VARIANCE = 0.25  # of the background's


def measured_files(recipe: Recipe, exposure: Exposure) -> list[Location]:
    """Return the files behind an exposure's science pixels, masks and PSF."""
    files = list(exposure.files())
    if recipe.reads_psf:
        files += recipe.psf.files(exposure)
    if mask := exposure.options.permanent_mask:
        files.append(locate(mask))
    return files


def _row_offsets(exposure: Exposure, window: Window, rows: Float32) -> Float32:
    if rows.ndim == 1:
        return rows[window.slices[0], None]
    channels = Cells(exposure.bounds, exposure.channel_edges()).channel_of(window.columns)
    is_even = (1 - 2 * (window.columns % 2)).astype(np.float32)
    return rows[window.slices[0]][:, channels] + rows[-1, channels] * is_even


def _masked(cutout: Cutout, exposure: Exposure, rejects_blank: bool) -> Cutout:
    """Reject what PMASK and CMASK mask, and perhaps the blank pixels."""
    options, window = exposure.options, cutout.window
    if focal_plane := exposure.instrument.focal_plane:
        if options.permanent_mask:
            usable = focal_plane.permanent_mask(locate(options.permanent_mask), exposure.sca, window)
            cutout = cutout.flagged(rejected=~usable)
        if options.cosmic_ray_rate > 0:
            usable = focal_plane.cosmic_ray_mask(exposure.obsid, exposure.sca, window, options.cosmic_ray_rate)
            cutout = cutout.flagged(rejected=~usable)
    return cutout.flagged(rejected=cutout.has(PixelFlag.BLANK)) if rejects_blank else cutout


def corrected_cutout(exposure: Exposure, window: Window, rejects_blank: bool, with_variance: bool = False) -> Cutout:
    """Return float32 fluxes on the mosaic's scale, less the fitted background and stripes, with every mask applied.

    The variance is still as the file states it.
    """
    correction = exposure.correction
    with np.errstate(all="ignore"), reading(exposure.path):
        cutout = exposure.read(window, with_variance)
        image = cutout.image
        if correction.scale != 1:
            image = image * correction.scale
        if correction.background is not None:
            image = image - surface(correction.background, exposure.bounds, window.columns, window.rows)
        if correction.rows is not None:
            image = image - _row_offsets(exposure, window, correction.rows)
        cutout = replace(cutout, image=image.astype(np.float32))
    return _masked(cutout, exposure, rejects_blank)


def _noisy_rows(variance: Float32, light: Float32, usable: Mask) -> Mask:
    """Return the rows that are noisy all along, as a guide window's are. There a high pixel is no sign of a source."""
    is_dark = usable & (light == 0)
    return np.count_nonzero(is_dark & (variance > _NOISY_PIXEL), axis=1) > 0.9 * np.maximum(is_dark.sum(1), 20)


def _with_relative_variance(cutout: Cutout, exposure: Exposure, rejects_noisy: bool) -> Cutout:
    """Give the variance over the background's. A pixel that is far noisier can't have the exposure's weight."""
    noise = np.float32(exposure.correction.noise)
    with np.errstate(all="ignore"):
        variance = corrected_variance(exposure, cutout.image, cutout.variance) / noise**2
        if rejects_noisy and exposure.correction.variance_scale:
            light = np.maximum(cutout.image / noise, 0)
            is_noisy = ~(variance < _NOISY_PIXEL + 1.5 * light + (_FLAT_ERROR * light) ** 2)
            is_noisy &= np.isfinite(cutout.image)
            cutout = cutout.flagged(rejected=is_noisy | _noisy_rows(variance, light, cutout.usable)[:, None])
    return replace(cutout, variance=np.maximum(np.nan_to_num(variance, nan=1, posinf=1), _LEAST_VARIANCE))


def _with_cores(cutout: Cutout, noise: float) -> tuple[Cutout, Float64]:
    """Fill each lost core with the fitted star. As a hole it would leave the star's wings unexplained in the coadd.

    Also return (3, source): the x, y and radius of what saturation may have spoilt.
    """
    from mpimcom.model.saturation import saturated_cores

    is_saturated = cutout.has(PixelFlag.SATURATED)
    if cutout.psf is None or cutout.variance is None:
        return cutout.flagged(rejected=is_saturated, lost=is_saturated), np.zeros((3, 0))
    is_sound = ~cutout.has(PixelFlag.REJECTED | PixelFlag.CLIPPED) & np.isfinite(cutout.image)
    cores = saturated_cores(cutout.image, cutout.variance * noise**2, is_sound, is_saturated, cutout.psf, cutout.window)
    is_filled = np.isfinite(cores.predicted)
    is_lost = is_saturated & ~cores.trusted
    filled = Cutout.of(
        cutout.window,
        np.where(is_filled, cores.predicted, cutout.image),
        np.where(is_filled, 1 + (_FILLED_ERROR / noise * cores.predicted) ** 2, cutout.variance),
        rejected=~is_filled & (~cutout.usable | is_lost),
        saturated=is_saturated,
    )
    return replace(filled, psf=cutout.psf).flagged(lost=is_lost), np.reshape(cores.doubts, (-1, 3)).T


def read_science(recipe: Recipe, exposure: Exposure, window: Window, psf: PsfModel | None) -> tuple[Cutout, Float64]:
    """Return a window as the kernel is to see it. Its variance is over the background's, or None if that is unknown.

    Also return (3, source): the x, y and radius of what saturation may have spoilt.
    """
    from mpimcom.model import saturation

    correction = exposure.correction
    halo = psf.halo if psf else None
    notes_saturation = recipe.needs_calibration or Map.FLAGS in recipe.maps
    reach = max(saturation.REACH if notes_saturation else 0, 0 if halo is None else len(halo) // 2)
    wider = (window.grown(reach) & exposure.surroundings) | window  # so that every block treats a star alike

    with_variance = bool(correction.noise and correction.variance_scale)
    cutout = replace(corrected_cutout(exposure, wider, recipe.weighs_exposures, with_variance), psf=psf)
    if correction.noise:
        cutout = _with_relative_variance(cutout, exposure, rejects_noisy=recipe.weighs_exposures)
    else:
        cutout = replace(cutout, variance=None)

    spoilt = np.zeros((3, 0))
    if notes_saturation and (is_saturated := cutout.has(PixelFlag.SATURATED)).any():
        if recipe.rejects_outliers:
            cutout, spoilt = _with_cores(cutout, correction.noise)
        else:
            cutout = cutout.flagged(lost=is_saturated & ~(cutout.usable & np.isfinite(cutout.image)))

    if psf and halo is not None:
        core_light = float(psf.planes[0].sum())
        cutout = replace(cutout, image=without_halos(cutout.image, cutout.usable, halo, core_light))
    return cutout.within(window), spoilt
