"""An exposure's empty sky, averaged in cells and along rows. Values are in units of its noise."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mpimcom.arrays import Float32, Float64, Integers, Mask
from mpimcom.simd import compiled

CELL = 28  # pixels, which divides the detector's side
_SOURCE = 3.3  # σ, in the sum of 3 × 3 pixels
_GROWTH = 2  # pixels
_PEAK = 15.0  # σ


@dataclass(frozen=True)
class Binned:
    cells: Float32  # the mean of each
    counts: Float32
    rows: Float32  # (2, row): each row's mean offset from its cells, in the left and the right half of its empty sky
    row_counts: Float32


@compiled("void(f4[:, ::1], b1[:, ::1], f4[:, ::1], f4[::1], f4[:, ::1])")
def _subtract_level(image: Float32, good: Mask, level: Float32, line: Float32, out: Float32) -> None:
    """The level is given at the middle of each cell, and is interpolated."""
    last = len(level) - 1
    for y in range(len(image)):
        place = min(max((y + 0.5) / CELL - 0.5, 0.0), last - 1e-6)
        row, share = int(place), np.float32(place - int(place))
        for k in range(last + 1):
            line[k] = level[row, k] + share * (level[row + 1, k] - level[row, k])
        for x in range(image.shape[1]):
            place = min(max((x + 0.5) / CELL - 0.5, 0.0), last - 1e-6)
            k = int(place)
            value = image[y, x] - line[k] - np.float32(place - k) * (line[k + 1] - line[k])
            out[y, x] = value if good[y, x] else 0


@compiled("void(f4[:, ::1], f4[::1], f4[::1], b1[:, ::1])")
def _mask_sources(excess: Float32, rows: Float32, line: Float32, empty: Mask) -> None:
    """Both signs count, so that the noise that is left has no bias."""
    height, width = excess.shape
    for y in range(1, height - 1):
        for x in range(width):
            line[x] = excess[y - 1, x] + excess[y, x] + excess[y + 1, x] - (rows[y - 1] + rows[y] + rows[y + 1])
        for x in range(1, width - 1):
            if abs(line[x - 1] + line[x] + line[x + 1]) > 3 * _SOURCE:
                empty[max(y - _GROWTH, 0) : y + _GROWTH + 1, max(x - _GROWTH, 0) : x + _GROWTH + 1] = False


@compiled("void(f4[:, ::1], b1[:, ::1], f8[:, ::1], f8[:, ::1])")
def _sum_segments(image: Float32, used: Mask, sums: Float64, counts: Float64) -> None:
    for y in range(len(image)):
        for k in range(sums.shape[1]):
            total, count = 0.0, 0
            for x in range(k * CELL, (k + 1) * CELL):
                if used[y, x]:
                    total, count = total + image[y, x], count + 1
            sums[y, k], counts[y, k] = total, count


def excess_over_sky(image: Float32, good: Mask) -> Float32:
    """The image less a running median, which follows even a galaxy that is arcminutes wide. Bad pixels are 0."""
    count = len(image) // CELL
    sample, usable = (part[::2, ::4].reshape(count, CELL // 2, count, -1).swapaxes(1, 2) for part in (image, good))
    ranked = np.sort(np.where(usable, sample, np.inf).reshape(count, count, -1))
    medians = np.take_along_axis(ranked, (usable.sum((2, 3)) // 2)[..., None], -1)[..., 0]
    level = ndimage.median_filter(np.where(np.isfinite(medians), medians, 0).astype(np.float32), 3, mode="nearest")
    excess = np.empty_like(image)
    _subtract_level(image, good, level, np.empty(count, np.float32), excess)
    return excess


def bin_empty_sky(image: Float32, good: Mask, excess: Float32) -> Binned:
    side, count = len(image), len(image) // CELL
    empty = good.copy()
    _mask_sources(excess, np.median(excess[:, ::8], axis=1).astype(np.float32), np.empty(side, np.float32), empty)
    sums, counts = np.empty((2, side, count))
    _sum_segments(image, empty, sums, counts)
    cell_sums, cell_counts = (part.reshape(count, CELL, count).sum(1) for part in (sums, counts))
    cells = cell_sums / np.maximum(cell_counts, 1)
    offsets = sums - counts * np.repeat(cells, CELL, axis=0)
    before = np.cumsum(cell_counts, 1) - cell_counts / 2  # a file may have data on one side of the detector only
    is_left = np.repeat(before < cell_counts.sum(1, keepdims=True) / 2, CELL, axis=0)
    row_sums, row_counts = (np.sum(part * [is_left, ~is_left], 2) for part in (offsets, counts))
    rows = row_sums / np.maximum(row_counts, 1)
    return Binned(*(part.astype(np.float32) for part in (cells, cell_counts, rows, row_counts)))


def bright_peaks(excess: Float32, border: int, most: int) -> tuple[Integers, Integers]:
    """Return the rows and columns of the highest local maxima that are wider than a cosmic ray, highest first."""
    inner = excess[border:-border, border:-border]
    rows, columns = (places + border for places in np.nonzero(inner > _PEAK))
    around = np.array([excess[rows + dy, columns + dx] for dy in (-1, 0, 1) for dx in (-1, 0, 1)])
    is_wide = np.minimum(around[1] + around[7], around[3] + around[5]) > 0.15 * around[4]
    peaks = np.flatnonzero((around.argmax(0) == 4) & is_wide)
    peaks = peaks[np.argsort(-around[4, peaks], kind="stable")[:most]]
    return rows[peaks], columns[peaks]
