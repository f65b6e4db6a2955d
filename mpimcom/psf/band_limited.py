"""What makes a measured PSF fit to coadd with: a cut at the optical limit, and a model for what was not measured."""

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


def _shared_area(first: float, second: float, apart: Float64) -> Float64:
    """Of two discs with these radii."""
    apart = np.clip(apart, abs(first - second) + 1e-12, first + second)
    angles = [
        np.arccos(np.clip((apart**2 + a**2 - b**2) / (2 * apart * a), -1, 1))
        for a, b in ((first, second), (second, first))
    ]
    return np.add.reduce(
        [radius**2 * (angle - np.sin(2 * angle) / 2) for radius, angle in zip((first, second), angles)]
    )


def aperture_transfer(frequency: Float64, lambda_over_d: float, obscuration: float) -> Float64:
    """The transform of an obscured Airy pattern, averaged over a band that is a fifth wide."""
    inner, total = max(obscuration, 1e-3), np.zeros_like(frequency)
    for share in (0.92, 1.0, 1.08):
        apart = 2 * frequency * lambda_over_d * share
        total += _shared_area(1, 1, apart) - 2 * _shared_area(1, inner, apart) + _shared_area(inner, inner, apart)
    return total / (3 * np.pi * (1 - inner**2))


def aperture_psf(side: int, oversampling: int, lambda_over_d: float, obscuration: float, blur: float) -> Float64:
    """A round mirror's PSF with the pixel response and a Gaussian of variance `blur`. Its sum lacks the far wings."""
    size = 2 * side
    along = fft.fftfreq(size) * oversampling
    frequency = np.hypot(along[:, None], along)
    line = np.sinc(along) * np.exp(-2 * np.pi**2 * blur * along**2 - 1j * np.pi * along * (side - 1) / oversampling)
    return fft.ifft2(aperture_transfer(frequency, lambda_over_d, obscuration) * np.outer(line, line)).real[:side, :side]
