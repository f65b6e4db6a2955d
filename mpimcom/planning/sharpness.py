"""The sharpest target PSF that some dithers support, from IMCOM's own equations for a few output pixels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from mpimcom.arrays import Complexes, Float64
from mpimcom.exposures.astrometry import DetectorMap, output_positions, window_reaching
from mpimcom.exposures.exposure import Exposure
from mpimcom.geometry.sphere import Projection
from mpimcom.geometry.window import Window
from mpimcom.psf.model import PsfModel
from mpimcom.psf.spectrum import rotated_transform

MOST_DITHERS = 8  # that are solved for; a deeper stack is taken to repeat them
_RADIUS, _PERIOD = 5.5, 20.0  # of the pixels that are used, and of the Fourier modes, for a PSF of up to `_NARROW`
_NARROW = 2.2  # FWHM, native pixels
_BAND = 1.25  # cycles per native pixel
_MOST_LEAKAGE = 5e-4  # U/C, of which about 1e-4 comes from using so few pixels
_WIDEST = 1.08  # σ for an undersampled PSF, where more blur would cost more than the aliasing does
_STEP = 0.02
_OUTPUTS = np.array([[0, 0], [0.5, 0.2], [-0.3, 0.6], [0.2, -0.45], [-0.6, -0.3]])


@dataclass(frozen=True)
class Sharpness:
    sigma: float  # native pixels
    leakage: float  # U/C
    noise: float  # Σ, over that of the exposures' plain mean

    def is_supported(self, psf_power: float) -> bool:
        """The weights pass on an error that the input PSFs share as they do noise. `psf_power` is its share of C."""
        return self.leakage + psf_power * self.noise < _MOST_LEAKAGE and self.noise < 1


class Dithers:
    """The pixels round one point of the sky. `depth` may be more than the exposures that are given."""

    def __init__(self, exposures: Sequence[tuple[Exposure, PsfModel]], plane: Projection, depth: int) -> None:
        self.width = float(np.median([psf.sizes(*each.bounds.middle[::-1])[0] for each, psf in exposures]))
        self._scale = scale = max(self.width / _NARROW, 1)
        highest = int(_BAND * _PERIOD)
        self._ky = np.arange(-highest, highest + 1) / (_PERIOD * scale)
        self._kx = self._ky[highest:]
        self._weights = np.sqrt(np.where(self._kx > 0, 2, 1)) / (_PERIOD * scale)  # half of the plane is stored
        parts = [self._responses(exposure, psf, plane) for exposure, psf in exposures]
        self._rows = np.concatenate(parts)
        self._depth = depth
        self._repeats = depth / len(exposures) * math.ceil(scale) ** 2
        self._values, self._vectors = linalg.eigh(self._rows @ self._rows.T)

    @property
    def is_undersampled(self) -> bool:
        return self.width < _NARROW

    def _as_rows(self, transform: Complexes, x: Float64, y: Float64) -> Float64:
        """Real vectors whose dot products are the overlaps of a PSF placed at these points."""
        along_y, along_x = (np.exp(-2j * np.pi * np.outer(at, k)) for at, k in ((y, self._ky), (x, self._kx)))
        placed = along_y[:, :, None] * along_x[:, None] * (transform * self._weights)
        return placed.reshape(len(x), self._ky.size * self._kx.size).view(np.float64)

    def _responses(self, exposure: Exposure, psf: PsfModel, plane: Projection) -> Float64:
        radius, step = _RADIUS * self._scale, math.ceil(self._scale)  # a wide PSF needs only some of the pixels
        window = window_reaching(exposure, plane, Window.around(0, 0, math.ceil(radius)))
        if not window:
            return self._as_rows(np.ones(1, complex), np.zeros(0), np.zeros(0))
        x, y = (each[::step, ::step] for each in output_positions(exposure, plane, window))
        position, to_detector = DetectorMap.fit(exposure, plane, window).at(0, 0)
        transform = rotated_transform(psf.at(*position), psf.oversampling, to_detector, self._ky, self._kx, 1e-4)
        is_near = np.hypot(x, y) < radius
        # The few pixels that are used could not take out the wings, which a whole tile does.
        radial = np.hypot(self._ky[:, None], self._kx) * self._scale
        is_low = radial < 0.11
        ring = np.abs(transform[is_low & (radial > 0.09)]).mean()
        transform = np.where(is_low, ring * transform / np.maximum(np.abs(transform), 1e-9), transform)
        return self._as_rows(transform.conj(), x[is_near], y[is_near])

    def sharpness(self, sigma: float, kappa: float) -> Sharpness:
        """What a Gaussian target would leave, at κ/C."""
        norm = 1 / (4 * np.pi * sigma**2)
        gaussian = np.exp(-2 * (np.pi * sigma) ** 2 * np.add.outer(self._ky**2, self._kx**2))
        overlaps = self._vectors.T @ (self._rows @ self._as_rows(gaussian, *_OUTPUTS.T).T)
        values = self._values[:, None]
        weights = overlaps / (values + kappa * norm / self._repeats)
        leakage = 1 - (weights * (2 * overlaps - values * weights)).sum(0) / norm
        return Sharpness(sigma, float(leakage.mean()), float((weights**2).sum(0).mean() * self._depth / self._repeats))

    def sharpest(self, kappa: float, least: float = 0.6, psf_power: float = 0.0) -> Sharpness:
        """If none is supported, the widest that is worth its blur."""
        widest = max(_WIDEST, 1.15 * self.width / 2.355)
        for steps in range(math.ceil(max(least, 0.9 * self.width / 2.355) / _STEP), int(widest / _STEP + 1.01)):
            if (found := self.sharpness(round(steps * _STEP, 2), kappa)).is_supported(psf_power):
                break
        return found
