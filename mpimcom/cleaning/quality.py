"""Where a coadd has data, where its sources add noise, and how its noise is correlated. Lengths are output pixels."""

import numpy as np
from scipy import fft, ndimage

from mpimcom.arrays import Float32, Float64, Mask, Reals
from mpimcom.simd import compiled

_WEIGHT_WIDTH = 0.45  # native pixels: σ of the bell that stands for the squares of an output pixel's weights
_BELL_REACH = 3.4  # σ
_LARGEST_SAMPLE = 1536


@compiled("void(f8[:, ::1], f8, b1[:, ::1])")
def _mark(xy: Float64, radius: float, out: Mask) -> None:
    """Every point has a square of one size to try, so the processor never guesses a branch wrong."""
    side, (height, width) = int(2 * radius) + 1, out.shape
    for n in range(xy.shape[1]):
        x, y = xy[0, n], xy[1, n]
        left, top = max(int(np.ceil(x - radius)), 0), max(int(np.ceil(y - radius)), 0)
        for row in range(top, min(top + side, height)):
            room, line = radius**2 - (row - y) ** 2, out[row]
            for column in range(left, min(left + side, width)):
                line[np.uint64(column)] |= (column - x) ** 2 <= room


def near(xy: Float64, radius: float, shape: tuple[int, int]) -> Mask:
    """Which pixels lie within a radius of any of some points (2, n)."""
    marked = np.zeros(shape, bool)
    _mark(np.ascontiguousarray(xy, np.float64), radius, marked)
    return marked


@compiled("f4(f4)")
def _bell(distance: np.float32) -> np.float32:
    """At so many σ. It is as good as a Gaussian, and much cheaper."""
    root = np.float32(1) / (np.float32(1) + distance * distance * np.float32(1 / 16))
    return root**8 if abs(distance) <= _BELL_REACH else np.float32(0)


@compiled("void(f8[:, ::1], f4[::1], f4, f8, f4[:, ::1], f4[:, ::1])")
def _add_bells(xy: Float64, values: Float32, weight: float, sigma: float, lines: Float32, out: Float32) -> None:
    """`out` holds pairs, of the weighted values and the weights, and has a rim as wide as the `lines`."""
    side, (along_x, along_y) = lines.shape[1] // 2, (lines[0], lines[1])
    for n in range(xy.shape[1]):
        left, top = int(np.ceil(xy[0, n] - _BELL_REACH * sigma)), int(np.ceil(xy[1, n] - _BELL_REACH * sigma))
        if not (0 <= left + side <= out.shape[1] // 2 - side and 0 <= top + side <= len(out) - side):
            continue
        x, y, step = np.float32(left - xy[0, n]), np.float32(top - xy[1, n]), np.float32(1 / sigma)
        for k in range(2 * side):
            along_x[k] = _bell((x + np.float32(k >> 1)) * step) * (np.float32(1) if k & 1 else values[n])
            along_y[k] = _bell((y + np.float32(k)) * step) * weight
        for row in range(int(2 * _BELL_REACH * sigma) + 1):
            line, height = out[top + side + row, 2 * (left + side) :], along_y[row]
            for k in range(2 * side):
                line[k] += height * along_x[k]


class InputVariance:
    """The mean variance of the inputs that make up each output pixel, by the squares of their weights."""

    def __init__(self, shape: tuple[int, int], native_per_pixel: float) -> None:
        self._sigma = max(_WEIGHT_WIDTH / native_per_pixel, 0.5)
        self._rim = rim = 8 * (int(2 * _BELL_REACH * self._sigma) // 8 + 1)  # whole vectors of pairs
        self._sums = np.zeros((shape[0] + 2 * rim, 2 * (shape[1] + 2 * rim)), np.float32)

    def add(self, xy: Float64, ratios: Float32, background: float, weight: float) -> None:
        """`ratios` are the pixels' variances over the `background`'s."""
        values, lines = ratios * np.float32(background), np.empty((2, 2 * self._rim), np.float32)
        _add_bells(np.ascontiguousarray(xy), values, weight, self._sigma, lines, self._sums)

    def image(self) -> Reals:
        sums = self._sums[self._rim : -self._rim, 2 * self._rim : -2 * self._rim]
        return sums[:, ::2] / np.maximum(sums[:, 1::2], np.float32(1e-30))


def noise_correlation(noise: Reals, usable: Mask, reach: int) -> Float32:
    """The correlation of pixels by their offset, out to `reach`, from a coadd of pure noise of even variance."""
    corner = ndimage.maximum_position(ndimage.uniform_filter(usable[::16, ::16].astype(float), _LARGEST_SAMPLE // 16))
    starts = (
        np.clip(16 * at - _LARGEST_SAMPLE // 2, 0, max(size - _LARGEST_SAMPLE, 0))
        for at, size in zip(corner, noise.shape)
    )
    part = tuple(slice(start, start + _LARGEST_SAMPLE) for start in starts)
    shape = [fft.next_fast_len(size + 2 * reach, True) for size in usable[part].shape]
    lags = np.ix_(*[np.arange(-reach, reach + 1)] * 2)
    products, pairs = (
        fft.irfft2(np.abs(fft.rfft2(image.astype(np.float64), shape)) ** 2, shape)[lags]
        for image in (np.where(usable[part], noise[part], 0), usable[part])
    )
    covariance = products / np.maximum(pairs, 1)
    is_measured = pairs[reach, reach] > 0.5 and covariance[reach, reach] > 0
    return (covariance / covariance[reach, reach] if is_measured else np.full_like(covariance, np.nan)).astype("f4")


def aperture_factor(correlation: Reals, radius: float) -> float:
    """The error of the sum over a circle, over the root of the sum of its pixels' variances.

    It is NaN where the correlation comes from too little sky to tell.
    """
    reach = len(correlation) // 2
    apart = np.minimum(np.hypot(*np.ogrid[-reach : reach + 1, -reach : reach + 1]) / (2 * radius), 1)
    shared = 2 / np.pi * (np.arccos(apart) - apart * np.sqrt(1 - apart**2))  # of two such circles that far apart
    variance = float((correlation * shared).sum())
    return variance**0.5 if variance > 0 else np.nan
