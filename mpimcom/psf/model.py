"""An exposure's PSF as it varies over the detector."""

from __future__ import annotations

from dataclasses import dataclass
from math import ceil, isqrt

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander

from mpimcom.arrays import Float64, Reals
from mpimcom.instrument import DETECTOR_CENTRE, DETECTOR_SIDE

_HALF_SIDE = DETECTOR_SIDE / 2


def with_pixel_response(planes: Reals, oversampling: int) -> Float64:
    """Convolve with a square one native pixel wide."""
    pad = 4 * ceil((oversampling + 1) / 4)
    padded = np.pad(np.asarray(planes, np.float64), ((0, 0), (pad, pad), (pad, pad)))
    rows, columns = padded.shape[1:]
    square = np.outer(np.sinc(np.fft.fftfreq(rows) * oversampling), np.sinc(np.fft.rfftfreq(columns) * oversampling))
    return np.fft.irfft2(np.fft.rfft2(padded) * square, (rows, columns))


def fitting_nodes(order: int) -> Float64:
    """Detector coordinates, along either axis, at which to sample a PSF for `fit_planes`."""
    return DETECTOR_CENTRE + _HALF_SIDE * leggauss(order + 1)[0]


def fit_planes(images: Float64) -> Float64:
    """Return Legendre planes from images (y node, x node, row, column)."""
    order = len(images) - 1
    inverse = np.linalg.inv(legvander(leggauss(order + 1)[0], order))
    return np.einsum("ja,ib,abyx->jiyx", inverse, inverse, images, optimize=True).reshape(-1, *images.shape[2:])


@dataclass(frozen=True)
class PsfModel:
    """Legendre planes that include the pixel response. A PSF is centred on the array and sums to about 1."""

    planes: Reals
    oversampling: int

    def at(self, x: float, y: float) -> Float64:
        order = isqrt(len(self.planes)) - 1
        along_x, along_y = legvander((np.array([x, y]) - DETECTOR_CENTRE) / _HALF_SIDE, order)
        return np.einsum("p,pyx->yx", np.outer(along_y, along_x).ravel(), self.planes)
