"""Cutting one tile's part out of the exposures."""

import numpy as np

from mpimcom.arrays import Float32, Float64, Integers
from mpimcom.geometry.ramp import ramp

_TAPER = 10.0  # native pixels
_BAND = 8.0  # native pixels of x, whose lines of the grid stay in the nearest cache


def taper(xy: Float64, period: float, margin: float) -> Float32:
    """Fades the values to zero at the square's edge, where they would wrap onto unrelated sky."""
    fades, width = np.ones(xy.shape[1], np.float32), min(_TAPER, margin / 2)
    for line in xy:
        near = np.flatnonzero(np.abs(line) > period / 2 - width)
        fades[near] *= ramp(((period / 2 - np.abs(line.take(near))) / width).astype(np.float32))
    return fades


def scattered_order(count: int) -> Integers:
    """Interleave eight stretches of a list. Neighbouring pixels write to the same grid cells, and would wait."""
    order = np.arange((count + 7) // 8 * 8).reshape(8, (count + 7) // 8).T.ravel()
    return order[order < count]


def in_square(xy: Float64, period: float) -> Integers:
    """Return the pixels that lie in a periodic square, in an order that is quick to grid."""
    inside = np.flatnonzero((np.abs(xy) < period / 2).all(0))
    bands = ((xy[0].take(inside) + period / 2) / _BAND).astype(np.uint16)
    return inside[np.argsort(bands, kind="stable")][scattered_order(inside.size)]
