"""The lattice, along the output axes, on which every PSF is sampled; and the target PSFs."""

from dataclasses import dataclass

import numpy as np

from mpimcom.arrays import Float64, Reals
from mpimcom.psf.interpolate import BORDER, bordered, interpolate_affine, interpolate_grid


@dataclass(frozen=True)
class Lattice:
    side_native: int
    oversampling: int
    circular: bool = False
    normalised: bool = False
    amplitude_penalty: tuple[float, float] = (0.0, 0.0)

    @property
    def size(self) -> int:
        return self.side_native * self.oversampling - 1

    @property
    def offsets(self) -> Reals:
        return np.arange(self.size) - (self.size - 1) / 2

    @property
    def penalised(self) -> bool:
        return self.amplitude_penalty[0] != 0 and self.amplitude_penalty[1] != 0

    def penalty(self, ky: Float64, kx: Float64) -> Float64:
        """The AMPPEN factor on a transform, at frequencies in cycles per native pixel."""
        amplitude, width = self.amplitude_penalty if self.penalised else (0.0, 0.0)
        return 1 + amplitude * np.exp(-2 * (np.pi * width) ** 2 * np.add.outer(ky**2, kx**2))

    def finish(self, samples: Float64) -> Float64:
        if self.circular:
            samples = samples * (np.hypot(self.offsets, self.offsets[:, None]) < self.size / 2)
        return samples / samples.sum() if self.normalised else samples

    def sample(self, psf: Float64, to_detector: Float64) -> Float64:
        """Sample an input PSF. `to_detector` is d(detector x, y) / d(output x, y), both in native pixels."""
        origin = (np.array(psf.shape[::-1]) - 1) / 2 + BORDER + to_detector @ np.full(2, self.offsets[0])
        samples = np.empty((self.size, self.size))
        interpolate_affine(bordered(psf), origin, np.ascontiguousarray(to_detector), samples)
        return self.finish(samples)

    def target(self, sigma: float, lambda_over_d: float = 0.0, obscuration: float = 0.0) -> Float64:
        """Sample a Gaussian, convolved with an Airy disk if `lambda_over_d` is given. Lengths are native pixels."""
        scale, side = self.oversampling, self.size + 1
        if lambda_over_d:
            drawn = _smoothed_airy(side, sigma * scale, lambda_over_d * scale, obscuration)
        else:
            line = np.exp(-0.5 * ((np.arange(side) - (side - 1) / 2) / (sigma * scale)) ** 2)
            drawn = np.outer(line, line) / (2 * np.pi * (sigma * scale) ** 2)
        points = self.offsets + (side - 1) / 2
        return self.finish(interpolate_grid(drawn, points, points))


def _smoothed_airy(side: int, sigma: float, lambda_over_d: float, obscuration: float) -> Float64:
    from scipy.special import j1

    pad = 1 + int(np.ceil(6 * sigma))
    offsets = np.arange(side + 2 * pad) - (side + 2 * pad - 1) / 2
    r = np.maximum(np.pi * np.hypot(offsets, offsets[:, None]) / lambda_over_d, 1e-12)
    amplitude = 2 * (j1(r) - obscuration * j1(obscuration * r)) / r
    disk = np.pi * amplitude**2 / (4 * lambda_over_d**2 * (1 - obscuration**2))
    frequency_squared = np.add.outer(np.fft.fftfreq(offsets.size) ** 2, np.fft.rfftfreq(offsets.size) ** 2)
    smoothed = np.fft.irfft2(np.fft.rfft2(disk) * np.exp(-2 * (np.pi * sigma) ** 2 * frequency_squared), disk.shape)
    return smoothed[pad:-pad, pad:-pad]
