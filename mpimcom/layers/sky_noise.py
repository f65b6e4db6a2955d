"""A draw of the noise of an exposure's empty sky, for shear codes. It has no photons of sources.

A detector's 1/f noise correlates the pixels of a row, and whatever the cleaning leaves of that is drawn too. The sky
correlates pixels alike in all directions, so the rows' correlation less the columns' is the detector's.
"""

import numpy as np
from astropy.stats import mad_std
from scipy import fft, ndimage, signal

from mpimcom.arrays import Float32, Float64, Mask, Reals
from mpimcom.files import Location
from mpimcom.geometry.window import Window
from mpimcom.layers.base import Canvas
from mpimcom.layers.noise import NoiseLayer, deviates

_STREAM = 2  # of random numbers, apart from those of other layers with the same seed
_SAMPLE = 768  # pixels on a side, at most, on which the correlation is measured
_LONGEST_LAG = 127  # pixels, which is about the width of a readout channel
_SOURCE_SIDE = 7  # pixels, of the box that shows sources
_CLIP = 3.5  # σ
_SIGNIFICANT = 4.0  # σ, of the correlation at any range of lags


def _covariances(values: Reals, is_sky: Mask, lags: int) -> tuple[Float64, Float64]:
    """Return the covariance along the rows at each lag from 1, and the number of pairs that it rests on."""
    size = fft.next_fast_len(values.shape[1] + lags, real=True)
    products, pairs = (
        fft.irfft((np.abs(fft.rfft(each, size)) ** 2).sum(0), size)[1 : lags + 1]
        for each in (np.where(is_sky, values, 0).astype(np.float64), is_sky.astype(np.float64))
    )
    return products / np.maximum(pairs, 1), np.maximum(pairs, 1)


def row_correlation(values: Reals, is_usable: Mask) -> Float64:
    """Return the rows' correlation less the columns', at each lag from 1. `values` are in units of the noise."""
    lags = min(_LONGEST_LAG, min(values.shape) // 3)
    if lags < 1 or not is_usable.any():
        return np.zeros(0)
    values = values - np.median(values[is_usable])
    smoothed = ndimage.uniform_filter(np.where(is_usable, values, 0), _SOURCE_SIDE)
    is_source = ndimage.maximum_filter(smoothed > _CLIP * mad_std(smoothed[is_usable]), _SOURCE_SIDE)
    is_sky = is_usable & ~is_source & (np.abs(values) < _CLIP)
    values = values - np.mean(values, where=is_sky)
    (along_rows, pairs), (along_columns, _) = _covariances(values, is_sky, lags), _covariances(values.T, is_sky.T, lags)
    octaves = np.log2(np.arange(1, lags + 1)).astype(int)
    counts = np.bincount(octaves, pairs)
    means = np.bincount(octaves, (along_rows - along_columns) * pairs) / counts
    return means[octaves] if (np.abs(means) * np.sqrt(counts / 2) > _SIGNIFICANT).any() else np.zeros(0)


def row_filter(correlation: Float64) -> Float64:
    """Return the taps that give white noise some correlation, and leave its differences of neighbours as they are."""
    size = 4 * len(correlation)
    covariance = np.r_[1 + correlation[0], correlation]
    power = fft.hfft(covariance * np.cos(np.pi / 2 * np.linspace(0, 1, len(covariance)) ** 4), size)
    taps = fft.fftshift(fft.ifft(np.sqrt(np.maximum(power, 0))).real)
    return np.asarray(taps[1:], np.float64)


class SkyNoise(NoiseLayer):
    def files(self, canvas: Canvas) -> list[Location]:
        return canvas.exposure.files()

    def draw(self, canvas: Canvas, window: Window) -> Float32:
        exposure, seed = canvas.exposure, canvas.seed(self.number or 0)
        if not (noise := np.float32(exposure.correction.noise)):
            return np.zeros(window.shape, np.float32)
        sample = canvas.corrected(exposure.surroundings.middle_pixel.grown(_SAMPLE // 2) & exposure.surroundings)
        correlation = row_correlation(sample.image / noise, sample.usable & np.isfinite(sample.image))
        taps = row_filter(correlation) if correlation.size else np.ones(1)
        wider = Window(window.y0, window.y1, window.x0, window.x1 + len(taps) - 1)
        return np.asarray(
            noise * signal.fftconvolve(deviates(seed, wider, _STREAM).astype(float), taps[None], "valid", 1), np.float32
        )
