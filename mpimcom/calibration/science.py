"""An exposure's science pixels, with the calibration's corrections made."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mpimcom.arrays import Float32, Mask
from mpimcom.cleaning.backgrounds import surface
from mpimcom.config.model import Config
from mpimcom.errors import reading
from mpimcom.exposures.exposure import Adjustment, Exposure
from mpimcom.exposures.fits_images import DETECTOR, locate
from mpimcom.exposures.variance import corrected_variance
from mpimcom.geometry.window import Window
from mpimcom.index.footprints import Footprint
from mpimcom.instruments.roman.masks import cosmic_ray_mask, permanent_mask
from mpimcom.products.calibration import Correction
from mpimcom.psf.model import PsfModel

_FILLED_ERROR = 0.05  # of a value that stands in for a saturated pixel
_NOISY_PIXEL = 25.0  # times the background's variance, beyond what its own photons could explain


def corrected_exposure(config: Config, footprint: Footprint, correction: Correction) -> Exposure:
    exposure, scale = footprint.exposure(config), footprint.time_scale / correction.flux_scale
    variance_scale = correction.variance_scale * scale**2
    exposure.adjustment = Adjustment(correction.turn, correction.blur, scale, correction.noise, variance_scale)
    return exposure


def science_pixels(exposure: Exposure, window: Window, correction: Correction) -> Float32:
    with np.errstate(all="ignore"), reading(exposure.path):
        science = np.asarray(exposure.science(window)) * exposure.adjustment.scale
        if correction.background is not None:
            science = science - surface(correction.background, window.columns, window.rows)
        if correction.rows is not None:
            science = science - correction.rows[window.slices[0], None]
        return science.astype(np.float32)


def unmasked_pixels(exposure: Exposure, window: Window) -> Mask:
    config, own = exposure.config, exposure.good_pixels(window)
    good = np.ones(window.shape, bool) if own is None else np.array(own, bool)
    if config.permanent_mask:
        good &= permanent_mask(locate(Path(config.permanent_mask)), exposure.sca, window)
    if config.cosmic_ray_rate > 0:
        good &= cosmic_ray_mask(exposure.obsid, exposure.sca, window, config.cosmic_ray_rate)
    return good


@dataclass(frozen=True)
class Science:
    values: Float32
    good: Mask
    variance: Float32 | None = None  # over the background's; None if the noise is unknown
    lost: Mask | None = None  # to saturation

    def within(self, window: Window, outer: Window) -> "Science":
        parts = (None if image is None else image[window.within(outer)] for image in vars(self).values())
        return Science(*parts)  # type: ignore[arg-type]


def _with_variance(exposure: Exposure, window: Window, science: Science) -> Science:
    """A pixel whose stated error is far above the others' can't have the exposure's weight, and is left out."""
    noise = np.float32(exposure.adjustment.noise)
    with np.errstate(all="ignore"):
        variance = corrected_variance(exposure, window, science.values) / noise**2
        is_noisy = ~(variance < _NOISY_PIXEL + np.maximum(science.values / noise, 0))
    is_dropped = is_noisy & np.isfinite(science.values) if "weights" in exposure.config.cleaning else False
    variance = np.maximum(np.nan_to_num(variance, nan=1, posinf=1), 0.25)
    return replace(science, good=science.good & ~np.asarray(is_dropped), variance=variance)


def _with_cores(science: Science, saturated: Mask, psf: PsfModel | None, window: Window, noise: float) -> Science:
    """A lost core gets the fitted star's values. As a hole it would leave the star's wings unexplained in the coadd."""
    from mpimcom.cleaning.saturation import saturated_cores

    if psf is None or science.variance is None:
        return replace(science, good=science.good & ~saturated, lost=saturated)
    good = science.good & np.isfinite(science.values)
    cores = saturated_cores(science.values, science.variance * noise**2, good, saturated, psf, window)
    is_filled = np.isfinite(cores.predicted)
    return Science(
        values=np.where(is_filled, cores.predicted, science.values),
        good=is_filled | (science.good & (cores.trusted | ~saturated)),
        variance=np.where(is_filled, 1 + (_FILLED_ERROR / noise * cores.predicted) ** 2, science.variance),
        lost=saturated & ~cores.trusted,
    )


def read_science(exposure: Exposure, window: Window, correction: Correction, psf: PsfModel | None) -> Science:
    config = exposure.config
    if not config.needs_calibration and "Q" not in config.maps:
        return Science(science_pixels(exposure, window, correction), unmasked_pixels(exposure, window))
    from mpimcom.cleaning import saturation

    wider = window.grown(saturation.REACH) & DETECTOR  # so that every block judges a saturated star alike
    science = Science(science_pixels(exposure, wider, correction), unmasked_pixels(exposure, wider))
    if correction.noise:
        science = _with_variance(exposure, wider, science)
    if (saturated := exposure.saturated(wider)) is not None and saturated.any():
        if "outliers" in config.cleaning:
            science = _with_cores(science, saturated, psf, wider, correction.noise)
        else:
            science = replace(science, lost=saturated & ~(science.good & np.isfinite(science.values)))
    return science.within(window, wider)
