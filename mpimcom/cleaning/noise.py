"""The noise of an exposure's background, and the weight that follows from it."""

from dataclasses import dataclass

import numpy as np

from mpimcom.arrays import Float64, Mask, Reals

_SAMPLE = 200_000
_LEAST_SAMPLE = 200
_TRUSTED_RATIO = 1.3  # of the measured noise to the stated, beyond which a file's errors are scaled up
_ROUNDING = 1e-5  # of the values, below which scatter is not noise


@dataclass(frozen=True)
class Noise:
    sigma: float  # 0 for a simulation that has none
    variance_scale: float = 1.0  # by which the file's own variances must be multiplied


def robust_sigma(values: Reals) -> float:
    return float(1.4826 * np.median(np.abs(values - np.median(values))))


def measured_sigma(image: Reals, good: Mask) -> float:
    """From second differences along rows, which neither stripes nor gradients enter.

    They skip a pixel, since interpixel capacitance correlates neighbours.
    """
    step = max(image.size // _SAMPLE, 1)
    rows, usable = image[::step].astype(np.float64), good[::step]
    differences = (rows[:, :-4] + rows[:, 4:] - 2 * rows[:, 2:-2])[usable[:, :-4] & usable[:, 4:] & usable[:, 2:-2]]
    differences = differences[differences != 0]  # a simulation may fill only part of its detector
    if differences.size < _LEAST_SAMPLE:
        return 0.0
    sigma = robust_sigma(differences) / np.sqrt(6)
    # What scatter a noiseless image has comes from its sources, and is far from Gaussian.
    is_noise = np.mean(np.abs(differences) < 0.1 * np.sqrt(6) * sigma) < 0.15
    return sigma if is_noise and sigma > _ROUNDING * np.median(np.abs(rows[usable])) else 0.0


def background_noise(image: Reals, variance: Reals | None, good: Mask) -> Noise:
    """Most pixels are sky, so the median variance leaves out the sources' own photons.

    A weight that followed those would make the PSF depend on brightness.
    """
    measured = measured_sigma(image, good)
    step = max(image.size // _SAMPLE, 1)
    stated = np.zeros(0) if variance is None else variance[::step][good[::step]]
    stated = stated[np.isfinite(stated) & (stated > 0)]
    if stated.size < max(_LEAST_SAMPLE, 0.5 * good[::step].sum()):
        return Noise(measured, 0.0)
    sigma = float(np.sqrt(np.median(stated)))
    if measured > _TRUSTED_RATIO * sigma:
        return Noise(measured, (measured / sigma) ** 2)
    return Noise(sigma)


def typical_noise(sigmas: Float64) -> float:
    """The noise of an exposure of unit weight, for which κ and Σ have their usual meaning."""
    return float(np.median(sigmas[sigmas > 0])) if (sigmas > 0).any() else 0.0
