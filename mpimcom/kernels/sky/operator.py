"""G, which turns a sky into the pixels of every exposure on a tile, and its transpose."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import ducc0
import numpy as np

from mpimcom.arrays import Complexes, Float64, Reals
from mpimcom.kernels.sky import gridding
from mpimcom.kernels.sky.gridding import GHOST
from mpimcom.kernels.sky.modes import Modes
from mpimcom.kernels.sky.variation import SAWTOOTH, add_times_position
from mpimcom.kernels.workspace import Workspace
from mpimcom.simd import compiled

# Each term of the PSF's series is an earlier one times x (0) or y (1).
_RECIPE = {1: (0, 0), 2: (0, 1), 3: (1, 1), 4: (1, 0), 5: (2, 1)}


@compiled("void(COMPLEX[:, :, ::1], COMPLEX[:, :, ::1], COMPLEX[:, ::1])")
def _blur(psf: Complexes, skies: Complexes, columns: Complexes) -> None:
    """Sum the terms' products into the FFT's order of rows, with zeros beyond the band."""
    highest = psf.shape[2] - 1
    for row in range(len(columns)):
        line = columns[row]
        for k in range(highest + 1):
            line[k] = 0
        if row <= highest or row >= len(columns) - highest:
            source = (row + highest) % len(columns)
            for term in range(len(psf)):
                factor, sky = psf[term, source], skies[term, source]
                for k in range(highest + 1):
                    line[k] += factor[k] * sky[k]


@compiled("void(COMPLEX[:, :, ::1], COMPLEX[:, :, ::1], COMPLEX[:, ::1])")
def _add_blur_transposed(psf: Complexes, sums: Complexes, columns: Complexes) -> None:
    highest = psf.shape[2] - 1
    for row in range(psf.shape[1]):
        line = columns[(row - highest) % len(columns)]
        for term in range(len(psf)):
            factor, total = psf[term, row], sums[term, row]
            for k in range(highest + 1):
                total[k] += np.conj(factor[k]) * line[k]


@dataclass(frozen=True)
class View:
    """One exposure on a tile. `psf` is (term, ky, kx): its transform's series in x / period and y / period."""

    xy: Float64
    psf: Complexes
    gain: float = 1.0  # by which its weight has multiplied its PSF and its values


def response(modes: Modes, views: Sequence[View]) -> Float64:
    """The diagonal of GᵀG."""
    total = np.zeros(modes.shape)
    for view in views:
        total += view.xy.shape[1] / modes.period**2 * np.abs(view.psf[0]) ** 2
    return total


class SkyOperator:
    def __init__(self, modes: Modes, views: Sequence[View], dtype: Any, workspace: Workspace) -> None:
        self.modes, self.dtype, self.complex = modes, np.dtype(dtype), np.result_type(dtype, np.complex64)
        self._workspace, self._terms = workspace, len(views[0].psf)
        factors = modes.to_grid.astype(dtype)
        self._psfs = [view.psf.astype(self.complex, copy=False) * factors for view in views]
        size = modes.grid_size
        self._places = [gridding.place((view.xy / modes.period + 0.5) * size, size, dtype) for view in views]
        self._taps = SAWTOOTH.astype(dtype)

    def _buffers(self) -> tuple[Complexes, Complexes, Reals]:
        size, array = self.modes.grid_size, self._workspace.array
        half = array("half", (size, size // 2 + 1), self.complex)
        return half, half[:, : self.modes.highest + 1], array("grid", (size + 2 * GHOST,) * 2, self.dtype)

    def forward(self, sky: Complexes) -> Iterable[Reals]:
        """Yield each exposure's pixels."""
        skies = self._workspace.array("skies", (self._terms, *sky.shape), self.complex)
        skies[0], skies[1:] = sky, 0
        for term in range(1, self._terms):
            source, axis = _RECIPE[term]
            add_times_position(skies[source].view(self.dtype), self._taps, axis, skies[term].view(self.dtype))
        half, band, grid = self._buffers()
        for psf, (corners, weights) in zip(self._psfs, self._places):
            _blur(psf, skies, half)
            half[:, band.shape[1] :] = 0
            ducc0.fft.c2c(band, axes=(0,), forward=False, out=band)
            ducc0.fft.c2r(half, axes=(1,), lastsize=len(half), forward=False, out=grid[GHOST:-GHOST, GHOST:-GHOST])
            values = np.empty(len(corners), self.dtype)
            gridding.sample(grid, corners, weights, values)
            yield values

    def transposed(self, pixels: Iterable[Reals | None]) -> Complexes:
        """Return GᵀI. An exposure given as None is left out."""
        sums = self._workspace.array("sums", (self._terms, *self.modes.shape), self.complex)
        sums[:] = 0
        half, band, grid = self._buffers()
        for psf, (corners, weights), values in zip(self._psfs, self._places, pixels):
            if values is not None:
                gridding.spread(grid, corners, weights, np.ascontiguousarray(values, self.dtype))
                ducc0.fft.r2c(grid[GHOST:-GHOST, GHOST:-GHOST], axes=(1,), out=half)
                ducc0.fft.c2c(band, axes=(0,), out=band)
                _add_blur_transposed(psf, sums, half)
        for term in range(self._terms - 1, 0, -1):
            source, axis = _RECIPE[term]
            add_times_position(sums[term].view(self.dtype), self._taps, axis, sums[source].view(self.dtype))
        return sums[0].copy()

    def normal(self, sky: Complexes) -> Complexes:
        """Return GᵀG s. The exposures pass through one at a time, while their weights are in cache."""
        return self.transposed(self.forward(sky))
