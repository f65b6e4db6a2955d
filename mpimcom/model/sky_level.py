"""The level of an exposure's empty sky. Values are in units of its noise.

A median lies above that level wherever sources fill much of the image, and is zero under one photon a pixel. But once
the image is smoothed, its commonest value is the sky's: sources only add a tail on one side. The pixels near that
value are kept, and smoothed further, so that ever fainter light stands out and is dropped.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mpimcom.arrays import Float32, Float64, Integers, Mask
from mpimcom.geometry.ramp import ramp
from mpimcom.model.filters import mean_over, median_of_nine
from mpimcom.model.halos import without_halos
from mpimcom.model.robust import SIGMA_PER_MEDIAN_DEVIATION
from mpimcom.psf.model import PsfModel
from mpimcom.recipe.thresholds import USUAL

_BOXES = 3, 3, 7, 7, 7, 11, 11, 11  # pixels: the sides of the boxes that smooth the image, in turn
_KEPT = 2.5  # σ of the smoothed sky, on both sides of its level
_PATCHES, _PATCH = 6, 128  # along each axis of a large image, which stand for it
_WIDEST_WINGS = 32  # pixels
_PEAKED = 3.0  # a star's peak over the median round it. What is above that is a cosmic ray's, and has no wings
_SAMPLE = 30_000
_LEAST_KEPT = 200  # pixels
_ERROR_SHARE = 0.3  # of the scatter at the widest smoothing, which stripes and gradients raise


class SkyLevel(NamedTuple):
    level: float = 0.0  # in the middle of the data
    error: float = np.inf


def _patches(has_data: ArrayLike) -> Integers:
    """Return some runs of the rows, or of the columns, that have data."""
    lines = np.flatnonzero(has_data)
    if len(lines) <= _PATCHES * _PATCH:
        return lines
    return lines[(np.linspace(0, len(lines) - _PATCH, _PATCHES).astype(int)[:, None] + np.arange(_PATCH)).ravel()]


def _mode(values: Float64, least_sigma: float) -> tuple[float, float]:
    """Return the commonest value, and the scatter below it, where no source lies."""
    values = np.sort(values)
    mode = float(values[len(values) // 2])
    for _ in range(15):
        median_below = values[np.searchsorted(values, mode) // 2]
        sigma = max(SIGMA_PER_MEDIAN_DEVIATION * float(mode - median_below), least_sigma)
        offsets = (values - mode) / max(sigma / 2, least_sigma)
        mode = float(np.average(values, weights=np.exp(-0.5 * offsets**2) + 1e-30))
    return mode, sigma


def _without_wings(values: Float32, good: Mask, psf: PsfModel) -> Float32:
    """Bring the light of the PSF's wings back to the sources. In a rich field it lies evenly over the sky."""
    fine, fwhm = psf.oversampling, psf.sizes(*psf.bounds.middle[::-1])[0] or 1.0
    wings = psf.planes[0] * ramp(psf.radii / fwhm - 1) * fine**2 / psf.planes[0].sum()
    middle, reach = np.array(wings.shape) // 2, min(min(wings.shape) // (2 * fine) - 1, _WIDEST_WINGS)
    wings = wings[np.ix_(*(middle[:, None] + fine * np.arange(-reach, reach + 1)))].astype(np.float32)
    core, median = 1 - float(wings.sum()), np.median(values[good])
    excess = np.where(good, values - median, np.float32(0))
    of_sources = np.minimum(excess, _PEAKED * np.abs(median_of_nine(excess)) + USUAL.significant)
    in_wings = of_sources - without_halos(of_sources, good, wings, core)
    return np.asarray((excess - in_wings) / core + median, np.float32)


def sky_level(image: Float32, good: Mask, has_few_photons: bool = False, psf: PsfModel | None = None) -> SkyLevel:
    """The sky may slope. With few photons, a small box's commonest value is not its mean, so none is used."""
    if not good.any():
        return SkyLevel()
    rows, columns = _patches(good.any(1)), _patches(good.any(0))
    y, x = np.meshgrid((rows - rows.mean()) / len(image), (columns - columns.mean()) / len(image), indexing="ij")
    terms = np.array([np.ones_like(x), x, y])
    values = image[np.ix_(rows, columns)]
    is_kept = good[np.ix_(rows, columns)]
    if psf and is_kept.any():
        values = _without_wings(values, is_kept, psf)
    plane = np.zeros(3)
    for box in _BOXES[2:] if has_few_photons else _BOXES:
        if np.count_nonzero(is_kept) < _LEAST_KEPT:
            return SkyLevel()
        smoothed = mean_over(values - np.tensordot(plane, terms, 1), is_kept, box)
        sample = np.flatnonzero(is_kept)[:: 1 + np.count_nonzero(is_kept) // _SAMPLE]
        mode, sigma = _mode(smoothed.ravel()[sample].astype(np.float64), least_sigma=0.5 / box)

        is_sky = np.abs(smoothed - mode) < _KEPT * sigma
        sample = sample[is_sky.ravel()[sample]]
        sampled = terms.reshape(3, -1)[:, sample]
        slopes = np.linalg.lstsq(sampled.T, smoothed.ravel()[sample])[0][1:]
        plane += [mode - slopes @ sampled[1:].mean(1), *slopes]
        is_kept = is_kept & is_sky
    return SkyLevel(float(plane[0]), _ERROR_SHARE * sigma)
