"""Finding the sources in a piece of a mosaic. Whether a peak is one depends only on the pixels near it."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from mpimcom.arrays import Integers, Reals
from mpimcom.catalogues.bands import Band
from mpimcom.geometry.window import Window
from mpimcom.sources.peaks import local_peaks

_ISLAND_FWHMS = 8  # the radius within which a peak must stand clear
_LOWEST_CONTOUR = 0.5  # of the threshold: the level down to which it must, if it is faint. Noise joins up below that
_LEAST_CONTRAST = 0.1  # of its height, by which it must stand clear too, as the light round a bright source is uneven
_IN_COADD = 0.5  # of a faint peak's significance, that the coadd must show too. It has no diffraction spikes
_OVER_WINGS = 5  # times the error of a bright source's wings, that a source on them must exceed
_RING_FWHMS = 2.5  # the radius at which the light under a peak is measured
_RING_POINTS = 24


def combined(images: Sequence[Reals]) -> Reals:
    """Return the significance in several bands together. A band's is 0 where it has no data."""
    counts = np.maximum(np.count_nonzero(images, axis=0), 1)
    return np.sum(images, axis=0) / np.sqrt(counts, dtype=np.float32)


def _significance_in_coadd(band: Band) -> Reals:
    """It is 0 where the light may be an error of a bright source's wings."""
    return band.point_significance * ((band.wing_errors == 0) | (band.data > _OVER_WINGS * band.wing_errors))


def _stands_clear(image: Reals, row: int, column: int, level: float, reach: int) -> bool:
    """Whether the pixels above a level that touch a peak are a small island, with no higher one."""
    square = np.pad(image[(Window.around(row, column, reach) & Window(0, len(image), 0, image.shape[1])).slices], 1)
    labels = ndimage.label(square > level, np.ones((3, 3)))[0]
    is_island = labels == labels[min(row, reach) + 1, min(column, reach) + 1]
    rows, columns = np.nonzero(is_island)
    farthest = max(np.abs(rows - 1 - min(row, reach)).max(), np.abs(columns - 1 - min(column, reach)).max())
    return bool(farthest < reach and square[is_island].max() <= image[row, column])


def find_sources(bands: Sequence[Band], owned: Window, threshold: float) -> tuple[Integers, Integers]:
    """Return the rows and columns of the peaks in a part of the bands' window that are sources.

    Noise on a galaxy's halo or on a star's wings makes peaks too, but they do not stand clear of that light.
    """
    image = combined([band.significance for band in bands])
    fwhm = max(band.fwhm for band in bands)
    is_wanted = np.zeros(image.shape, bool)
    is_wanted[owned.slices] = True
    in_coadd = combined(list(map(_significance_in_coadd, bands)))
    is_wanted &= (image > threshold) & (in_coadd > np.minimum(_IN_COADD * image, threshold))
    rows, columns = local_peaks(image, is_wanted, max(round(fwhm / 2), 1))
    ring = _RING_FWHMS * fwhm * np.exp(2j * np.pi * np.arange(_RING_POINTS) / _RING_POINTS)
    around = ndimage.map_coordinates(image, [rows[:, None] + ring.imag, columns[:, None] + ring.real], order=0)
    is_high = image[rows, columns] - np.median(around, axis=1) > threshold
    rows, columns = rows[is_high], columns[is_high]
    levels = np.maximum((1 - _LEAST_CONTRAST) * image[rows, columns] - threshold, _LOWEST_CONTOUR * threshold)
    reach = round(_ISLAND_FWHMS * fwhm)
    is_source = np.array([_stands_clear(image, *each, reach) for each in zip(rows, columns, levels)], bool)
    return rows[is_source], columns[is_source]
