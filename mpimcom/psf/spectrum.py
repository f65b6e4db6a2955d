"""A PSF's transform, straight from its samples on the detector's axes."""

import ducc0
import numpy as np

from mpimcom.arrays import Complexes, Float64, Reals


def highest_frequency(samples: Reals, oversampling: int, dropped_power: float) -> float:
    """Along either axis, beyond which lies only a share of the power. PSF files can pass the optical cut-off."""
    size = ducc0.fft.good_size(len(samples), True)
    power = np.abs(np.fft.rfft2(samples, (size, size))) ** 2
    ring = np.maximum.outer(np.minimum(np.arange(size), size - np.arange(size)), np.arange(power.shape[1]))
    beyond = np.cumsum(np.bincount(ring.ravel(), power.ravel())[::-1])[::-1]
    return (int(np.count_nonzero(beyond > dropped_power * beyond[0])) - 1) * oversampling / size


def rotated_transform(
    psf: Reals, oversampling: int, to_detector: Float64, ky: Reals, kx: Reals, error: float = 2e-6
) -> Complexes:
    """Return complex64 (ky, kx) along the output axes, as `Lattice.sample` would give if it cut nothing off.

    `to_detector` is d(detector x, y) / d(output x, y). Frequencies are in cycles per native pixel.
    """
    (xx, xy), (yx, yy) = 2 * np.pi * np.linalg.inv(to_detector).T / oversampling
    angles = np.stack([np.add.outer(yy * ky, yx * kx), np.add.outer(xy * ky, xx * kx)], -1).astype(np.float32)
    grid = (psf / abs(np.linalg.det(to_detector))).astype(np.complex64)
    spectrum = ducc0.nufft.u2nu(grid=grid, coord=angles.reshape(-1, 2), forward=True, epsilon=error, nthreads=1)
    # The library counts from sample n // 2, and a PSF is centred on (n − 1) / 2.
    dy, dx = (size // 2 - (size - 1) / 2 for size in psf.shape)
    centring = np.outer(np.exp(-1j * (yy * dy + xy * dx) * ky), np.exp(-1j * (yx * dy + xx * dx) * kx))
    is_sampled = (np.abs(angles) <= np.pi).all(-1)
    return spectrum.reshape(is_sampled.shape) * (centring * is_sampled).astype(np.complex64)
