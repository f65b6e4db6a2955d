"""An exposure's PSF as it varies over the detector."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil, isqrt
from typing import Any

import ducc0
import numpy as np
from numpy.polynomial.legendre import leggauss, legvander, legvander2d
from numpy.typing import ArrayLike

from mpimcom.arrays import Float32, Float64, Reals
from mpimcom.geometry.ramp import ramp
from mpimcom.geometry.window import Window
from mpimcom.psf.colour import Colour
from mpimcom.psf.spectrum import highest_frequency

_BLURRED_BAND = 2.1  # cycles per pixel; beyond it a negative blur would only raise the rounding errors
NEGLIGIBLE_LIGHT = 2e-5  # as a share of a PSF's
_NEGLIGIBLE_POWER = 1e-10
_HIGHEST_ORDER, _WORST_CONDITION = 3, 100.0  # of a fit over the detector


def unit_places(bounds: Window, x: Any, y: Any) -> tuple[Any, Any]:
    """Detector positions as the polynomials take them: from −1 to 1 over the exposure."""
    (middle_y, middle_x), (height, width) = bounds.middle, bounds.shape
    return (x - middle_x) / (width / 2), (y - middle_y) / (height / 2)


def with_coupling(planes: Reals, oversampling: int, kernel: ArrayLike) -> Float64:
    """Pass a little of each native pixel's signal to its neighbours, by a 3 × 3 kernel (y, x)."""
    (rows, columns), coupled = planes.shape[1:], np.zeros(np.add(planes.shape, [0, 2 * oversampling, 2 * oversampling]))
    for (y, x), share in np.ndenumerate(np.array(kernel) / np.array(kernel).sum()):
        coupled[:, y * oversampling :, x * oversampling :][:, :rows, :columns] += share * planes
    return coupled


def blurred(planes: Reals, oversampling: int, blur: float | Float64, width: float = 0.0) -> Float64:
    """Convolve with a Gaussian and with a square `width` pixels wide.

    `blur` is the Gaussian's variance in native pixels², or its covariance along x and y. It may be negative.
    """
    (xx, xy), (_, yy) = blur * np.eye(2) if np.ndim(blur) == 0 else np.asarray(blur)
    pad = 4 * ceil(((1 + 4 * max(xx, yy, 0) ** 0.5) * oversampling + 1) / 4)
    padded = np.pad(np.asarray(planes, np.float64), ((0, 0), (pad, pad), (pad, pad)))
    rows, columns = padded.shape[1:]
    ky, kx = np.fft.fftfreq(rows) * oversampling, np.fft.rfftfreq(columns) * oversampling
    square = np.outer(np.sinc(ky * width), np.sinc(kx * width))
    if np.any(blur):
        radial = np.add.outer(ky**2, kx**2)
        form = np.add.outer(yy * ky**2, xx * kx**2) + 2 * xy * np.outer(ky, kx)
        square = square * np.exp(-2 * np.pi**2 * form * _BLURRED_BAND**2 / np.maximum(radial, _BLURRED_BAND**2))
    spectra = ducc0.fft.r2c(padded, axes=(1, 2))
    spectra *= square
    return ducc0.fft.c2r(spectra, axes=(1, 2), lastsize=columns, forward=False, inorm=2)


def with_pixel_response(planes: Reals, oversampling: int, blur: float | Float64 = 0.0) -> Float64:
    return blurred(planes, oversampling, blur, 1.0)


def resampled(planes: Reals, oversampling: float, wanted: int, centre: tuple[float, float] | None = None) -> Float64:
    """Band-limited interpolation to another oversampling, which keeps the sum. `centre` is (x, y)."""

    def matrix(size: int, middle: float) -> Float64:
        count = ceil(size * wanted / oversampling)
        points = (np.arange(count) - (count - 1) / 2) * oversampling / wanted + middle
        return np.sinc(points[:, None] - np.arange(size)) * oversampling / wanted

    rows, columns = planes.shape[1:]
    x, y = centre or ((columns - 1) / 2, (rows - 1) / 2)
    return matrix(rows, y) @ planes @ matrix(columns, x).T


