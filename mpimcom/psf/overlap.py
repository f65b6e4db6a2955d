"""Overlaps of sampled PSFs, (P ⋆ Q)(d) = Σ P(x + d) Q(x), from their transforms.

A *spectrum* keeps the frequencies |ky| ≤ K and 0 ≤ kx ≤ K, in shape (2K + 1, K + 1). Optical PSFs fill a
twentieth of the plane, so a table is two small matrix products over just the lags that are asked for.
"""

from functools import lru_cache

import ducc0
import numpy as np

from mpimcom.arrays import Complexes, Float64
from mpimcom.geometry.window import Window
from mpimcom.psf.interpolate import BORDER
from mpimcom.psf.lattice import Lattice

_FFT_ABOVE = 5e7  # multiply-adds at which a whole FFT beats the matrix products


def narrowed(spectrum: Complexes, band: int) -> Complexes:
    middle = spectrum.shape[-1] - 1
    return spectrum[..., middle - band : middle + band + 1, : band + 1]


@lru_cache(maxsize=64)
def _waves(period: int, band: int, lags: Window) -> tuple[Complexes, Float64]:
    """Return the matrices that sum a spectrum along y, and then take the real part of its sum along x."""
    along_y = np.exp(2j * np.pi / period * np.outer(lags.rows, np.arange(-band, band + 1)))
    along_x = np.exp(-2j * np.pi / period * np.outer(lags.columns, np.arange(band + 1))) * 2
    along_x[:, 0] /= 2
    if 2 * band == period:  # the Nyquist frequency stands for both its signs
        along_x[:, -1] /= 2
        along_y[:, 0] = 0
    return along_y, np.ascontiguousarray(along_x.view(np.float64).T) / period**2


class Overlaps:
    """Transforms and overlap tables on one lattice. `dropped_power` is the share of a PSF's norm that may be cut."""

    def __init__(self, lattice: Lattice, dropped_power: float) -> None:
        self.lattice, self.dropped_power = lattice, dropped_power
        self.reach = lattice.size // 2
        # Only lags up to `reach` are kept, so wrapping may spoil the others. AMPPEN is defined on the doubled grid.
        shortest = 2 * ducc0.fft.good_size((lattice.size + self.reach + 1) // 2, True)
        self.period = 2 * (lattice.size + 1) if lattice.penalised else shortest

    def spectrum(self, samples: Float64, band: int | None = None) -> Complexes:
        """Transform a sampled PSF. Without `band`, keep the narrowest one that holds it."""
        padded = np.zeros((self.period, self.period))
        padded[: samples.shape[0], : samples.shape[1]] = samples
        half = band or self.period // 2
        frequencies = np.arange(-half, half + 1)
        spectrum = ducc0.fft.r2c(padded)[frequencies, : half + 1]
        if self.lattice.penalised:
            cycles = frequencies * self.lattice.oversampling / self.period
            spectrum *= self.lattice.penalty(cycles, cycles[half:])
        if band is None:
            ring = np.maximum.outer(np.abs(frequencies), frequencies[half:])
            beyond = np.cumsum(np.bincount(ring.ravel(), np.abs(spectrum.ravel()) ** 2)[::-1])[::-1]
            band = max(int(np.count_nonzero(beyond > self.dropped_power * beyond[0])) - 1, 1)
        return np.ascontiguousarray(narrowed(spectrum, band))

    def lags(self, y_low: float, y_high: float, x_low: float, x_high: float) -> Window:
        """The part of a table that serves interpolation between these lags, with its border of zeros."""
        wanted = Window.bounding(np.array([y_low, y_high]), np.array([x_low, x_high])).grown(6)
        return wanted & Window.around(0, 0, self.reach + BORDER)

    def table(self, first: Complexes, second: Complexes, lags: Window) -> Float64:
        """Return the overlap of two spectra on a window of lags. It is zero beyond the lattice."""
        band = min(first.shape[1], second.shape[1]) - 1
        product = narrowed(first, band) * narrowed(second, band).conj()
        kept = lags & Window.around(0, 0, self.reach)
        if not kept:
            return np.zeros(lags.shape)
        if kept.shape[0] * band * (8 * band + 2 * kept.shape[1]) > _FFT_ABOVE:
            values = self._by_fft(product, kept)
        else:
            along_y, along_x = _waves(self.period, band, kept)
            values = (along_y @ product).view(np.float64) @ along_x
        if kept == lags:
            return values
        table = np.zeros(lags.shape)
        table[kept.within(lags)] = values
        return table

    def _by_fft(self, product: Complexes, lags: Window) -> Float64:
        band = product.shape[1] - 1
        columns = np.zeros((self.period, band + 1), complex)
        columns[np.arange(-band, band + 1)] = product
        rows = np.zeros((lags.shape[0], self.period // 2 + 1), complex)
        rows[:, : band + 1] = ducc0.fft.c2c(columns, axes=(0,), forward=False, inorm=2)[lags.rows]
        values = ducc0.fft.c2r(rows, axes=(1,), lastsize=self.period, forward=False, inorm=2)
        return values.take(lags.columns, axis=1)

    def norm(self, spectrum: Complexes) -> float:
        """C, the sum of squares."""
        return float(self.table(spectrum, spectrum, Window.square(1))[0, 0])
