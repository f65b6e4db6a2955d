"""Power spectra of noise layers."""

import numpy as np

from mpimcom.arrays import Float64, Integers, Reals

BINNING = 8
COVERAGE_BINS = 5


def power_2d(image: Reals, pixel_arcsec: float) -> Float64:
    """Return the spectrum of a square image in arcsec², centred and averaged in 8 × 8 bins."""
    side = len(image) // BINNING * BINNING
    power = np.abs(np.fft.fft2(image[:side, :side].astype(np.float64))) ** 2 * (pixel_arcsec / side) ** 2
    return np.fft.fftshift(power).reshape(side // BINNING, BINNING, -1, BINNING).mean((1, 3))


def power_1d(power: Float64, pixel_arcsec: float) -> tuple[Float64, Float64, Float64]:
    """Return each annulus's mean frequency in cycles per arcsec, its mean power, and that mean's standard error."""
    count = len(power) // 2
    radius = np.hypot(*(np.indices(power.shape) - count)).ravel()
    annulus = (count * (radius / radius.max())).astype(int)
    members = np.bincount(annulus)

    def mean(values: Float64) -> Float64:
        return np.bincount(annulus, values) / np.maximum(members, 1)

    level = mean(power.ravel())
    error = np.sqrt(mean((power.ravel() - level[annulus]) ** 2) / np.maximum(members, 1))
    return mean(radius)[1:] / (len(power) * pixel_arcsec), level[1:], error[1:]


def coverage_bins(coverages: Float64) -> tuple[Float64, Integers]:
    """Return the edges of five equal bins of mean coverage, and each block's bin."""
    edges = np.linspace(coverages.min(), coverages.max(), COVERAGE_BINS + 1)
    return edges, np.digitize(coverages, edges[1:-1], right=True)
