"""Moving values between a fine periodic grid and scattered pixels: the non-uniform half of the FFT.

A pixel's kernel weights come from a table that stays in the nearest cache, which is quicker than storing them.
A grid carries GHOST cells on each side, so that no tap has to wrap.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from mpimcom.arrays import Float64, Integers, Reals
from mpimcom.simd import Vectors, compiled

WIDTH = 8
GHOST = WIDTH // 2
UPSAMPLING = 1.0
_BETA = 0.98 * np.pi * WIDTH * (1 - 0.5 / 1.2)  # tuned for the inner part of the band, which holds nearly everything
_TABLE_STEPS = 128
_CHUNK = 32  # pixels


def _kernel(distance: Float64) -> Float64:
    """Kaiser-Bessel, with distance in cells."""
    return np.i0(_BETA * np.sqrt(np.maximum(1 - (2 * distance / WIDTH) ** 2, 0))) / np.i0(_BETA)


def kernel_transform(cycles_per_cell: Float64) -> Float64:
    nodes, weights = np.polynomial.legendre.leggauss(64)
    return np.cos(np.pi * WIDTH * np.outer(cycles_per_cell, nodes)) @ (weights * _kernel(nodes * GHOST)) * GHOST


@cache
def _table(dtype: np.dtype[Any]) -> Reals:
    """For each step across a cell, the straight line that best fits each tap: its start, and then its rise."""
    within = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
    offsets = (np.arange(_TABLE_STEPS)[:, None] + within[:, None, None]) / _TABLE_STEPS
    early, late = _kernel(offsets + (GHOST - 1) - np.arange(WIDTH))
    rise = (late - early) / np.diff(within)
    return np.hstack([early - within[0] * rise, rise]).astype(dtype)


class Places(NamedTuple):
    corners: Integers  # each pixel's first tap, in the flattened grid
    rows: Integers  # of the table, for each pixel's x and then its y
    rests: Reals  # how far beyond those rows
    table: Reals


def place(cells: Float64, size: int, dtype: Any) -> Places:
    """For positions (2, n) from 0 to `size`."""
    steps = cells.T.ravel() * _TABLE_STEPS
    whole = np.clip(steps.astype(np.int32), 0, size * _TABLE_STEPS - 1)
    columns, rows = (whole // _TABLE_STEPS + 1).reshape(-1, 2).T
    corners = rows * np.int32(size + WIDTH) + columns
    return Places(
        corners, (whole % _TABLE_STEPS).astype(np.uint8), (steps - whole).astype(dtype), _table(np.dtype(dtype))
    )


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
    """From (grid, corner, stride, weights, start): the weights along x, and each row's address and weight."""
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
        along_x, rows = _rows(v, signature, arguments)
        sums = [None, None]
        for row, (pointer, weight) in enumerate(rows):
            sums[row % 2] = v.multiply(v.load(pointer, WIDTH), weight, sums[row % 2])
        return v.total(v.multiply(v.add(*sums), along_x))

    return grid.dtype(grid, types.int64, types.int64, weights, types.int64), emit


@intrinsic
def _add(typing: Any, grid: Any, corner: Any, stride: Any, weights: Any, start: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        v = Vectors(context, builder)
        along_x, rows = _rows(v, signature, arguments)
        line = v.multiply(along_x, v.splat(arguments[5], WIDTH))
        for pointer, weight in rows:
            v.store(v.multiply(line, weight, v.load(pointer, WIDTH)), pointer)
        return context.get_dummy_value()

    return types.void(grid, types.int64, types.int64, weights, types.int64, grid.dtype), emit


@compiled("void(REAL[:, ::1])")
def _fill_ghosts(grid: Reals) -> None:
    size = len(grid) - WIDTH
    for row in range(GHOST, size + GHOST):
        for k in range(GHOST):
            grid[row, k], grid[row, size + GHOST + k] = grid[row, size + k], grid[row, GHOST + k]
    for k in range(GHOST):
        for column in range(len(grid)):
            grid[k, column], grid[size + GHOST + k, column] = grid[size + k, column], grid[GHOST + k, column]


@compiled("void(REAL[:, ::1])")
def _fold_ghosts(grid: Reals) -> None:
    size = len(grid) - WIDTH
    for k in range(GHOST):
        for column in range(len(grid)):
            grid[size + k, column] += grid[k, column]
            grid[GHOST + k, column] += grid[size + GHOST + k, column]
    for row in range(GHOST, size + GHOST):
        for k in range(GHOST):
            grid[row, size + k] += grid[row, k]
            grid[row, GHOST + k] += grid[row, size + GHOST + k]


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
                found[n] = _read(source, some[n], len(source), weights, 2 * WIDTH * n)
        if factors.size:
            for n in range(some.size):
                found[n] *= factors[first + n]
        if sink.size:
            for n in range(some.size):
                _add(sink, some[n], len(sink), weights, 2 * WIDTH * n, found[n])


def transfer(
    source: Reals | None, sink: Reals | None, places: Places, values: Reals, factors: Reals | None = None
) -> None:
    """Interpolate `source` into `values`, then overwrite `sink` with their transpose. Both have ghost cells."""
    nothing = np.empty((0, 0), values.dtype)
    if source is not None:
        _fill_ghosts(source)
    if sink is not None:
        sink.view(np.uint8).fill(0)
    grids = (nothing if grid is None else grid for grid in (source, sink))
    _pass(
        *grids,
        values,
        nothing.ravel() if factors is None else factors,
        *places,
        np.empty(2 * WIDTH * _CHUNK, values.dtype),
    )
    if sink is not None:
        _fold_ghosts(sink)
