"""How a coadd's noise is correlated. Lengths are output pixels."""

import numpy as np
from scipy import fft, ndimage

from mpimcom.arrays import Float32, Mask, Reals

CORRELATION_SAMPLE = 1536  # pixels on a side, at most


def _unit_scaled(image: Reals) -> Float32:
    return (image / (np.abs(image).max() or 1)).astype(np.float32)


def noise_correlation(noise: Reals, usable: Mask, reach: int) -> Float32:
    """The correlation of pixels by their offset, out to `reach`, from a coadd of pure noise of even variance."""
    corner = ndimage.maximum_position(
        ndimage.uniform_filter(usable[::16, ::16].astype(float), CORRELATION_SAMPLE // 16)
    )
    starts = (
        np.clip(16 * at - CORRELATION_SAMPLE // 2, 0, max(size - CORRELATION_SAMPLE, 0))
        for at, size in zip(corner, noise.shape)
    )
    part = tuple(slice(start, start + CORRELATION_SAMPLE) for start in starts)
    shape = [fft.next_fast_len(size + 2 * reach, True) for size in usable[part].shape]
    lags = np.ix_(*[np.arange(-reach, reach + 1)] * 2)
    products, pairs = (
        fft.irfft2(np.abs(fft.rfft2(image, shape)) ** 2, shape)[lags]
        for image in (_unit_scaled(np.where(usable[part], noise[part], 0)), usable[part].astype(np.float32))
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
