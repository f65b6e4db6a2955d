"""Moving values between a fine periodic grid and scattered pixels: the non-uniform half of the FFT.

A pixel's kernel weights come from a table that stays in the nearest cache, which is quicker than storing them.
A grid is (x, y), as the FFT leaves it. It carries GHOST cells on each side, so that no tap has to wrap.
"""

from collections.abc import Iterable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from mpimcom.arrays import Float64, Integers, Reals
from mpimcom.simd import Vectors, compiled, instructions
from mpimcom.workspace import aligned

WIDTH = 8
GHOST = WIDTH // 2
INDENT = 16  # cells before the first of a line, so that it starts on a cache line
_BETA = 0.98 * np.pi * WIDTH * (1 - 0.5 / 1.2)  # tuned for the inner part of the band, which holds nearly everything
_TABLE_STEPS = 128


def kernel(distance: Float64) -> Float64:
    """Kaiser-Bessel, with distance in cells."""
    return np.i0(_BETA * np.sqrt(np.maximum(1 - (2 * distance / WIDTH) ** 2, 0))) / np.i0(_BETA)


@cache
def _quadrature() -> tuple[Float64, Float64]:
    nodes, weights = np.polynomial.legendre.leggauss(64)
    return nodes, weights * kernel(nodes * GHOST) * GHOST


def kernel_transform(cycles_per_cell: Float64) -> Float64:
    nodes, weights = _quadrature()
    return np.cos(np.pi * WIDTH * np.outer(cycles_per_cell, nodes)) @ weights


