"""A PSF that varies over a tile, as a Taylor series in the source's position.

G s = Σ Gₐᵦ * (xᵃ yᵇ s). The products xᵃ yᵇ s are the same for every exposure, so the series costs no more FFTs.
On a periodic square x is a sawtooth; a few harmonics match it except in the margins.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebpts1
from numpy.polynomial.polynomial import polyvander

from mpimcom.arrays import Complexes, Float64, Reals, Stored
from mpimcom.geometry.window import Window

POWERS = ((0, 0), (1, 0), (0, 1), (1, 1), (2, 0), (0, 2))  # of x and y
WHOLE_ORDERS = 1, 3, 6  # terms
_NEGLIGIBLE = 3e-5  # a term's size at the tile's side, over the PSF's
_DROPPED = 1e-5  # the same, for the part of all the terms that lies beyond their band
_QUADRATIC_REACH = 15_000 / 11  # native pixels: the widest stretch over which three nodes follow a PSF
_HARMONICS = 6
_MATCHED = 0.84  # of the period
_REACH = np.array([(_MATCHED / 2) ** sum(powers) for powers in POWERS])  # of each power, at the tile's side


def _sawtooth() -> Reals:
    x = np.linspace(0, _MATCHED / 2, 200)
    return np.linalg.lstsq(np.sin(2 * np.pi * np.outer(x, np.arange(1, _HARMONICS + 1))), x)[0]


SAWTOOTH = _sawtooth()  # x / period ≈ Σ SAWTOOTH[h − 1] sin(2π h x / period)


@dataclass(frozen=True)
class NodeGrid:
    """Points at which an exposure's PSF is transformed, once for the whole block."""

    centre: tuple[float, float]
    half_size: tuple[float, float]
    count: int  # along each axis

    @classmethod
    def over(cls, box: Window, pixel: float) -> "NodeGrid":
        """For a window of output pixels, each `pixel` native pixels wide."""
        count = min(3 + int(max(box.shape) * pixel / _QUADRATIC_REACH), 6)
        return cls(((box.x0 + box.x1) / 2, (box.y0 + box.y1) / 2), (box.shape[1] / 2, box.shape[0] / 2), count)

    def points(self) -> list[tuple[float, float]]:
        x, y = (middle + half * chebpts1(self.count) for middle, half in zip(self.centre, self.half_size))
        return [(float(column), float(row)) for row in y for column in x]

    def taylor(self, x: float, y: float, unit: float) -> Float64:
        """Return (term, point): the weights that give the series about (x, y), in steps of `unit`."""
        weights = []
        for about, middle, half in zip((x, y), self.centre, self.half_size):
            nodes = (middle + half * chebpts1(self.count) - about) / unit
            weights.append(np.linalg.inv(polyvander(nodes, self.count - 1)))
        return np.array([np.outer(weights[1][b], weights[0][a]).ravel() for a, b in POWERS])

    def series(self, spectra: Complexes, x: float, y: float, unit: float) -> Complexes:
        """Return (term, ky, kx) from the complex64 transforms at the points, without the orders that don't matter."""
        weights = self.taylor(x, y, unit).astype(np.float32)
        last = np.flatnonzero(_sizes(np.tensordot(weights, sparse_sample(spectra), 1)) > _NEGLIGIBLE)[-1]
        count = next(count for count in WHOLE_ORDERS if count > last)
        terms = weights[:count] @ spectra.view(np.float32).reshape(len(spectra), -1)
        return terms.view(np.complex64).reshape(-1, *spectra.shape[1:])


def sparse_sample(modes: Stored) -> Stored:
    """Some 50 rows and 25 columns, which tell a PSF's size and shape well enough."""
    step = 1 + modes.shape[-1] // 24
    return modes[..., modes.shape[-2] // 2 % step :: step, ::step]


def term_sizes(series: Complexes) -> Float64:
    """Each of POWERS at the tile's side, over the PSF. A series is (term, ky, kx), and may end early."""
    return _sizes(sparse_sample(series))


def _sizes(sample: Stored) -> Float64:
    norms = np.linalg.norm(sample, axis=(1, 2)).astype(float)
    return np.pad(norms / norms[0], (0, len(POWERS) - len(sample))) * _REACH


def varying_band(series: Complexes) -> int:
    """The K up to which the terms after the first matter."""
    rows, width = series.shape[1:]
    ring = sparse_sample(np.maximum.outer(np.abs(np.arange(rows) - (width - 1)), np.arange(width))).ravel()
    power = np.abs(sparse_sample(series).reshape(len(series), -1)) ** 2
    beyond = np.cumsum(np.bincount(ring, _REACH[1 : len(series)] ** 2 @ power[1:])[::-1])
    return min(int(np.count_nonzero(beyond > _DROPPED**2 * power[0].sum())) + 2 * _HARMONICS, width - 1)
