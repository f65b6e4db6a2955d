"""Finding the peaks of an image, and cutting squares round the bright ones. Lengths are pixels."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from mpimcom.arrays import Float32, Float64, Integers, Mask, Reals
from mpimcom.geometry.window import Window

_LEAST_PEAK = 8.0  # σ, for a source that may show the PSF
_MOST_PEAKS = 600
_MOST_SOURCES = 400
_MOST_LONE = 120
_LEAST_BESIDE = 0.15  # of a peak, in the two pixels beside it along each axis
_BORDER = 3
_NEIGHBOURS = 8
_LEAST_SKIRT = 0.02  # of a star's peak
_WIDTH_REACH = 12
_WIDTH_SAMPLE = 40  # of the highest peaks, which set the scale
_STAMP_FWHMS = 4  # a stamp's radius
_STAMP_RADII = 9, 32
_BLENDED_FWHMS = 2.0  # within which a neighbour can spoil a source
_BLENDED_SHARE = 0.15  # of the source's peak, above which it does
_RING_SHARE = 0.3  # of a star's peak: over (distance / FWHM)³, it is the most that its rings and spikes reach


def _around(image: Reals | Mask, rows: Integers, columns: Integers, reach: int, outside: float) -> Reals:
    """Return (position, y, x): the square round each of some pixels."""
    steps = np.arange(-reach, reach + 1, dtype=np.int32)
    y, x = rows[:, None, None] + steps[:, None], columns[:, None, None] + steps
    within = np.clip(y, 0, image.shape[0] - 1), np.clip(x, 0, image.shape[1] - 1)
    return np.where((y == within[0]) & (x == within[1]), image[within], np.float32(outside))


def local_peaks(image: Reals, is_wanted: Mask, reach: int) -> tuple[Integers, Integers]:
    """Return the rows and columns of the wanted pixels that are the highest within `reach`, the highest first."""
    rows, columns = np.divmod(np.flatnonzero(is_wanted), image.shape[1])
    around = _around(image, rows, columns, reach, -np.inf).reshape(len(rows), (2 * reach + 1) ** 2)
    peaks = np.flatnonzero(around.argmax(1) == around.shape[1] // 2)
    peaks = peaks[np.argsort(-image[rows[peaks], columns[peaks]], kind="stable")]
    return rows[peaks], columns[peaks]


def _bright_peaks(excess: Float32) -> tuple[Integers, Integers]:
    """Return the rows and columns of the highest peaks that are wider than a cosmic ray, and not on the edge."""
    rows, columns = local_peaks(excess, excess > _LEAST_PEAK, 1)
    around = _around(excess, rows, columns, 1, 0)
    beside = np.minimum(around[:, 0, 1] + around[:, 2, 1], around[:, 1, 0] + around[:, 1, 2])
    is_inner = Window(0, len(excess), 0, excess.shape[1]).grown(-_BORDER).holds(rows, columns)
    chosen = np.flatnonzero((beside > _LEAST_BESIDE * around[:, 1, 1]) & is_inner)[:_MOST_PEAKS]
    return rows[chosen], columns[chosen]


class BrightSources(NamedTuple):
    """The brightest comes first."""

    rows: Integers
    columns: Integers
    offsets: Float64  # (source, 2): the x and y of its centre, from that pixel
    fwhms: Float64  # rough ones
    squares: Float32  # (source, y, x); NaN where a pixel is bad
    is_lone: Mask  # it has a whole core and no close neighbour, and so may show the PSF
    neighbours: Float64  # (source, neighbour, 3): the x and y from that pixel, and the sum of its 3 × 3 pixels


def stamp_radius(fwhm: float) -> int:
    return int(np.clip(round(_STAMP_FWHMS * fwhm), *_STAMP_RADII))


def squares_at(image: Reals, good: Mask, rows: Integers, columns: Integers, radius: int) -> Float32:
    """Return (position, y, x), with NaN for the pixels that are bad or off the image."""
    values, is_good = (_around(each, rows, columns, radius, 0) for each in (image, good))
    return np.where(is_good, values, np.nan).astype(np.float32)


def _cores(squares: Float32) -> tuple[Float64, Float64]:
    """Return each source's FWHM and its (x, y), from the pixels round its peak that are above a third of it."""
    reach = squares.shape[1] // 2
    heights = np.nan_to_num(squares / squares[:, reach, reach, None, None])
    labels = ndimage.label(heights > 1 / 3, np.pad(np.ones((1, 3, 3)), [(1, 1), (0, 0), (0, 0)]))[0]
    is_own = labels == labels[:, reach, reach, None, None]
    light = is_own * (np.minimum(heights, 1) - 0.25)
    steps = np.arange(-reach, reach + 1)
    offsets = np.stack([light.sum(1) @ steps, light.sum(2) @ steps], 1) / light.sum((1, 2))[:, None]
    area_above_half = (is_own * np.clip(3 * heights - 1, 0, 1)).sum((1, 2))
    return 2 * np.sqrt(area_above_half / np.pi), offsets


