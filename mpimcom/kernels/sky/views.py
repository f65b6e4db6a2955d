"""Cutting one tile's part out of the exposures."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mpimcom.arrays import Complexes, Float32, Float64, Integers
from mpimcom.geometry.ramp import ramp
from mpimcom.kernels.sky.operator import View
from mpimcom.kernels.sky.variation import needed_terms

_TAPER = 10.0  # native pixels


@dataclass(frozen=True)
class Samples:
    """One exposure in and around a tile."""

    xy: Float64  # (2, pixel)
    values: Float32  # (layer, pixel)
    psf: Complexes  # (term, ky, kx): the series of `variation.POWERS` about the tile's centre
    gain: float = 1.0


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


def cut_views(exposures: Iterable[Samples], period: float, margin: float) -> tuple[list[View], list[Float32]]:
    """Return the exposures that have pixels in the tile's square, and their tapered layers."""
    positions, series, values, gains = [], [], [], []
    for samples in exposures:
        if (inside := np.flatnonzero((np.abs(samples.xy) < period / 2).all(0))).size:
            inside = inside[scattered_order(inside.size)]
            positions.append(samples.xy.take(inside, axis=1))
            values.append(samples.values.take(inside, axis=1) * taper(positions[-1], period, margin))
            series.append(samples.psf)
            gains.append(samples.gain)
    count = needed_terms(series) if series else 0
    return [View(xy, terms[:count].copy(), gain) for xy, terms, gain in zip(positions, series, gains)], values
