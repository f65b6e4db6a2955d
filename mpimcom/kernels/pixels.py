"""The input pixels of a block, sorted by the stamp that they fall in."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpimcom.arrays import Float32, Float64, Integers, Mask, Reals, Rows
from mpimcom.geometry.window import Cell, Window
from mpimcom.simd import compiled


@dataclass(frozen=True)
class PixelList:
    """`xy` is (2, n) in output pixels, `values` is (layer, n), and `exposure` is rising."""

    xy: Float64
    values: Float32
    exposure: Integers
    gains: Float64  # of all the block's exposures

    def __len__(self) -> int:
        return len(self.exposure)


# Its place on the detector, its variance over the background's, and whether it stands in for a saturated value.
DETAIL = np.dtype([("row", "i2"), ("column", "i2"), ("variance", "f4"), ("is_filled", "?")], align=True)


@compiled("void(f8[:, ::1], i8, i8, i8, i4[::1], i8[:, ::1], i8[::1])", allocates=True)
def _by_stamp(xy: Float64, side: int, x0: int, y0: int, stamps: Integers, counts: Integers, order: Integers) -> None:
    """A counting sort, which keeps the order within a stamp."""
    rows, columns = counts.shape
    for n in range(stamps.size):
        row = min(max(int(np.floor((xy[1, n] + 0.5) / side)) - y0, 0), rows - 1)
        column = min(max(int(np.floor((xy[0, n] + 0.5) / side)) - x0, 0), columns - 1)
        stamps[n] = row * columns + column
        counts[row, column] += 1
    starts = counts.cumsum() - counts.ravel()
    for n in range(stamps.size):
        order[starts[stamps[n]]] = n
        starts[stamps[n]] += 1


@dataclass(frozen=True)
class ExposurePixels:
    """An exposure is weighted by multiplying its values and its PSF by `gain`, which makes its noise the others'."""

    xy: Float64
    values: Float32
    counts: Integers  # pixels in each stamp of the area
    gain: float = 1.0
    details: Rows | None = None  # a DETAIL for each pixel, if outliers or errors are wanted

    @classmethod
    def sort(
        cls, xy: Float64, values: Float32, area: Window, stamp_side: int, gain: float = 1.0, details: Rows | None = None
    ) -> "ExposurePixels":
        """All the pixels must lie in `area`, a window of stamps."""
        order, counts = np.empty(xy.shape[1], np.int64), np.zeros(area.shape, np.int64)
        _by_stamp(np.ascontiguousarray(xy), stamp_side, area.x0, area.y0, np.empty(order.size, np.int32), counts, order)
        details = None if details is None else details.take(order)
        return cls(xy.take(order, axis=1), values.take(order, axis=1), counts, gain, details)

    def only(self, kept: Mask, area: Window, inner: Window) -> "ExposurePixels":
        """Return those of the kept pixels that lie in some stamps inside the area."""
        is_inner = np.zeros(area.shape, bool)
        is_inner[inner.within(area)] = True
        stamps = np.repeat(np.arange(is_inner.size), self.counts.ravel())
        chosen = np.flatnonzero(kept & is_inner.ravel()[stamps])
        counts = np.bincount(stamps[chosen], minlength=is_inner.size).reshape(area.shape)[inner.within(area)]
        details = None if self.details is None else self.details.take(chosen)
        return ExposurePixels(self.xy.take(chosen, 1), self.values.take(chosen, 1), counts, self.gain, details)


class BlockPixels:
    def __init__(self, exposures: Sequence[ExposurePixels], area: Window, layers: int) -> None:
        self.exposures, self.area, self.layers = exposures, area, layers
        self.counts = np.array([exposure.counts for exposure in exposures], np.int64).reshape(-1, *area.shape)
        self.gains = np.array([exposure.gain for exposure in exposures], np.float64)
        flat = self.counts.reshape(-1, area.shape[0] * area.shape[1])
        self._stops = flat.cumsum(axis=1).reshape(self.counts.shape)

    def counts_in(self, stamps: Window) -> Integers:
        """Return shape (exposure, row, column) for stamps inside the area."""
        return self.counts[stamps.within(self.area)]

    def present(self, stamps: Window) -> Integers:
        """Return the exposures that have pixels in some stamps."""
        return np.flatnonzero(self.counts_in(stamps & self.area).any(axis=(1, 2)))

    def places(self, stamps: Window, exposure: int) -> Integers:
        """Return where an exposure's pixels in some stamps are in its arrays."""
        stamps = stamps & self.area
        stops, counts = self._stops[stamps.within(self.area)][exposure], self.counts_in(stamps)[exposure]
        return np.concatenate([np.arange(start, stop) for start, stop in zip(stops[:, 0] - counts[:, 0], stops[:, -1])])

    def take(self, stamps: Window, exposures: Sequence[int] | Integers | None = None) -> PixelList:
        """Return the pixels of some stamps, ordered by exposure and then by stamp."""
        stamps = stamps & self.area
        stops, counts = self._stops[stamps.within(self.area)], self.counts_in(stamps)
        xy, values, owners = [np.empty((2, 0))], [np.empty((self.layers, 0), np.float32)], [np.empty(0, np.int64)]
        for e in self.present(stamps) if exposures is None else exposures:
            for start, stop in zip(stops[e, :, 0] - counts[e, :, 0], stops[e, :, -1]):
                xy.append(self.exposures[e].xy[:, start:stop])
                values.append(self.exposures[e].values[:, start:stop])
            owners.append(np.full(counts[e].sum(), e))
        return PixelList(np.hstack(xy), np.hstack(values), np.concatenate(owners), self.gains)


def one_stamp(cell: Cell) -> Window:
    return Window.around(*cell, 0)


def effective_coverage(weights: Reals) -> Reals:
    """(Σ|w|)² / Σw² over the first axis, which is the exposures'. It is zero where there is no weight."""
    return np.abs(weights).sum(0) ** 2 / np.maximum((weights**2).sum(0), np.finfo(weights.dtype).tiny)
