"""An exposure's science pixels, with the calibration's corrections made."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mpimcom.arrays import Float32, Float64, Mask
from mpimcom.cleaning.backgrounds import surface
from mpimcom.cleaning.cells import Cells
from mpimcom.cleaning.halos import without_halos
from mpimcom.config.model import Config
from mpimcom.errors import reading
from mpimcom.exposures.exposure import Adjustment, Exposure
from mpimcom.exposures.fits_images import locate
from mpimcom.exposures.variance import corrected_variance
from mpimcom.geometry.window import Window
from mpimcom.index.footprints import Footprint
from mpimcom.instruments.formats import config_mask
from mpimcom.instruments.psf_sources import psf_files
from mpimcom.products.calibration import Correction
from mpimcom.psf.model import PsfModel

_FILLED_ERROR = 0.05  # of a value that stands in for a saturated pixel
_NOISY_PIXEL = 6.0  # times the background's variance, beyond what its own light could explain
_FLAT_ERROR = 0.2  # of a pixel's light: the most that a file's errors may add for the flat field


def measured_files(exposure: Exposure) -> list[Path]:
    """The files behind an exposure's science pixels, masks and PSF."""
    config, files = exposure.config, list(exposure.files())
    files += psf_files(config.psf_source, exposure) if config.reads_psf else []
    return files + ([locate(Path(config.permanent_mask))] if config.permanent_mask else [])


def corrected_exposure(config: Config, footprint: Footprint, correction: Correction) -> Exposure:
    exposure, scale = footprint.exposure(config), footprint.time_scale / correction.flux_scale
    variance_scale = correction.variance_scale * scale**2
    exposure.adjustment = Adjustment(
        correction.turn, correction.blur, scale, correction.noise, variance_scale, correction.stretch
    )
    return exposure


def _row_offsets(exposure: Exposure, window: Window, rows: Float32) -> Float32:
    if rows.ndim == 1:
        return rows[window.slices[0], None]
    channels = Cells(exposure.bounds, exposure.channel_edges()).channel_of(window.columns)
    return rows[window.slices[0]][:, channels] + rows[-1, channels] * (1 - 2 * (window.columns % 2)).astype(np.float32)


def science_pixels(exposure: Exposure, window: Window, correction: Correction) -> Float32:
    with np.errstate(all="ignore"), reading(exposure.path):
        science = np.asarray(exposure.science(window))
        if exposure.adjustment.scale != 1:
            science = science * exposure.adjustment.scale
        if correction.background is not None:
            science = science - surface(correction.background, exposure.bounds, window.columns, window.rows)
        if correction.rows is not None:
            science = science - _row_offsets(exposure, window, correction.rows)
        return science.astype(np.float32)


def unmasked_pixels(exposure: Exposure, window: Window) -> Mask:
    own = exposure.good_pixels(window)
    good = np.ones(window.shape, bool) if own is None else np.array(own, bool)
    if (unmasked := config_mask(exposure, window)) is not None:
        good &= unmasked
    if "weights" in exposure.config.cleaning and (blank := exposure.blank(window)) is not None:
        good &= ~blank
    return good


@dataclass(frozen=True)
class Science:
    values: Float32
    good: Mask
    variance: Float32 | None = None  # over the background's; None if the noise is unknown
    lost: Mask | None = None  # to saturation
    doubts: Float64 | None = None  # (3, source): the x, y and radius of what saturation may have spoilt

    def within(self, window: Window, outer: Window) -> "Science":
        part = window.within(outer)
        variance = None if self.variance is None else self.variance[part]
        lost = None if self.lost is None else self.lost[part]
        return Science(self.values[part], self.good[part], variance, lost, self.doubts)


def _with_variance(exposure: Exposure, window: Window, science: Science) -> Science:
    """A pixel whose stated error is far above the others' can't have the exposure's weight, and is left out."""
    noise, good = np.float32(exposure.adjustment.noise), science.good
    with np.errstate(all="ignore"):
        variance = corrected_variance(exposure, window, science.values) / noise**2
        if "weights" in exposure.config.cleaning and exposure.adjustment.variance_scale:
            light = np.maximum(science.values / noise, 0)
            is_noisy = ~(variance < _NOISY_PIXEL + 1.5 * light + (_FLAT_ERROR * light) ** 2)
            good = good & ~(is_noisy & np.isfinite(science.values)) & ~_noisy_rows(variance, light, good)[:, None]
    return replace(science, good=good, variance=np.maximum(np.nan_to_num(variance, nan=1, posinf=1), 0.25))


def _noisy_rows(variance: Float32, light: Float32, good: Mask) -> Mask:
    """Rows that are noisy all along, as the guide window's are. There a high pixel is no sign of a source."""
    is_dark = good & (light == 0)
    return np.count_nonzero(is_dark & (variance > _NOISY_PIXEL), axis=1) > 0.9 * np.maximum(is_dark.sum(1), 20)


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
        doubts=np.reshape(cores.doubts, (-1, 3)).T,
    )


def read_science(exposure: Exposure, window: Window, correction: Correction, psf: PsfModel | None) -> Science:
    from mpimcom.cleaning import saturation

    config, halo = exposure.config, psf.halo if psf else None
    is_judged = config.needs_calibration or "Q" in config.maps
    reach = max(saturation.REACH * is_judged, 0 if halo is None else len(halo) // 2)
    wider = (window.grown(reach) & exposure.surroundings) | window  # so that every block judges a star alike
    science = Science(science_pixels(exposure, wider, correction), unmasked_pixels(exposure, wider))
    if correction.noise:
        science = _with_variance(exposure, wider, science)
    if is_judged and (saturated := exposure.saturated(wider)) is not None and saturated.any():
        if "outliers" in config.cleaning:
            science = _with_cores(science, saturated, psf, wider, correction.noise)
        else:
            science = replace(science, lost=saturated & ~(science.good & np.isfinite(science.values)))
    if psf and halo is not None:
        science = replace(science, values=without_halos(science.values, science.good, halo, float(psf.planes[0].sum())))
    return science.within(window, wider)