def fit_scattered(images: Float64, x: Float64, y: Float64, bounds: Window) -> Float64:
    """Return Legendre planes from images at any detector positions, of the highest order that those can fix."""
    for order in range(min(isqrt(len(images)) - 1, _HIGHEST_ORDER), -1, -1):
        terms = legvander2d(*unit_places(bounds, x, y)[::-1], [order] * 2)
        if np.linalg.cond(terms) < _WORST_CONDITION:
            break
    return np.tensordot(np.linalg.pinv(terms), images, 1)


def fitting_nodes(order: int, size: int) -> Float64:
    """Detector coordinates, along an axis of so many pixels, at which to sample a PSF for `fit_planes`."""
    return (size - 1) / 2 + size / 2 * leggauss(order + 1)[0]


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
    bounds: Window  # the pixels over which the polynomials run
    halo: Float32 | None = None  # the light that the planes leave out, on native pixels about the middle one
    colour: Colour | None = None

    def weights(self, x: float, y: float) -> Float64:
        """Of the planes, at a detector position."""
        order = isqrt(len(self.planes)) - 1
        along_x, along_y = legvander(unit_places(self.bounds, x, y), order)
        return np.outer(along_y, along_x).ravel().astype(np.float64)

    def at(self, x: float, y: float) -> Float64:
        return np.tensordot(self.weights(x, y).astype(self.planes.dtype), self.planes, 1).astype(np.float64)

    @property
    def radii(self) -> Float64:
        """Of each sample from the centre, in native pixels."""
        y, x = (np.arange(size) - (size - 1) / 2 for size in self.planes.shape[1:])
        return np.hypot(y[:, None], x) / self.oversampling

    def reach(self, share: float) -> float:
        """The radius in native pixels beyond which lies only a share of the light."""
        return float(np.count_nonzero(self._light_beyond > share * self._light_beyond[0]))

    @cached_property
    def _light_beyond(self) -> Float64:
        rings = np.bincount(self.radii.astype(int).ravel(), np.abs(self.planes[0]).ravel())
        return np.cumsum(rings[::-1], dtype=np.float64)[::-1]

    @cached_property
    def band(self) -> float:
        """The frequency, in cycles per native pixel, beyond which its transform holds next to nothing."""
        return highest_frequency(self.planes[0].astype(np.float64), self.oversampling, _NEGLIGIBLE_POWER)

    def sizes(self, x: float, y: float) -> tuple[float, float]:
        """Return the FWHM of the mean profile, and the noise-equivalent area, in native pixels."""
        psf = self.at(x, y)
        if not psf.max() > 0:
            return 0.0, 0.0
        row, column = divmod(int(psf.argmax()), psf.shape[1])
        reach = max(3 * self.oversampling, isqrt(np.count_nonzero(psf > psf.max() / 2)))
        core = psf[Window.around(row, column, min(reach, row, column)).slices]
        finer = max(96 // reach, 1)
        spectrum = np.fft.fftshift(np.fft.fft2(core))
        fine = np.abs(np.fft.ifft2(spectrum, [finer * size for size in core.shape]))
        width = fwhm_by_area(fine) / (finer * self.oversampling)
        return float(width), float(psf.sum() ** 2 / np.square(psf).sum() / self.oversampling**2)

    def ellipticity(self, x: float, y: float) -> float:
        """Return 1 − b / a of the core, from the moments of the light above a quarter of the peak."""
        psf = self.at(x, y)
        rows, columns = np.nonzero(psf > psf.max() / 4)
        if rows.size < 3:
            return 0.0
        least, greatest = np.linalg.eigvalsh(np.cov(columns, rows, aweights=psf[rows, columns] - psf.max() / 4))
        return float(1 - np.sqrt(max(least, 0) / greatest))

    def core(self, inner: float, outer: float) -> PsfModel:
        """The PSF, faded to nothing between two radii."""
        cut = [max((size - 2 * ceil((outer + 1) * self.oversampling)) // 2, 0) for size in self.planes.shape[1:]]
        faded = self.planes * ramp((outer - self.radii) / (outer - inner))
        return replace(self, planes=faded[:, cut[0] : faded.shape[1] - cut[0], cut[1] : faded.shape[2] - cut[1]])


def fwhm_by_area(psf: Reals) -> float:
    """Return the diameter, in samples, of a circle with the area that lies above half of the peak."""
    return float(2 * np.sqrt(np.count_nonzero(psf > psf.max() / 2) / np.pi))
