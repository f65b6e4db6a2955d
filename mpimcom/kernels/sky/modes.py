"""A real sky on a periodic square, as orthonormal Fourier modes of shape (2K + 1, K + 1): |ky| ≤ K, 0 ≤ kx ≤ K."""

import math
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import Any

import ducc0
import numpy as np

from mpimcom.arrays import Complexes, Float64, Reals
from mpimcom.geometry.ramp import ramp
from mpimcom.kernels.sky.gridding import WIDTH, kernel_transform
from mpimcom.psf.lattice import Lattice
from mpimcom.psf.spectrum import highest_frequency

_DROPPED_POWER = 1e-6
_BAND_STEP = 0.05  # cycles per pixel; coarse, so that neighbouring blocks choose alike
_WIDEST_BAND = 2.1  # just past the pixel's second null; beyond it a PSF file holds only its own noise
SOFT_EDGE = 0.1  # cycles per pixel
_FIVE_COST = 0.1  # the share that each factor of 5 in its size adds to an FFT's time
_SPARED = 0.01  # of a band, that may go for the sake of a smaller grid. Its soft edge has nearly nothing there


def band_limit(samples: Float64, oversampling: int, dropped_power: float = _DROPPED_POWER) -> float:
    """The band that a sampled PSF needs along either axis, with its soft edge."""
    steps = math.ceil(highest_frequency(samples, oversampling, dropped_power) / _BAND_STEP + 0.5)
    return min(_BAND_STEP * steps + SOFT_EDGE, _WIDEST_BAND, oversampling / 2)


@cache
def grid_size(highest: int) -> int:
    """Of the quickest grid that holds the modes up to K. It has no prime factor over 5."""
    halves = [ducc0.fft.good_size(max(highest + 1, WIDTH), True)]
    for _ in range(3):
        halves.append(ducc0.fft.good_size(halves[-1] + 1, True))
    costs = [half**2 * (1 + _FIVE_COST * sum(half % 5**power == 0 for power in range(1, 5))) for half in halves]
    return 2 * int(halves[np.argmin(costs)])


def make_real(modes: Complexes) -> Complexes:
    """Make the modes with kx = 0 the conjugates of their mirror images, in place.

    That column is stored twice over, so rounding can add a part that belongs to no real sky. No pixel sees that part
    and only κ holds it, so a solver would spend thousands of steps on it.
    """
    column = modes[:, 0]
    modes[:, 0] = (column + column[::-1].conj()) / 2
    return modes


def inner_band(modes: Any, highest: int) -> Any:
    """A view of the modes up to a lower K, along the last two axes."""
    cut = modes.shape[-1] - 1 - highest
    return modes[..., cut : modes.shape[-2] - cut, : highest + 1]


@dataclass(frozen=True)
class Modes:
    period: float
    highest: int  # K

    @property
    def shape(self) -> tuple[int, int]:
        return 2 * self.highest + 1, self.highest + 1

    @cached_property
    def ky(self) -> Float64:
        return np.arange(-self.highest, self.highest + 1) / self.period

    @property
    def kx(self) -> Float64:
        return self.ky[self.highest :]

    @cached_property
    def multiplicity(self) -> Float64:
        """A mode with kx > 0 stands for its mirror image too."""
        return np.where(self.kx > 0, 2.0, 1.0)

    @cached_property
    def grid_size(self) -> int:
        return grid_size(self.highest)

    def _square(self, line: Reals | Complexes) -> Any:
        return np.outer(line, line[self.highest :])

    @property
    def _to_grid(self) -> Float64:
        signs = (-1.0) ** np.arange(self.ky.size)
        return signs / kernel_transform(self.ky * self.period / self.grid_size) / math.sqrt(self.period)

    @cached_property
    def grid_factors(self) -> Float64:
        """Those that undo the gridding kernel, and put the tile's centre in the middle of the grid."""
        return self._square(self._to_grid)

    @cached_property
    def rough_grid_factors(self) -> Complexes:
        """The same as complex64, which a back end takes with no conversion."""
        return self._square(self._to_grid.astype(np.complex64))

    @property
    def _soft_edge(self) -> Float64:
        return ramp((self.ky[-1] - np.abs(self.ky)) / SOFT_EDGE)

    @cached_property
    def soft_edge(self) -> Float64:
        """Fades a PSF's transform out at the band's edge. A sharp cut would ring across the tile, and show as seams."""
        return self._square(self._soft_edge)

    @cached_property
    def image_factors(self) -> Complexes:
        """Those that make an image of a density, with a soft edge."""
        return self._square((self._soft_edge / math.sqrt(self.period)).astype(np.complex64))

    def gaussian(self, sigma: float, dtype: type = np.float64) -> Reals:
        """Its far tail is cut, since arithmetic on numbers that small is very slow."""
        line = np.exp(-2 * (np.pi * sigma * self.ky) ** 2)
        return self._square(np.where(line > 1e-12, line, 0).astype(dtype))

    def norm(self, modes: Complexes) -> float:
        return math.sqrt((np.abs(modes) ** 2).sum(0, dtype=np.float64) @ self.multiplicity)

    def transformer(self, lattice: Lattice, dtype: type = np.complex64) -> "Waves":
        offsets = lattice.offsets / lattice.oversampling
        return Waves(self, offsets, offsets, dtype)


shared_modes = lru_cache(8)(Modes)  # tiles often ask for the same, and with them share their factors


def modes_for(period: float, highest: float) -> Modes:
    """Up to about that K."""
    return shared_modes(period, min(int(highest), grid_size(math.ceil((1 - _SPARED) * highest)) // 2 - 1))


class Waves:
    """Sums between the modes and a rectangular grid of points, as two real matrix products.

    Along y, the modes ±ky share their cosines and sines.
    """

    def __init__(self, modes: Modes, x: Float64, y: Float64, dtype: type = np.complex64) -> None:
        self.modes, self._complex = modes, np.dtype(dtype)
        self._real = real = np.finfo(self._complex).dtype
        turns = (np.outer(at, modes.kx) for at in (x, y))
        along_x, along_y = (((each - np.rint(each)) * (2 * np.pi)).astype(real) for each in turns)
        self._along_x = np.stack([np.cos(along_x), -np.sin(along_x)], -1).reshape(len(x), -1)
        self._along_y = np.hstack([np.cos(along_y), np.sin(along_y)])

    def image(self, coefficients: Complexes) -> Reals:
        modes = self.modes
        scaled = coefficients.astype(self._complex) * (modes.multiplicity / modes.period).astype(self._real)
        up, down = scaled[modes.highest :], scaled[modes.highest :: -1]
        folded = np.vstack([up + down, 1j * (up - down)])
        folded[0] /= 2
        return self._along_y @ folded.view(self._real) @ self._along_x.T

    def transform(self, values: Float64) -> Complexes:
        """Return Σ value · exp(−2πi k·r) over the points."""
        even, odd = np.split((self._along_y.T @ (values.astype(self._real) @ self._along_x)).view(self._complex), 2)
        odd *= 1j
        return np.vstack([(even + odd)[:0:-1], even - odd])
