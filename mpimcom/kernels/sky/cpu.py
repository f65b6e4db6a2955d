"""The Sky kernel's back end for processors: ducc0's FFTs, and compiled loops."""

from collections.abc import Sequence
from typing import Any

import ducc0
import numpy as np

from mpimcom.arrays import Complexes, Float64, Reals, Stored
from mpimcom.kernels.sky import gridding
from mpimcom.kernels.sky.gridding import GHOST, WIDTH, Places
from mpimcom.kernels.sky.modes import make_real
from mpimcom.kernels.sky.variation import SAWTOOTH, add_times_position
from mpimcom.simd import compiled
from mpimcom.workspace import Workspace

_Products = Sequence[tuple[Complexes, Complexes]]


@compiled("f8(REAL[:, ::1], REAL[:, ::1])", reorder=True)
def _dot(a: Reals, b: Reals) -> float:
    """On real views of the modes."""
    total = 0.0
    for row in range(len(a)):
        for k in range(a.shape[1]):
            total += 2 * np.float64(a[row, k] * b[row, k])
        total -= np.float64(a[row, 0] * b[row, 0] + a[row, 1] * b[row, 1])
    return total


@compiled("void(REAL[::1], REAL, REAL, REAL[::1])")
def _combine(out: Reals, keep: float, factor: float, other: Reals) -> None:
    for k in range(out.size):
        out[k] = keep * out[k] + factor * other[k]


@compiled("void(COMPLEX[:, :, ::1], COMPLEX[:, :, ::1], COMPLEX[:, ::1])")
def _add_products(factors: Complexes, skies: Complexes, half: Complexes) -> None:
    """`half` has the FFT's order of rows."""
    highest, cut = factors.shape[2] - 1, skies.shape[2] - factors.shape[2]
    for row in range(factors.shape[1]):
        line = half[(row - highest) % len(half)]
        for term in range(len(factors)):
            factor, sky = factors[term, row], skies[term, row + cut]
            for k in range(highest + 1):
                line[k] += factor[k] * sky[k]


@compiled("void(COMPLEX[:, :, ::1], COMPLEX[:, :, ::1], COMPLEX[:, ::1])")
def _add_products_transposed(factors: Complexes, sums: Complexes, half: Complexes) -> None:
    highest, cut = factors.shape[2] - 1, sums.shape[2] - factors.shape[2]
    for row in range(factors.shape[1]):
        line = half[(row - highest) % len(half)]
        for term in range(len(factors)):
            factor, total = factors[term, row], sums[term, row + cut]
            for k in range(highest + 1):
                total[k] += np.conj(factor[k]) * line[k]


class Cpu:
    """A `Backend`. Its grids are views of the workspace's buffers, inside their ghost cells."""

    def __init__(self, dtype: Any, workspace: Workspace) -> None:
        self.dtype, self._complex = np.dtype(dtype), np.result_type(dtype, np.complex64)
        self._workspace, self._sawtooth = workspace, SAWTOOTH.astype(dtype)

    def put(self, array: Stored) -> Stored:
        return np.array(array, self._complex if np.iscomplexobj(array) else self.dtype, order="C")

    def get(self, array: Stored) -> Stored:
        return array

    def zeros(self, shape: tuple[int, ...], name: str = "") -> Complexes:
        if not name:
            return np.zeros(shape, self._complex)
        array = self._workspace.array(name, shape, self._complex)
        array.view(np.uint8).fill(0)
        return array

    def dot(self, a: Complexes, b: Complexes) -> float:
        return _dot(a.view(self.dtype), b.view(self.dtype))

    def combine(self, out: Complexes, keep: float, factor: float, other: Complexes) -> None:
        real = self.dtype.type
        _combine(out.view(real).reshape(-1), real(keep), real(factor), other.view(real).reshape(-1))

    def make_real(self, modes: Complexes) -> Complexes:
        return make_real(modes)

    def add_times_position(self, modes: Complexes, axis: int, out: Complexes) -> None:
        add_times_position(modes.view(self.dtype), self._sawtooth, axis, out.view(self.dtype))

    def _padded(self, size: int, name: str = "grid") -> Reals:
        return self._workspace.array(name, (size + WIDTH,) * 2, self.dtype)

    def to_grid(self, size: int, products: _Products) -> Reals:
        half = self.zeros((size, size // 2 + 1), "half")
        for factors, skies in products:
            _add_products(factors, skies, half)
        band, grid = half[:, : products[0][0].shape[2]], self._padded(size)[GHOST:-GHOST, GHOST:-GHOST]
        ducc0.fft.c2c(band, axes=(0,), forward=False, out=band)
        return ducc0.fft.c2r(half, axes=(1,), lastsize=size, forward=False, out=grid)

    def add_from_grid(self, grid: Reals, products: _Products) -> None:
        half = self._workspace.array("half", (len(grid), len(grid) // 2 + 1), self._complex)
        band = half[:, : products[0][0].shape[2]]
        ducc0.fft.r2c(grid, axes=(1,), out=half)
        ducc0.fft.c2c(band, axes=(0,), out=band)
        for factors, sums in products:
            _add_products_transposed(factors, sums, half)

    def place(self, cells: Float64, size: int) -> Places:
        return gridding.place(cells, size, self.dtype)

    def sample(self, grid: Reals, places: Places) -> Reals:
        values = np.empty(len(places.corners), self.dtype)
        gridding.transfer(self._padded(len(grid)), None, places, values)
        return values

    def spread(self, size: int, places: Places, values: Reals) -> Reals:
        gridding.transfer(None, padded := self._padded(size), places, np.ascontiguousarray(values, self.dtype))
        return padded[GHOST:-GHOST, GHOST:-GHOST]

    def resample(self, grid: Reals, places: Places, weights: Reals | None = None) -> Reals:
        values = self._workspace.array("pixels", places.corners.shape, self.dtype)
        gridding.transfer(
            self._padded(len(grid)), padded := self._padded(len(grid), "resampled"), places, values, weights
        )
        return padded[GHOST:-GHOST, GHOST:-GHOST]
