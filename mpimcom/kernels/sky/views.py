"""Cutting one tile's part out of the exposures."""

import numpy as np

from mpimcom.arrays import Float32, Float64, Integers
from mpimcom.geometry.ramp import ramp

_TAPER = 10.0  # native pixels


def taper(xy: Float64, period: float, margin: float) -> Float32:
    """Fades the values to zero at the square's edge, where they would wrap onto unrelated sky."""
    fades, width = np.ones(xy.shape[1], np.float32), min(_TAPER, margin / 2)
    for line in xy:
        near = np.flatnonzero(np.abs(line) > period / 2 - width)
        fades[near] *= ramp(((period / 2 - np.abs(line.take(near))) / width).astype(np.float32))
    return fades


def in_square(xy: Float64, period: float) -> Integers:
    """Return the pixels that lie in a periodic square."""
    return np.flatnonzero((np.abs(xy[0]) < period / 2) & (np.abs(xy[1]) < period / 2))
