"""Filters and ranks of float32 images. scipy's and numpy's work a line at a time, and take ten times as long."""

import numpy as np

from mpimcom.arrays import Float32, Integers, Reals, Stored
from mpimcom.simd import compiled

_RUN = 256  # places that are ranked together


@compiled("void(f4[:, ::1], f4[::1], f4[::1], f4[:, ::1])")
def _convolve(image: Float32, taps: Float32, line: Float32, out: Float32) -> None:
    (height, width), reach = image.shape, taps.size // 2
    middle = line[reach : reach + width]
    for y in range(height):
        for x in range(width):
            middle[x] = out[y, x] = 0
        for row in range(max(y - reach, 0), min(y + reach + 1, height)):
            tap = taps[row - y + reach]
            for x in range(width):
                middle[x] += tap * image[row, x]
        for k in range(taps.size):
            tap, shifted = taps[k], line[k:]
            for x in range(width):
                out[y, x] += tap * shifted[x]


def _smoothed(image: Stored, taps: Reals) -> Float32:
    out, line = np.empty(image.shape, np.float32), np.zeros(image.shape[1] + taps.size, np.float32)
    _convolve(np.ascontiguousarray(image, np.float32), (taps / taps.sum()).astype(np.float32), line, out)
    return out


def box_mean(image: Stored, side: int) -> Float32:
    """Over a square of odd side, with zeros beyond the image."""
    return _smoothed(image, np.ones(side))


def gaussian_mean(image: Stored, sigma: float, reach: int) -> Float32:
    return _smoothed(image, np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2))


@compiled("void(f4[:, ::1], i8, f4[::1], f4[:, ::1])")
def _greatest(image: Float32, reach: int, line: Float32, out: Float32) -> None:
    height, width = image.shape
    middle = line[reach : reach + width]
    for y in range(height):
        for x in range(width):
            middle[x] = out[y, x] = -np.inf
        for row in range(max(y - reach, 0), min(y + reach + 1, height)):
            for x in range(width):
                middle[x] = image[row, x] if image[row, x] > middle[x] else middle[x]
        for k in range(2 * reach + 1):
            shifted = line[k:]
            for x in range(width):
                out[y, x] = shifted[x] if shifted[x] > out[y, x] else out[y, x]


def box_greatest(image: Stored, side: int) -> Float32:
    """Over as much of a square of odd side as lies in the image."""
    out, line = np.empty(image.shape, np.float32), np.full(image.shape[1] + side, -np.inf, np.float32)
    _greatest(np.ascontiguousarray(image, np.float32), side // 2, line, out)
    return out


@compiled("void(f4[::1], f4[::1])")
def _order(low: Float32, high: Float32) -> None:
    for k in range(low.size):
        a, b = low[k], high[k]
        low[k], high[k] = a if a < b else b, b if a < b else a


@compiled("void(f4[:, ::1])")
def _sort_rows(layers: Float32) -> None:
    """Batcher's network, which makes the same comparisons at every place."""
    count = len(layers)
    for start in range(0, layers.shape[1], _RUN):
        merged = 1
        while merged < count:
            step = merged
            while step:
                for first in range(step % merged, count - step, 2 * step):
                    for low in range(first, min(first + step, count - step)):
                        if low // (2 * merged) == (low + step) // (2 * merged):
                            _order(layers[low, start : start + _RUN], layers[low + step, start : start + _RUN])
                step //= 2
            merged *= 2


def sort_layers(layers: Float32) -> Float32:
    """Along the first axis, in place. No value may be NaN."""
    _sort_rows(layers.reshape(len(layers), -1))
    return layers


@compiled("void(f4[::1], i4[::1], f4, f4[::1])")
def _take(values: Float32, places: Integers, absent: float, out: Float32) -> None:
    for k in range(places.size):
        out[k] = absent if places[k] < 0 else values[np.uint32(places[k])]


def taken(values: Stored, places: Integers, absent: float = 0.0, out: Float32 | None = None) -> Float32:
    """The flattened values at some int32 places, of which a negative one gives `absent`."""
    out = np.empty(places.shape, np.float32) if out is None else out
    _take(np.ascontiguousarray(values, np.float32).ravel(), places.ravel(), absent, out.ravel())
    return out
