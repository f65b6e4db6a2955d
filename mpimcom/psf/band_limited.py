"""Cutting a PSF that is given as an image at the optical limit, beyond which it holds only noise."""

import numpy as np
from scipy import fft

from mpimcom.arrays import Float64, Reals
from mpimcom.geometry.ramp import ramp

_SOFT_EDGE = 0.12  # of the cut-off, round which the transform fades
_WIDEST_BAND = 2.0  # cycles per pixel


def radii(side: int, oversampling: int) -> Float64:
    """Of the samples of a square, from its middle, in pixels."""
    offsets = (np.arange(side) - (side - 1) / 2) / oversampling
    return np.hypot(offsets[:, None], offsets)


def frequencies(shape: tuple[int, ...], oversampling: float) -> Float64:
    """The length of each frequency of a real transform, in cycles per pixel."""
    return np.hypot(fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1])) * oversampling


def cut_at(planes: Reals, oversampling: int, cutoff: float) -> Float64:
    """Remove the frequencies that no light can have. They hold a measured PSF's noise, which a solver would fit."""
    padded = np.pad(planes, [(0, 0)] + [(2 * oversampling,) * 2] * 2)
    depth = (1 - frequencies(padded.shape[1:], oversampling) / min(cutoff, _WIDEST_BAND)) / _SOFT_EDGE + 0.5
    cut = fft.irfft2(fft.rfft2(padded) * ramp(depth), padded.shape[1:])
    rows, columns = (
        ramp(np.minimum(np.arange(size), np.arange(size)[::-1]) / (2 * oversampling)) for size in cut.shape[1:]
    )
    return cut * np.outer(rows, columns)