def grid_shape(size: int) -> tuple[int, int]:
    """A line has room for the FFT's last strip, and an odd number of cache lines."""
    return size + WIDTH, -(-(size + GHOST) // 32) * 32 + INDENT


def image_of(grid: Reals) -> Reals:
    """A view, (y, x)."""
    return grid[GHOST:-GHOST, INDENT : INDENT + len(grid) - WIDTH].T


@cache
def _table(dtype: np.dtype[Any]) -> Reals:
    """For each step across a cell, the straight line that best fits each tap: its start, and then its rise."""
    within = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
    offsets = (np.arange(_TABLE_STEPS)[:, None] + within[:, None, None]) / _TABLE_STEPS
    early, late = kernel(offsets + (GHOST - 1) - np.arange(WIDTH))
    rise = (late - early) / np.diff(within)
    return np.concatenate([early - within[0] * rise, rise], 1, aligned((_TABLE_STEPS, 2 * WIDTH), dtype))


class Places(NamedTuple):
    corners: Integers  # each pixel's first tap, in the flattened grid
    rows: Integers  # of the table, for each pixel's y and then its x
    rests: Reals  # how far beyond those rows
    table: Reals


@compiled("void(f8[:, ::1], f8, i8, i8, i4[::1], u1[::1], REAL[::1])")
def _locate(
    xy: Float64, period: float, size: int, stride: int, corners: Integers, rows: Integers, rests: Reals
) -> None:
    scale, last = size * _TABLE_STEPS / period, size * _TABLE_STEPS - 1
    for n in range(corners.size):
        x, y = (xy[0, n] + period / 2) * scale, (xy[1, n] + period / 2) * scale
        whole_x, whole_y = min(max(int(x), 0), last), min(max(int(y), 0), last)
        corners[n] = (whole_x // _TABLE_STEPS + 1) * stride + whole_y // _TABLE_STEPS + 1 + INDENT - GHOST
        rows[2 * n], rows[2 * n + 1] = whole_y % _TABLE_STEPS, whole_x % _TABLE_STEPS
        rests[2 * n], rests[2 * n + 1] = y - whole_y, x - whole_x


def place(xy: Float64, period: float, size: int, dtype: Any) -> Places:
    """For positions (2, n) from the centre of a periodic square."""
    count = xy.shape[1]
    arrays = np.empty(count, np.int32), np.empty(2 * count, np.uint8), np.empty(2 * count, dtype)
    _locate(np.ascontiguousarray(xy, np.float64), period, size, grid_shape(size)[1], *arrays)
    return Places(*arrays, _table(np.dtype(dtype)))


class _Pixel:
    """Emits the instructions for pixel n. Its taps are a vector along y on each of WIDTH lines."""

    def __init__(self, v: Vectors, n: Any, stride: Any, corners: Any, rows: Any, rests: Any, table: Any) -> None:
        self._v, builder, taps = v, v.builder, []
        for axis in range(2):
            row, rest = (builder.load(v.at(v.at(v.at(each, n), n), axis)) for each in (rows, rests))
            line = v.at(table, builder.mul(builder.zext(row, n.type), n.type(2 * WIDTH)))
            taps.append(v.multiply(v.load(v.at(line, WIDTH), WIDTH), v.splat(rest, WIDTH), v.load(line, WIDTH)))
        self._corner, self._along_y = builder.zext(builder.load(v.at(corners, n)), n.type), taps[0]
        self._lines = [(builder.mul(stride, n.type(k)), v.pick(taps[1], [k] * WIDTH)) for k in range(WIDTH)]

    def read(self, grid: Any) -> Any:
        """The interpolated value, in every lane."""
        v, sums = self._v, [None, None]
        for k, (offset, weight) in enumerate(self._lines):
            sums[k % 2] = v.multiply(v.load(v.at(v.at(grid, self._corner), offset), WIDTH), weight, sums[k % 2])
        total = v.multiply(v.add(*sums), self._along_y)
        for step in (4, 2, 1):
            total = v.add(total, v.pick(total, [lane ^ step for lane in range(WIDTH)]))
        return total

    def add(self, grid: Any, value: Any) -> None:
        v, taps = self._v, self._v.multiply(self._along_y, value)
        for offset, weight in self._lines:
            line = v.at(v.at(grid, self._corner), offset)
            v.store(v.multiply(taps, weight, v.load(line, WIDTH)), line)


@instructions
def _read(v: Vectors, grid: Any, values: Any, n: Any, *places: Any) -> None:
    v.builder.store(v.builder.extract_element(_Pixel(v, n, *places).read(grid), n.type(0)), v.at(values, n))


@instructions
def _add(v: Vectors, grid: Any, value: Any, *pixel: Any) -> None:
    _Pixel(v, *pixel).add(grid, v.splat(value, WIDTH))


@instructions
def _move(v: Vectors, source: Any, sink: Any, factor: Any, *pixel: Any) -> None:
    one = _Pixel(v, *pixel)
    one.add(sink, v.multiply(one.read(source), v.splat(factor, WIDTH)))


@compiled("void(REAL[:, ::1])")
def _fill_ghosts(grid: Reals) -> None:
    size = len(grid) - WIDTH
    for x in range(GHOST, size + GHOST):
        for k in range(INDENT - GHOST, INDENT):
            grid[x, k], grid[x, size + GHOST + k] = grid[x, size + k], grid[x, GHOST + k]
    for k in range(GHOST):
        for y in range(grid.shape[1]):
            grid[k, y], grid[size + GHOST + k, y] = grid[size + k, y], grid[GHOST + k, y]


@compiled("void(REAL[:, ::1])")
def _fold_ghosts(grid: Reals) -> None:
    """It leaves zeros after each line, where the FFT's last strip reads."""
    size = len(grid) - WIDTH
    for k in range(GHOST):
        for y in range(grid.shape[1]):
            grid[size + k, y] += grid[k, y]
            grid[GHOST + k, y] += grid[size + GHOST + k, y]
    for x in range(GHOST, size + GHOST):
        for k in range(INDENT - GHOST, INDENT):
            grid[x, size + k] += grid[x, k]
            grid[x, GHOST + k] += grid[x, size + GHOST + k]
            grid[x, size + GHOST + k] = 0


@compiled("void(REAL[:, ::1], REAL[:, ::1], REAL[::1], i4[::1], u1[::1], REAL[::1], REAL[:, ::1])")
def _transfer(
    source: Reals, sink: Reals, values: Reals, corners: Integers, rows: Integers, rests: Reals, table: Reals
) -> None:
    """One of the grids may be empty. If neither is, the values are weights: one for each pixel, or one for all."""
    if not sink.size:
        for n in range(corners.size):
            _read((source, values, n, source.shape[1], corners, rows, rests, table))
    elif not source.size:
        for n in range(corners.size):
            _add((sink, values[n], n, sink.shape[1], corners, rows, rests, table))
    else:
        step = np.uint64(values.size > 1)
        for n in range(corners.size):
            _move((source, sink, values[step * np.uint64(n)], n, sink.shape[1], corners, rows, rests, table))


def sample(grid: Reals, places: Places) -> Reals:
    _fill_ghosts(grid)
    _transfer(grid, grid[:0], values := np.empty(len(places.corners), grid.dtype), *places)
    return values


def spread(grid: Reals, pixels: Iterable[tuple[Places, Reals]]) -> None:
    """Add the transpose of `sample` to an empty grid."""
    for places, values in pixels:
        _transfer(grid[:0], grid, values, *places)
    _fold_ghosts(grid)


def resample(source: Reals, sink: Reals, places: Places, weights: Reals | None) -> None:
    """Both at once, with no values stored."""
    _fill_ghosts(source)
    _transfer(source, sink, np.ones(1, sink.dtype) if weights is None else weights, *places)
    _fold_ghosts(sink)
