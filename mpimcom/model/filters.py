"""Filters and ranks of float32 images. scipy's and numpy's work a line at a time, and take ten times as long."""

import numpy as np

from mpimcom.arrays import Float32, Integers, Mask, Reals, Stored
from mpimcom.simd import compiled

_RUN = 256  # places that are ranked together


@compiled("void(f4[::1], i8, f4[::1], f4[::1])")
def _weighted_sum(values: Float32, stride: int, taps: Float32, out: Float32) -> None:
    """Of stretches of the values that start a stride apart. Three go in each pass."""
    last, none = taps.size - 1, np.float32(0)
    for first in range(0, taps.size, 3):
        second, third = min(first + 1, last), min(first + 2, last)
        a, b, c = values[first * stride :], values[second * stride :], values[third * stride :]
        u, v, w = taps[first], taps[second] if second > first else none, taps[third] if third > second else none
        for x in range(out.size):
            out[x] = (out[x] if first else none) + u * a[x] + v * b[x] + w * c[x]


@compiled("void(f4[:, ::1], f4[::1], f4[::1], f4[:, ::1])")
def _convolve(image: Float32, taps: Float32, line: Float32, out: Float32) -> None:
    (height, width), reach = image.shape, taps.size // 2
    middle = line[reach : reach + width]
    for y in range(height):
        top, stop = max(y - reach, 0), min(y + reach + 1, height)
        _weighted_sum(image[top:].reshape(-1), width, taps[top - y + reach : stop - y + reach], middle)
        _weighted_sum(line, 1, taps, out[y])


def _smoothed(image: Stored, taps: Reals) -> Float32:
    out, line = np.empty(image.shape, np.float32), np.zeros(image.shape[1] + taps.size, np.float32)
    _convolve(np.ascontiguousarray(image, np.float32), (taps / taps.sum()).astype(np.float32), line, out)
    return out


def box_mean(image: Stored, side: int) -> Float32:
    """Over a square of odd side, with zeros beyond the image."""
    return _smoothed(image, np.ones(side))


def mean_over(image: Reals, is_used: Mask, side: int) -> Float32:
    """Of the pixels that are used, by two passes of a square. It is 0 far from any."""
    total, share = (box_mean(box_mean(each, side), side) for each in (np.where(is_used, image, 0), is_used))
    return np.asarray(total / np.maximum(share, np.float32(1e-6)), np.float32)


def gaussian_mean(image: Stored, sigma: float, reach: int) -> Float32:
    return _smoothed(image, np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2))


@compiled("void(f4[::1], f4[::1], f4[::1], f4[::1])")
def _greatest_of(a: Float32, b: Float32, c: Float32, out: Float32) -> None:
    """A NaN counts for nothing."""
    for k in range(out.size):
        most = a[k] if a[k] > -np.inf else np.float32(-np.inf)
        most = b[k] if b[k] > most else most
        out[k] = c[k] if c[k] > most else most


@compiled("void(f4[:, ::1], i8, f4[::1], f4[:, ::1])")
def _widen(image: Float32, step: int, line: Float32, out: Float32) -> None:
    """The greatest of 3 × 3 pixels that lie a step apart. The image's edge stands in for what is beyond it."""
    height, width = image.shape
    for y in range(height):
        _greatest_of(image[max(y - step, 0)], image[y], image[min(y + step, height - 1)], line[step : step + width])
        for k in range(step):
            line[k], line[step + width + k] = line[step], line[step + width - 1]
        _greatest_of(line, line[step:], line[2 * step :], out[y])


def box_greatest(image: Stored, side: int) -> Float32:
    """Over as much of a square of odd side as lies in the image. Each pass trebles the side."""
    greatest, reached = np.ascontiguousarray(image, np.float32), 1
    while reached < side and greatest.size:
        step = min(reached, (side - reached) // 2)
        _widen(greatest, step, np.empty(image.shape[1] + 2 * step, np.float32), out := np.empty_like(greatest))
        greatest, reached = out, reached + 2 * step
    return greatest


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


def median_of_nine(image: Float32) -> Float32:
    """Of each pixel and its neighbours. The image's edge stands in for what is beyond it."""
    shifted = np.lib.stride_tricks.sliding_window_view(np.pad(image, 1, "edge"), image.shape)
    return sort_layers(np.array(shifted).reshape(9, *image.shape))[4]


@compiled("void(f4[::1], i4[::1], f4, f4[::1])")
def _take(values: Float32, places: Integers, absent: float, out: Float32) -> None:
    for k in range(places.size):
        out[k] = absent if places[k] < 0 else values[np.uint32(places[k])]


def taken(values: Stored, places: Integers, absent: float = 0.0, out: Float32 | None = None) -> Float32:
    """The flattened values at some indices, of which a negative one gives `absent`."""
    out = np.empty(places.shape, np.float32) if out is None else out
    _take(
        np.ascontiguousarray(values, np.float32).ravel(),
        places.astype(np.int32, copy=False).ravel(),
        absent,
        out.ravel(),
    )
    return out