def _skirts(squares: Float32, fwhm: float) -> Float64:
    """Return each source's median at about one FWHM from its peak, over that peak."""
    reach = squares.shape[1] // 2
    distances = np.hypot(*np.ogrid[-reach : reach + 1, -reach : reach + 1])
    is_skirt = np.abs(distances - np.clip(fwhm, 1.5, reach)) < 0.6
    return np.asarray(np.median(np.nan_to_num(squares[:, is_skirt]), axis=1) / squares[:, reach, reach], np.float64)


def bright_sources(excess: Float32, image: Float32, good: Mask) -> BrightSources:
    """The image is in units of its noise, and `excess` is the image less its sky.

    A star's wings raise the sky round it, so the squares are cut from the image itself.
    """
    rows, columns = _bright_peaks(excess)
    if not rows.size:
        squares = np.zeros((0, 1, 1), np.float32)
        return BrightSources(rows, columns, np.zeros((0, 2)), np.zeros(0), squares, rows > 0, np.zeros((0, 0, 3)))
    squares = squares_at(excess, good, rows, columns, _WIDTH_REACH)
    widths, offsets = _cores(squares)
    heights = excess[rows, columns]
    # A peak on a brighter one's ring seems very wide, and a bright star has many.
    is_highest = heights >= np.minimum(np.nanmax(squares, axis=(1, 2)), heights[0])
    usual_width, great_width = np.quantile(widths[is_highest][:_WIDTH_SAMPLE], [0.5, 0.75])

    separations = np.hypot(rows[:, None] - rows, columns[:, None] - columns)  # (source, neighbour)
    separations /= np.minimum(widths, usual_width)[:, None]  # in FWHMs
    is_lower = np.tri(len(rows), dtype=bool).T
    is_own_top = (separations < 0.5) & is_lower  # noise gives a wide source several
    relative_heights = np.where(is_own_top, 0, heights / heights[:, None])
    is_blended = ((separations < _BLENDED_FWHMS) & (relative_heights > _BLENDED_SHARE)).any(1)
    is_in_wings = (_RING_SHARE * relative_heights > np.maximum(separations, 1) ** 3).any(1)
    is_in_wings |= ((separations < 1) & ~is_lower).any(1)
    core = Window.around(_WIDTH_REACH, _WIDTH_REACH, 1).slices
    bad_in_core = np.isnan(squares[(slice(None), *core)]).sum((1, 2))
    is_source = ~is_in_wings & (np.abs(offsets).max(1) < 1.5) & (bad_in_core <= 1)
    is_lone = is_source & ~is_blended & (bad_in_core == 0)
    is_lone &= np.cumsum(is_lone) <= _MOST_LONE
    chosen = np.flatnonzero(is_lone | (is_source & (np.cumsum(is_source) <= _MOST_SOURCES)))

    # The neighbours whose wings reach it most. A ring has none, and a cosmic ray has not even a star's skirt.
    skirts = _skirts(squares, usual_width)
    has_wings = ~is_in_wings & (skirts > 0.5 * np.maximum(skirts, _LEAST_SKIRT)[:, None])
    wing_heights = (relative_heights * has_wings * (separations > _BLENDED_FWHMS))[chosen]
    nearest = np.argsort(-wing_heights / np.maximum(separations[chosen], 1) ** 3, kind="stable")[:, :_NEIGHBOURS]
    x, y = (along[nearest] - along[chosen, None] for along in (columns, rows))
    core_sums = np.nansum(squares[(slice(None), *core)], axis=(1, 2))
    neighbours = np.stack([x, y, core_sums[nearest] * (np.take_along_axis(wing_heights, nearest, 1) > 0)], 2)

    rows, columns = rows[chosen], columns[chosen]
    squares = squares_at(image, good, rows, columns, stamp_radius(great_width))
    squares -= (image[rows, columns] - excess[rows, columns])[:, None, None]
    return BrightSources(rows, columns, offsets[chosen], widths[chosen], squares, is_lone[chosen], neighbours)
