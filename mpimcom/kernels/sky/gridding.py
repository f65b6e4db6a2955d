"""Moving values between a fine periodic grid and scattered pixels: the non-uniform half of the FFT.

A pixel's kernel weights come from a table that stays in the nearest cache, which is quicker than storing them.
A grid is (x, y), as the FFT leaves it. It carries GHOST cells on each side, so that no tap has to wrap.
"""

from collections.abc import Iterable
from mpimcom.workspace import aligned
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from mpimcom.arrays import Float64, Integers, Reals
from mpimcom.simd import Vectors, compiled

WIDTH = 8
GHOST = WIDTH // 2
INDENT = 16  # cells before the first of a line, so that it starts on a cache line
_BETA = 0.98 * np.pi * WIDTH * (1 - 0.5 / 1.2)  # tuned for the inner part of the band, which holds nearly everything
_TABLE_STEPS = 128
_CHUNK = 32  # pixels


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
    return np.hstack([early - within[0] * rise, rise]).astype(dtype)


class Places(NamedTuple):
    corners: Integers  # each pixel's first tap, in the flattened grid
    rows: Integers  # of the table, for each pixel's y and then its x
    rests: Reals  # how far beyond those rows
    table: Reals


@compiled("void(f8[:, ::1], f8, i8, i8, i4[::1], u1[::1], REAL[::1])")
def _locate(xy: Float64, period: float, size: int, stride: int, corners: Integers, rows: Integers, rests: Reals) -> None:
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


@intrinsic
def _look_up(typing: Any, table: Any, row: Any, rest: Any, weights: Any, start: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        v = Vectors(context, builder)
        line = v.at(v.data(signature.args[0], arguments[0]), arguments[1])
        taps = v.multiply(v.load(v.at(line, WIDTH), WIDTH), v.splat(arguments[2], WIDTH), v.load(line, WIDTH))
        v.store(taps, v.at(v.data(signature.args[3], arguments[3]), arguments[4]))
        return context.get_dummy_value()

    return types.void(table, types.int64, rest, weights, types.int64), emit


def _rows(v: Vectors, signature: Any, arguments: Any) -> tuple[Any, list[tuple[Any, Any]]]:
    """From (grid, corner, stride, weights, start): the weights along y, and each line's address and weight."""
    pointer = v.at(v.data(signature.args[0], arguments[0]), arguments[1])
    weights = v.at(v.data(signature.args[3], arguments[3]), arguments[4])
    rows = []
    for row in range(WIDTH):
        rows.append((pointer, v.splat(v.builder.load(v.at(weights, WIDTH + row)), WIDTH)))
        pointer = v.at(pointer, arguments[2])
    return v.load(weights, WIDTH), rows


@intrinsic
def _read(typing: Any, grid: Any, corner: Any, stride: Any, weights: Any, start: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        v = Vectors(context, builder)
        along_y, rows = _rows(v, signature, arguments)
        sums = [None, None]
        for row, (pointer, weight) in enumerate(rows):
            sums[row % 2] = v.multiply(v.load(pointer, WIDTH), weight, sums[row % 2])
        return v.total(v.multiply(v.add(*sums), along_y))

    return grid.dtype(grid, types.int64, types.int64, weights, types.int64), emit


@intrinsic
def _add(typing: Any, grid: Any, corner: Any, stride: Any, weights: Any, start: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        v = Vectors(context, builder)
        along_y, rows = _rows(v, signature, arguments)
        line = v.multiply(along_y, v.splat(arguments[5], WIDTH))
        for pointer, weight in rows:
            v.store(v.multiply(line, weight, v.load(pointer, WIDTH)), pointer)
        return context.get_dummy_value()

    return types.void(grid, types.int64, types.int64, weights, types.int64, grid.dtype), emit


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


@compiled(
    "void(REAL[:, ::1], REAL[:, ::1], REAL[::1], REAL[::1], i4[::1], u1[::1], REAL[::1], REAL[:, ::1], REAL[::1])"
)
def _pass(
    source: Reals,
    sink: Reals,
    values: Reals,
    factors: Reals,
    corners: Integers,
    rows: Integers,
    rests: Reals,
    table: Reals,
    weights: Reals,
) -> None:
    """Read the values from one grid, and add them to another. Either grid may be empty, and so may the factors.

    Each step has its own loop over a few pixels. In one loop they would wait for each other, and take twice as long.
    """
    for first in range(0, corners.size, _CHUNK):
        some, found = corners[first : first + _CHUNK], values[first : first + _CHUNK]
        their_rows, their_rests = rows[2 * first :], rests[2 * first :]
        for n in range(2 * some.size):
            _look_up(table, 2 * WIDTH * their_rows[n], their_rests[n], weights, WIDTH * n)
        if source.size:
            for n in range(some.size):
                found[n] = _read(source, some[n], source.shape[1], weights, 2 * WIDTH * n)
        if factors.size:
            for n in range(some.size):
                found[n] *= factors[first + n]
        if sink.size:
            for n in range(some.size):
                _add(sink, some[n], sink.shape[1], weights, 2 * WIDTH * n, found[n])


def sample(grid: Reals, places: Places) -> Reals:
    _fill_ghosts(grid)
    values = np.empty(len(places.corners), grid.dtype)
    _pass(grid, grid[:0], values, values[:0], *places, _room(grid))
    return values


def spread(grid: Reals, pixels: Iterable[tuple[Places, Reals]]) -> None:
    """Add the transpose of `sample` to an empty grid."""
    for places, values in pixels:
        _pass(grid[:0], grid, values, values[:0], *places, _room(grid))
    _fold_ghosts(grid)


def resample(source: Reals, sink: Reals, places: Places, values: Reals, factors: Reals | None) -> None:
    """Both at once, through `values`."""
    _fill_ghosts(source)
    _pass(source, sink, values, values[:0] if factors is None else factors, *places, _room(sink))
    _fold_ghosts(sink)


def _room(grid: Reals) -> Reals:
    return aligned((2 * WIDTH * _CHUNK,), grid.dtype)
