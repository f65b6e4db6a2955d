"""The Sky kernel's back end for processors: compiled loops of vector instructions."""

import math
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np

from mpimcom.arrays import Complexes, Float64, Integers, Reals, Stored
from mpimcom.kernels.sky import gridding, planes
from mpimcom.kernels.sky.butterflies import LANES, POINT, plan
from mpimcom.kernels.sky.gridding import WIDTH, Places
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


@compiled("void(REAL[::1], REAL[::1])")
def _scale(factors: Reals, sky: Reals) -> None:
    for k in range(factors.size):
        sky[2 * k] *= factors[k]
        sky[2 * k + 1] *= factors[k]


def _highest(products: _Products) -> int:
    return min(int(stack.shape[2]) for stack in products[0]) - 1


@cache
def _strip_plan(size: int, highest: int, dtype: np.dtype[Any]) -> tuple[Integers, Integers, Integers, Reals]:
    radices, twiddles, slots = plan(size, dtype)
    return *planes.strip_slots(slots, highest), radices, twiddles


class Cpu:
    """A `Backend`. Its grids are the workspace's buffers."""

    def __init__(self, dtype: Any, workspace: Workspace) -> None:
        self.dtype, self._complex = np.dtype(dtype), np.result_type(dtype, np.complex64)
        self._workspace, self._sawtooth = workspace, SAWTOOTH.astype(dtype)
        self._no_terms = np.zeros((0, 1, 2), dtype)

    def put(self, array: Stored) -> Stored:
        return np.asarray(array, self._complex if np.iscomplexobj(array) else self.dtype, order="C")

    def get(self, array: Stored) -> Stored:
        return array

    def _cleared(self, name: str, shape: tuple[int, ...], dtype: Any) -> Stored:
        array = self._workspace.array(name, shape, dtype)
        array.view(np.uint8).fill(0)
        return array

    def zeros(self, shape: tuple[int, ...], name: str = "") -> Complexes:
        return self._cleared(name, shape, self._complex) if name else np.zeros(shape, self._complex)

    def _flat(self, array: Stored) -> Reals:
        return array.view(self.dtype).reshape(-1)

    def dot(self, a: Complexes, b: Complexes) -> float:
        return _dot(a.view(self.dtype), b.view(self.dtype))

    def combine(self, out: Complexes, keep: float, factor: float, other: Complexes) -> None:
        _combine(self._flat(out), self.dtype.type(keep), self.dtype.type(factor), self._flat(other))

    def scale(self, factors: Reals, sky: Complexes) -> Complexes:
        _scale(self._flat(factors), self._flat(sky))
        return sky

    def make_real(self, modes: Complexes) -> Complexes:
        return make_real(modes)

    def add_times_position(self, modes: Complexes, axis: int, out: Complexes) -> None:
        add_times_position(modes.view(self.dtype), self._sawtooth, axis, out.view(self.dtype))

    def _columns(self, size: int, highest: int) -> Reals:
        shape = highest // LANES + 1, math.ceil(size / POINT) * POINT * POINT
        return self._workspace.array("columns", shape, self.dtype)

    def _along_y(self, to_modes: bool, size: int, products: _Products) -> None:
        stacks = [stack.view(self.dtype) for pair in products for stack in pair] + [self._no_terms] * 2
        planes.along_y(to_modes, self._columns(size, _highest(products)), tuple(stacks[:4]), *plan(size, self.dtype))

    def _along_x(self, job: int, size: int, products: _Products, cells: Reals) -> Reals:
        highest, found = _highest(products), np.zeros((2, 2 * POINT), self.dtype)
        strip = self._workspace.array("strip", ((size + 2) * POINT,), self.dtype)
        planes.along_x(job, self._columns(size, highest), cells, found, strip, *_strip_plan(size, highest, self.dtype))
        return found

    def to_grid(self, size: int, products: _Products) -> Reals:
        grid = self._workspace.array("grid", gridding.grid_shape(size), self.dtype)
        self._along_y(False, size, products)
        self._along_x(planes.TO_GRID, size, products, grid)
        return grid

    def image(self, size: int, products: _Products) -> Reals:
        return gridding.image_of(self.to_grid(size, products)).copy("K")

    def add_from_grid(self, grid: Reals, products: _Products) -> None:
        self._along_x(planes.FROM_GRID, len(grid) - WIDTH, products, grid)
        self._along_y(True, len(grid) - WIDTH, products)

    def weights(self, image: Reals) -> Reals:
        return planes.in_strips(image.astype(self.dtype, copy=False))

    def add_weighted(self, factors: Complexes, weights: Reals, sky: Complexes, out: Complexes) -> None:
        size, products = weights.shape[1] // POINT, [(factors[None], sky[None])]
        self._along_y(False, size, products)
        self._along_x(planes.WEIGH, size, products, weights)
        self._along_y(True, size, [(factors[None], out[None])])

    def weighted_squares(self, factors: Complexes, weights: Reals, sky: Complexes) -> tuple[float, float]:
        size, products = weights.shape[1] // POINT, [(factors[None], sky[None])]
        self._along_y(False, size, products)
        sums, greatest = self._along_x(planes.SQUARE, size, products, weights)
        return float(sums.sum()), float(greatest.max())

    def place(self, xy: Float64, period: float, size: int) -> Places:
        return gridding.place(xy, period, size, self.dtype)

    def sample(self, grid: Reals, places: Places) -> Reals:
        return gridding.sample(grid, places)

    def spread(self, size: int, pixels: Iterable[tuple[Places, Reals]]) -> Reals:
        grid = self._cleared("grid", gridding.grid_shape(size), self.dtype)
        gridding.spread(grid, ((places, np.ascontiguousarray(values, self.dtype)) for places, values in pixels))
        return grid

    def resample(self, grid: Reals, places: Places, weights: Reals | None = None) -> Reals:
        sink = self._cleared("resampled", grid.shape, self.dtype)
        gridding.resample(grid, sink, places, weights)
        return sink
