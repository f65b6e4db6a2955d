"""The bright peaks of an image, which is in units of its noise and has no sky. Lengths are pixels."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from mpimcom.arrays import Float32, Float64, Integers, Mask
from mpimcom.geometry.window import Window

_LEAST_PEAK = 8.0  # σ, for a source that may show the PSF
_MOST_PEAKS = 600
_MOST_SOURCES = 120
_WIDTH_REACH = 12
_STAMP_FWHMS = 4  # a stamp's radius
_STAMP_RADII = 9, 32
_BLENDED_FWHMS = 2.0  # within which a neighbour spoils a source, if it has
_BLENDED_SHARE = 0.15  # this share of its peak
_RING_SHARE = 0.3  # of a star's peak: over (distance / FWHM)³, it is the most that its rings and spikes reach


def bright_peaks(excess: Float32, border: int, most: int, least: float) -> tuple[Integers, Integers]:
    """Return the rows and columns of the highest local maxima that are wider than a cosmic ray, highest first."""
    rows, columns = np.divmod(np.flatnonzero(excess > least), excess.shape[1])
    is_inner = Window(0, len(excess), 0, excess.shape[1]).grown(-border).holds(rows, columns)
    rows, columns = rows[is_inner], columns[is_inner]
    around = np.array([excess[rows + dy, columns + dx] for dy in (-1, 0, 1) for dx in (-1, 0, 1)])
    is_wide = np.minimum(around[1] + around[7], around[3] + around[5]) > 0.15 * around[4]
    peaks = np.flatnonzero((around.argmax(0) == 4) & is_wide)
    peaks = peaks[np.argsort(-around[4, peaks], kind="stable")[:most]]
    return rows[peaks], columns[peaks]


class LoneSources(NamedTuple):
    """Sources with a whole core and no close neighbour, the brightest first."""

    rows: Integers
    columns: Integers
    offsets: Float64  # (source, 2): the x and y of its centre, from that pixel
    widths: Float64  # rough FWHMs
    squares: Float32  # (source, y, x); NaN where a pixel is bad


def stamp_radius(fwhm: float) -> int:
    return int(np.clip(round(_STAMP_FWHMS * fwhm), *_STAMP_RADII))


def _squares(excess: Float32, good: Mask, rows: Integers, columns: Integers, radius: int) -> Float32:
    steps = np.arange(-radius, radius + 1)
    y, x = rows[:, None, None] + steps[:, None], columns[:, None, None] + steps
    within = np.clip(y, 0, excess.shape[0] - 1), np.clip(x, 0, excess.shape[1] - 1)
    return np.where(good[within] & (y == within[0]) & (x == within[1]), excess[within], np.float32(np.nan))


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


def lone_sources(excess: Float32, image: Float32, good: Mask) -> LoneSources:
    """`excess` is the image less a running median, which a star's wings raise. So the squares are of the image."""
    rows, columns = bright_peaks(excess, 3, _MOST_PEAKS, _LEAST_PEAK)
    if not rows.size:
        return LoneSources(rows, columns, np.zeros((0, 2)), np.zeros(0), np.zeros((0, 1, 1), np.float32))
    squares = _squares(excess, good, rows, columns, _WIDTH_REACH)
    widths, offsets = _cores(squares)
    usual_width = float(np.quantile(widths[:40], 0.5))

    heights = excess[rows, columns]
    fwhms = np.hypot(rows[:, None] - rows, columns[:, None] - columns) / np.minimum(widths, usual_width)[:, None]
    is_own_top = (fwhms < 0.5) & np.tri(len(rows), dtype=bool).T  # noise gives a wide source several
    shares = np.where(is_own_top, 0, heights / heights[:, None])
    is_blended = ((fwhms < _BLENDED_FWHMS) & (shares > _BLENDED_SHARE)).any(1)
    is_in_wings = (_RING_SHARE * shares > np.maximum(fwhms, 1) ** 3).any(1)
    core = Window.around(_WIDTH_REACH, _WIDTH_REACH, 1).slices
    is_whole = np.isfinite(squares[(slice(None), *core)]).all((1, 2)) & (np.abs(offsets).max(1) < 1.5)
    chosen = np.flatnonzero(is_whole & ~is_blended & ~is_in_wings)[:_MOST_SOURCES]
    radius = stamp_radius(float(np.quantile(widths[:40], 0.75)))
    rows, columns = rows[chosen], columns[chosen]
    return LoneSources(
        rows,
        columns,
        offsets[chosen],
        widths[chosen],
        _squares(image, good, rows, columns, radius) - (image[rows, columns] - excess[rows, columns])[:, None, None],
    )
