"""An exposure's empty sky, averaged in cells and along rows. Values are in units of its noise."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from mpimcom.arrays import Float32, Integers, Mask
from mpimcom.model.mosaic.cells import FINE, Cells
from mpimcom.simd import compiled

_SOURCE = 3.3  # σ, in the sum of 3 × 3 pixels
_GROWTH = 2  # pixels


@dataclass(frozen=True)
class Binned:
    means: Float32  # of each coarse cell
    counts: Float32
    alternation: Float32  # (2, channel): how far even columns lie above the mean, and the pixels that show it


@dataclass(frozen=True)
class FineBinned:
    means: Float32  # of each fine cell; NaN where it is not mostly empty sky
    rows: Float32  # (half, channel, row): the sum of a row's offsets from its fine cells, in each half of a channel
    row_counts: Float32


@compiled("void(f4[:, ::1], b1[:, ::1], f4[:, ::1], f4[::1], f4[:, ::1])")
def _subtract_level(image: Float32, good: Mask, levels: Float32, rows: Float32, out: Float32) -> None:
    """`levels` has a full row of pixels for each row of cells, and `rows` the pixels' places among those."""
    for y in range(len(image)):
        below = int(rows[y])
        above, share = min(below + 1, len(levels) - 1), rows[y] - below
        for x in range(image.shape[1]):
            value = image[y, x] - levels[below, x] - np.float32(share) * (levels[above, x] - levels[below, x])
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


@compiled("void(f4[:, ::1], b1[:, ::1], i8[::1], f4[:, ::1], f4[:, ::1])")
def _sum_segments(image: Float32, used: Mask, edges: Integers, sums: Float32, counts: Float32) -> None:
    for y in range(len(image)):
        for k in range(sums.shape[1]):
            total, count = np.float32(0), 0
            for x in range(edges[k], edges[k + 1]):
                total += image[y, x] if used[y, x] else np.float32(0)
                count += used[y, x]
            sums[y, k], counts[y, k] = total, count


def _segments(image: Float32, used: Mask, cells: Cells) -> tuple[Float32, Float32]:
    """The sum and the count of each row of pixels in each column of cells."""
    sums, counts = np.empty((2, len(image), cells.shape[1]), np.float32)
    _sum_segments(image, used, cells.column_edges, sums, counts)
    return sums, counts


def _sum_bands(values: Float32, edges: Integers) -> Float32:
    """Over the rows between edges. numpy's `reduceat` goes down each column in turn, which is slow."""
    sums = np.zeros((len(edges) - 1, values.shape[1]), np.float32)
    for step in range(int(np.diff(edges).max())):
        bands = np.flatnonzero(edges[:-1] + step < edges[1:])
        sums[bands] += values[edges[bands] + step]
    return sums


def excess_over_sky(image: Float32, good: Mask, cells: Cells) -> Float32:
    """The image less a running median, which follows even a galaxy that is arcminutes wide. Bad pixels are 0."""
    steps = (np.arange(8) + 0.5) / 8  # a sample of 8 × 8 pixels stands for each cell
    rows, columns = (
        (e[:-1, None] + np.diff(e)[:, None] * steps).astype(int).ravel() for e in (cells.row_edges, cells.column_edges)
    )
    sample = np.where(good[rows][:, columns], image[rows][:, columns], np.inf)
    ranked = np.sort(sample.reshape(cells.shape[0], 8, -1, 8).swapaxes(1, 2).reshape(*cells.shape, -1))
    medians = np.take_along_axis(ranked, (np.isfinite(ranked).sum(2) // 2)[..., None], -1)[..., 0]
    level = ndimage.median_filter(np.where(np.isfinite(medians), medians, 0), 3, mode="nearest")
    levels = np.array([np.interp(np.arange(image.shape[1]), cells.centres[1], row) for row in level], np.float32)
    excess = np.empty_like(image)
    _subtract_level(image, good, levels, cells.places[0], excess)
    return excess


def empty_sky(good: Mask, excess: Float32) -> Mask:
    columns = np.flatnonzero(good.any(0))
    some = columns[:: 1 + columns.size // 300] if columns.size else [0]
    ranked = np.sort(np.where(good[:, some], excess[:, some], np.inf))
    medians = ranked[np.arange(len(ranked)), good[:, some].sum(1) // 2]  # of each row's good pixels
    empty, rows = good.copy(), np.where(np.isfinite(medians), medians, 0)
    _mask_sources(excess, rows.astype(np.float32), np.empty(excess.shape[1], np.float32), empty)
    return empty


def _alternation(excess: Float32, empty: Mask, cells: Cells) -> Float32:
    some = slice(None, None, 1 + len(excess) // 1000)
    sums, counts = np.einsum("yx,yx->x", excess[some], empty[some]), empty[some].sum(0)
    (even, odd), (evens, odds) = (
        [np.add.reduceat(each * (np.arange(sums.size) % 2 == parity), cells.channels[:-1]) for parity in (0, 1)]
        for each in (sums, counts)
    )
    amplitudes = (even / np.maximum(evens, 1) - odd / np.maximum(odds, 1)) / 2
    return np.array([amplitudes, 2 * np.minimum(evens, odds)], np.float32)


def bin_coarsely(image: Float32, empty: Mask, excess: Float32, cells: Cells) -> Binned:
    sums, counts = (_sum_bands(part, cells.row_edges) for part in _segments(image, empty, cells))
    return Binned(np.asarray(sums / np.maximum(counts, 1), np.float32), counts, _alternation(excess, empty, cells))


def by_halves(values: Float32, cells: Cells) -> Float32:
    """Sum (row, column of cells) over the left and the right half of each channel, to (half, channel, row)."""
    middles = (cells.first_cells + np.append(cells.first_cells[1:], cells.shape[1])) // 2
    sums = np.add.reduceat(values, np.stack([cells.first_cells, middles], 1).ravel(), axis=1)
    return sums.reshape(len(values), -1, 2).T


def bin_finely(image: Float32, empty: Mask, cells: Cells) -> FineBinned:
    fine = replace(cells, side=FINE)
    sums, counts = _segments(image, empty, fine)
    cell_sums, cell_counts = (_sum_bands(part, fine.row_edges) for part in (sums, counts))
    means = cell_sums / np.maximum(cell_counts, 1)
    offsets = sums - counts * means[fine.cell_of_pixels()[0]]
    means[cell_counts < 0.7 * fine.areas] = np.nan
    return FineBinned(
        np.asarray(means, np.float32), by_halves(np.asarray(offsets, np.float32), fine), by_halves(counts, fine)
    )
