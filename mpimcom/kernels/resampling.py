"""Sampling a well-sampled image anywhere, while convolving it with a small Gaussian.

The weights are IMCOM's own, for an input whose PSF is a Gaussian: those that best turn it into the wanted PSF.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from scipy.ndimage import binary_erosion

from mpimcom.arrays import Float32, Float64, Mask
from mpimcom.simd import Vectors, compiled

LEAST_VARIANCE, MOST_VARIANCE = -0.9, 36.0  # of the added Gaussian along any axis, in pixels²
_LEAST_RADIUS, _RADIUS_IN_SIGMAS = 6, 4.0
_WHITE = 1e-7  # the power that the image is taken to have at the pixels' own scale
_STEPS = 64  # of the table of weights, across a pixel
_LANES = 16


@intrinsic
def _patch_sum(typing: Any, weights: Any, image: Any, start: Any, stride: Any, rows: Any, width: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        v = Vectors(context, builder)
        weights, image = (v.data(signature.args[k], arguments[k]) for k in range(2))
        start, stride, rows, width = arguments[2:]
        total = cgutils.alloca_once_value(builder, v.splat(weights.type.pointee(0), _LANES))
        with (
            cgutils.for_range_slice(builder, width.type(0), width, width.type(_LANES)) as (column, _),
            cgutils.for_range(builder, rows) as row,
        ):
            factors = v.load(v.at(v.at(weights, column), builder.mul(row.index, width)), _LANES)
            values = v.load(v.at(v.at(v.at(image, start), column), builder.mul(row.index, stride)), _LANES)
            builder.store(v.multiply(factors, values, builder.load(total)), total)
        return v.total(builder.load(total))

    return types.float32(weights, image, *[types.int64] * 4), emit


@compiled("void(f4[:, :, ::1], i8, f4[:, :, ::1], f8[::1], f8[::1], f4[::1], f4[:, ::1])")
def _sample(
    table: Float32, radius: int, images: Float32, x: Float64, y: Float64, weights: Float32, out: Float32
) -> None:
    rows, stride, area = 2 * radius + 2, images.shape[2], images.shape[1] * images.shape[2]
    for k in range(x.size):
        column, row = int(x[k]), int(y[k])
        along_x, along_y = (x[k] - column) * _STEPS, (y[k] - row) * _STEPS
        i, j = int(along_x), int(along_y)
        right, up = np.float32(along_x - i), np.float32(along_y - j)
        a, b, c, d = table[j, i], table[j, i + 1], table[j + 1, i], table[j + 1, i + 1]
        for n in range(weights.size):
            below, above = a[n] + right * (b[n] - a[n]), c[n] + right * (d[n] - c[n])
            weights[n] = below + up * (above - below)
        start = (row - radius) * stride + column - radius
        for layer in range(len(images)):
            out[layer, k] = _patch_sum(weights, images, start + layer * area, stride, rows, weights.size // rows)


def _gaussian(offsets: Float64, covariance: Float64) -> Float64:
    ((xx, xy), (_, yy)), x, y = np.linalg.inv(covariance), offsets[..., 0], offsets[..., 1]
    exponent = (xx * x + 2 * xy * y) * x + yy * y * y
    return np.exp(-exponent / 2) / math.sqrt(np.linalg.det(covariance))


class Resampler:
    """`sigma` is the image's PSF, and `added` the covariance (x, y) to convolve with, in pixels."""

    def __init__(self, sigma: float, added: Float64) -> None:
        self._sigma, self._added = sigma, added
        widest = max(float(np.linalg.eigvalsh(added)[1]), 0)
        self.radius = radius = max(_LEAST_RADIUS, math.ceil(_RADIUS_IN_SIGMAS * math.sqrt(widest)))
        steps = np.arange(-radius, radius + 2)
        self._offsets = np.stack(np.meshgrid(steps, steps), -1).astype(float)  # (x, y) of a patch's pixels
        weights, self._footprint = self._weights()
        self.noise = float(np.square(weights).sum((2, 3)).max())  # the greatest ΣT²
        self.leakage = self._leakage(weights[:: _STEPS // 8, :: _STEPS // 8])  # the greatest U/C
        padded = np.pad(weights, [(0, 0)] * 3 + [(0, -steps.size % _LANES)])
        self._table = padded.reshape(_STEPS + 1, _STEPS + 1, -1).astype(np.float32)
        self.margin = radius + _LANES + 1  # pixels that an image needs round the points

    def _overlap(self, offsets: Float64, added: Float64, white: float = _WHITE) -> Float64:
        both = 2 * self._sigma**2
        smooth = both * _gaussian(offsets, both * np.eye(2) + added)
        return smooth + white * _gaussian(offsets, np.eye(2) + added) if white else smooth

    def _weights(self) -> tuple[Float64, Mask]:
        """Blend the solutions about each of the four pixels round a point, so that the weights never jump."""
        shares = np.linspace(0, 1, _STEPS + 1)
        points = np.stack(np.meshgrid(shares, shares), -1)
        weights, footprint = np.zeros((*points.shape[:2], *self._offsets.shape[:2])), False
        for corner in ((0, 0), (1, 0), (0, 1), (1, 1)):
            is_near = np.linalg.norm(self._offsets - corner, axis=-1) <= self.radius
            near = self._offsets[is_near]
            wanted = self._overlap(near - points.reshape(-1, 1, 2), self._added)
            solved = np.linalg.solve(self._overlap(near - near[:, None], np.zeros((2, 2))), wanted.T).T
            nearness = (1 - np.abs(points - corner)).prod(-1, keepdims=True)
            weights[:, :, is_near] += nearness * solved.reshape(*points.shape[:2], -1)
            footprint = footprint | is_near
        return weights / weights.sum((2, 3), keepdims=True), np.asarray(footprint)

    def _leakage(self, weights: Float64) -> float:
        shares, near = np.linspace(0, 1, len(weights)), self._offsets[self._footprint]
        points, t = np.stack(np.meshgrid(shares, shares), -1), weights[:, :, self._footprint]
        a = self._overlap(near - near[:, None], np.zeros((2, 2)), 0)
        b = self._overlap(near - points[:, :, None], self._added, 0)
        c = self._overlap(np.zeros(2), 2 * self._added, 0)
        return max(float((1 + ((t @ a - 2 * b) * t).sum(-1) / c).max()), 0.0)

    def sample(self, images: Float32, x: Float64, y: Float64) -> Float32:
        """Return (layer, *x.shape). The images must be finite, and reach `margin` beyond the points."""
        if min(x.min(), y.min(), images.shape[2] - x.max(), images.shape[1] - y.max()) < self.margin - 1:
            raise ValueError("a point is too near the images' edge")
        out, weights = np.empty((len(images), x.size), np.float32), np.empty(self._table.shape[2], np.float32)
        _sample(self._table, self.radius, images, x.ravel(), y.ravel(), weights, out)
        return out.reshape(-1, *x.shape)

    def spoilt(self, bad: Mask) -> Mask:
        """Which points' weights reach a bad pixel, by the pixel (⌊y⌋, ⌊x⌋)."""
        reached = bad.copy()
        if bad.any():
            y, x = np.nonzero(bad & ~binary_erosion(bad, border_value=1))
            for dx, dy in self._offsets[self._footprint].astype(int):
                reached[np.clip(y - dy, 0, bad.shape[0] - 1), np.clip(x - dx, 0, bad.shape[1] - 1)] = True
        return reached
