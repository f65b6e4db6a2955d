"""Cutting one tile's part out of the exposures."""

import numpy as np

from mpimcom.arrays import Float32, Float64, Integers
from mpimcom.geometry.ramp import ramp

_TAPER = 10.0  # native pixels


def taper(xy: Float64, period: float, margin: float) -> Float32:
    """Fades the values to zero at the square's edge, where they would wrap onto unrelated sky."""
    fades = np.ones(xy.shape, np.float32)
    depths = (period / 2 - np.abs(xy)) / min(_TAPER, margin / 2)
    fades[depths < 1] = ramp(depths[depths < 1])
    return fades[0] * fades[1]


def scattered_order(count: int) -> Integers:
    """Interleave eight stretches of a list. Neighbouring pixels write to the same grid cells, and would wait."""
    order = np.arange((count + 7) // 8 * 8).reshape(8, (count + 7) // 8).T.ravel()
    return order[order < count]


def in_square(xy: Float64, period: float) -> Integers:
    """Return the pixels that lie in a periodic square, in an order that is quick to grid."""
    inside = np.flatnonzero((np.abs(xy) < period / 2).all(0))
    return inside[scattered_order(inside.size)]
