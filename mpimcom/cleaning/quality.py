"""Where a coadd has data, where its sources add noise, and how its noise is correlated. Lengths are output pixels."""

import numpy as np
from scipy import fft, ndimage

from mpimcom.arrays import Float32, Float64, Mask, Reals
from mpimcom.simd import compiled

_WEIGHT_WIDTH = 0.45  # native pixels: σ of the bell that stands for the squares of an output pixel's weights
_LARGEST_SAMPLE = 1536


@compiled("void(f8[:, ::1], f8, b1[:, ::1])")
def _mark(xy: Float64, radius: float, out: Mask) -> None:
    for n in range(xy.shape[1]):
        x, y = xy[0, n], xy[1, n]
        for row in range(max(int(np.ceil(y - radius)), 0), min(int(np.floor(y + radius)) + 1, out.shape[0])):
            half = np.sqrt(max(radius**2 - (row - y) ** 2, 0.0))
            for column in range(max(int(np.ceil(x - half)), 0), min(int(np.floor(x + half)) + 1, out.shape[1])):
                out[row, column] = True


def near(xy: Float64, radius: float, shape: tuple[int, int]) -> Mask:
    """Which pixels lie within a radius of any of some points (2, n)."""
    marked = np.zeros(shape, bool)
    _mark(np.ascontiguousarray(xy, np.float64), radius, marked)
    return marked


@compiled("void(f8[:, ::1], f4[::1], f8, f4[::1], f4[:, ::1])")
def _add_gaussians(xy: Float64, values: Float32, sigma: float, line: Float32, out: Float32) -> None:
    reach, steepness = 3.4 * sigma, -0.5 / sigma**2
    for n in range(xy.shape[1]):
        x, y = xy[0, n], xy[1, n]
        left, right = max(int(np.ceil(x - reach)), 0), min(int(np.floor(x + reach)) + 1, out.shape[1])
        for k in range(right - left):
            line[k] = 1 / (1 - steepness * (left + k - x) ** 2 / 8) ** 8  # as good as exp, and much cheaper
        for row in range(max(int(np.ceil(y - reach)), 0), min(int(np.floor(y + reach)) + 1, out.shape[0])):
            height = np.float32(values[n] / (1 - steepness * (row - y) ** 2 / 8) ** 8)
            for k in range(right - left):
                out[row, left + k] += height * line[k]


class InputVariance:
    """The mean variance of the inputs that make up each output pixel, by the squares of their weights."""

    def __init__(self, shape: tuple[int, int], native_per_pixel: float) -> None:
        self._sigma = max(_WEIGHT_WIDTH / native_per_pixel, 0.5)
        self._ratios, self._weights = np.zeros((2, *shape), np.float32)

    def add(self, xy: Float64, ratios: Float32, background: float, weight: float) -> None:
        """`ratios` are the pixels' variances over the `background`'s."""
        xy, line = np.ascontiguousarray(xy), np.empty(int(7 * self._sigma) + 3, np.float32)
        _add_gaussians(xy, ratios * np.float32(background * weight), self._sigma, line, self._ratios)
        _add_gaussians(xy, np.full(ratios.size, weight, np.float32), self._sigma, line, self._weights)

    def image(self) -> Reals:
        return self._ratios / np.maximum(self._weights, np.float32(1e-30))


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
