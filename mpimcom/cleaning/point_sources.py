"""Fitting an exposure's own PSF to a source. Lengths are detector pixels."""

from dataclasses import dataclass

import numpy as np

from mpimcom.arrays import Complexes, Float64, Mask, Reals
from mpimcom.kernels.sky.modes import band_limit
from mpimcom.psf.model import PsfModel

_LEAST_BAND = 1.4  # cycles per pixel
_MODEL_ERROR = 0.01  # of a pixel's value
_STEPS = 8


@dataclass(frozen=True)
class PointFit:
    x: float  # from the middle of the stamp
    y: float
    flux: float
    blur: float  # the variance of a Gaussian by which the source is wider than the PSF
    position_error: float
    flux_error: float  # fractional
    blur_error: float
    misfit: float  # the greatest residual, over the noise plus 2% of the source
    model: Float64


class PsfFitter:
    """For square stamps that reach `radius` from their middle pixel."""

    def __init__(self, psf: PsfModel, radius: int) -> None:
        period, scale = 2 * radius + 8, psf.oversampling
        band = max(_LEAST_BAND, band_limit(psf.planes[0].astype(np.float64), scale))
        highest = min(int(band * period), (scale * period - 1) // 2)
        self._k, self._offsets = np.arange(-highest, highest + 1) / period, np.arange(-radius, radius + 1.0)
        waves = []
        for size in psf.planes.shape[1:]:
            places = (np.arange(size) - (size - 1) / 2) / scale
            kept = np.abs(places) < period / 2
            waves.append((kept, np.exp(-2j * np.pi * np.outer(self._k, places[kept]))))
        (rows, along_y), (columns, along_x) = waves
        self._planes, self._psf = along_y @ psf.planes[:, rows][:, :, columns] @ along_x.T / period**2, psf

    def _terms(self, spectrum: Complexes, x: float, y: float, blur: float) -> Float64:
        """The source of unit flux, and its derivatives by x, y and blur."""
        slope = 2j * np.pi * self._k
        along_y, along_x = (np.exp(np.outer(self._offsets - at, slope) + blur / 2 * slope**2) for at in (y, x))
        rows = [(along_y * slope**power) @ spectrum for power in range(3)]
        columns = [(along_x * slope**power).T for power in range(3)]
        widening = (rows[0] @ columns[2] + rows[2] @ columns[0]) / 2
        return np.array([rows[0] @ columns[0], -rows[0] @ columns[1], -rows[1] @ columns[0], widening]).real

    def fit(
        self, values: Reals, variance: Reals, used: Mask, place: tuple[float, float], free_blur: bool = True
    ) -> PointFit | None:
        """`place` is the stamp's on the detector. A level is fitted too. Return None if the fit runs away."""
        spectrum = np.tensordot(self._psf.weights(*place), self._planes, 1).astype(np.complex128)
        count = 4 if free_blur else 3
        if used.sum() < 3 * count:
            return None
        data = values[used].astype(np.float64)
        noise = np.sqrt(variance[used] + (_MODEL_ERROR * data) ** 2)
        shape = np.zeros(3)  # x, y and blur
        for _ in range(_STEPS):
            terms = self._terms(spectrum, *shape)[:count]
            design = np.vstack([terms[:, used], np.ones(data.size)]) / noise
            covariance = np.linalg.pinv(design @ design.T, hermitian=True)
            fitted = covariance @ (design @ (data / noise))
            if not fitted[0] > 0:
                return None
            step = fitted[1:count] / fitted[0]
            shape[: count - 1] += np.clip(step, -0.4, 0.4)
            shape[2] = max(shape[2], -0.15)  # any sharper, and the band's edge blows up
            if np.abs(step).max() < 2e-3:
                break
        else:
            return None
        model = np.tensordot(fitted[:count], terms, 1) + fitted[-1]
        errors = np.sqrt(np.diag(covariance)) / fitted[0]
        misfit = (np.abs(data - model[used]) / (noise + 0.02 * np.abs(model[used] - fitted[-1]))).max()
        blur_error = errors[3] if free_blur else 0.0
        return PointFit(
            shape[0], shape[1], fitted[0], shape[2], errors[1:3].mean(), errors[0], blur_error, misfit, model
        )
