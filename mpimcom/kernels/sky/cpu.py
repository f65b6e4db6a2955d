"""The Sky kernel's back end for processors: compiled loops of vector instructions."""

from functools import cache
from typing import Any

import numpy as np

from mpimcom.arrays import Complexes, Float64, Integers, Reals
from mpimcom.kernels.sky import bundles, gridding, planes
from mpimcom.kernels.sky.backend import Products
from mpimcom.kernels.sky.bundles import bundled_shape
from mpimcom.kernels.sky.butterflies import POINT, plan
from mpimcom.simd import compile_doubles
from mpimcom.workspace import Workspace, aligned

_Places = tuple[int, gridding.Places]  # the grid's size, and the pixels on it


@cache
def _strip_plan(size: int, highest: int, dtype: np.dtype[Any]) -> tuple[Integers, Integers, Integers, Reals]:
    radices, twiddles, slots = plan(size, dtype)
    return *planes.strip_slots(slots, highest), radices, twiddles


def _highest(modes: Reals | Complexes) -> int:
    return int(modes.shape[-2]) // 2


class Cpu:
    """A `Backend`. Its modes are laid out as `bundles.py` says."""

    def __init__(self, dtype: Any, workspace: Workspace) -> None:
        self.dtype, self._complex = np.dtype(dtype), np.result_type(dtype, np.complex64)
        self._workspace, self._no_terms = workspace, np.zeros((0, *bundled_shape(0)), dtype)
        if self.dtype == np.float64:
            compile_doubles()

    def put(self, pixels: Reals) -> Reals:
        return np.ascontiguousarray(pixels, self.dtype)

    def get(self, pixels: Reals) -> Reals:
        return pixels

    def put_modes(self, modes: Complexes | Reals, factors: Reals | None = None, highest: int | None = None) -> Reals:
        shape = bundled_shape(_highest(modes) if highest is None else highest)
        out = aligned((*modes.shape[:-2], *shape), self.dtype)
        for term in np.ndindex(modes.shape[:-2]):
            bundles.change_layout(True, np.ascontiguousarray(modes[term], self._complex).view(self.dtype), out[term])
            if factors is not None:
                bundles.scale(out[term], factors, out[term], False)
        return out

    def get_modes(self, sky: Reals) -> Complexes:
        modes = np.empty((sky.shape[1], _highest(sky) + 1), self._complex)
        bundles.change_layout(False, modes.view(self.dtype), sky)
        return modes

    def put_factors(self, factors: Reals) -> Reals:
        return self.put_modes(np.multiply(factors, 1 + 1j, dtype=self._complex))

    def zeros(self, highest: int, terms: int = 0, name: str = "") -> Reals:
        shape = (terms, *bundled_shape(highest)) if terms else bundled_shape(highest)
        array = self._workspace.array(name, shape, self.dtype) if name else aligned(shape, self.dtype)
        array.view(np.uint8).fill(0)
        return array

    def dot(self, a: Reals, b: Reals) -> float:
        return bundles.dot(a, b)

    def combine(self, out: Reals, keep: float, *terms: tuple[float, Reals]) -> None:
        (factor, other), (last_factor, last), *_ = *terms, (0, self._no_terms)
        real = self.dtype.type
        bundles.combine(out.reshape(-1), real(keep), real(factor), other.ravel(), real(last_factor), last.ravel())

    def scaled(self, factors: Reals, sky: Reals) -> Reals:
        bundles.scale(factors, sky, out := aligned(factors.shape, self.dtype), False)
        return out

    def add_scaled(self, factors: Reals, sky: Reals, out: Reals) -> None:
        bundles.scale(factors, sky, out, True)

    def make_real(self, modes: Reals) -> Reals:
        bundles.make_real(modes)
        return modes

    def add_times_position(self, modes: Reals, axis: int, out: Reals) -> None:
        bundles.add_times_position(modes, axis, out)

    def _columns(self, size: int, products: Products) -> Reals:
        return self._workspace.array("columns", planes.column_shape(size, _highest(products[0][0])), self.dtype)

    def _strip(self, size: int) -> Reals:
        return self._workspace.array("strip", ((size + 2) * POINT,), self.dtype)

    def _along_y(self, loop: Any, size: int, products: Products) -> None:
        stacks = [stack for pair in products for stack in pair] + [self._no_terms] * 2
        loop(self._columns(size, products), tuple(stacks[:4]), self._strip(size), *plan(size, self.dtype))

    def _along_x(self, job: int, products: Products, strips: Reals) -> Reals:
        size, found = strips.shape[1], np.zeros((2, 2 * POINT), self.dtype)
        self._along_y(planes.to_columns, size, products)
        strip_plan = _strip_plan(size, _highest(products[0][0]), self.dtype)
        planes.along_x(job, self._columns(size, products), strips, found, self._strip(size), *strip_plan)
        return found

    def image(self, size: int, products: Products) -> Reals:
        return planes.image_of(self.image_weights(size, products))

    def weights(self, image: Reals) -> Reals:
        return planes.in_strips(image.astype(self.dtype, copy=False))

    def image_weights(self, size: int, products: Products) -> Reals:
        self._along_x(planes.STORE, products, strips := planes.strips_for(size, self.dtype))
        strips[-1, :, (size - 1) % POINT + 1 :] = 0
        return strips

    def add_weighted(self, factors: Reals, weights: Reals, sky: Reals, out: Reals) -> None:
        self._along_x(planes.WEIGH, [(factors[None], sky[None])], weights)
        self._along_y(planes.add_columns, weights.shape[1], [(factors[None], out[None])])

    def weighted_squares(self, factors: Reals, weights: Reals, sky: Reals) -> tuple[float, float]:
        sums, greatest = self._along_x(planes.SQUARE, [(factors[None], sky[None])], weights)
        return float(sums.sum()), float(greatest.max())

    def place(self, xy: Float64, period: float, size: int) -> _Places:
        return size, gridding.place(xy, period, size, self.dtype)

    def _grid(self, job: int, products: Products, places: _Places, values: Reals) -> None:
        size, pixels = places
        windows = self._workspace.array("windows", (2, gridding.window_size(size)), self.dtype)
        strip_plan = _strip_plan(size, _highest(products[0][0]), self.dtype)
        gridding.along_x(job, self._columns(size, products), values, windows, self._strip(size), *pixels, *strip_plan)

    def sample(self, products: Products, places: _Places) -> Reals:
        self._along_y(planes.to_columns, places[0], products)
        self._grid(gridding.SAMPLE, products, places, values := np.empty(places[1].numbers.size, self.dtype))
        return values

    def spread(self, values: Reals, places: _Places, sums: Products) -> None:
        self._grid(gridding.SPREAD, sums, places, self.put(values))
        self._along_y(planes.add_columns, places[0], sums)

    def resample(self, products: Products, places: _Places, weights: Reals | None, sums: Products) -> None:
        self._along_y(planes.to_columns, places[0], products)
        self._grid(gridding.RESAMPLE, products, places, np.ones(1, self.dtype) if weights is None else weights)
        self._along_y(planes.add_columns, places[0], sums)
