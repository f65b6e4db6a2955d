"""Moving values between a fine periodic grid and scattered pixels: the non-uniform half of the FFT.

The pixels stay put through hundreds of transforms, so their kernel weights are computed once. A grid carries
GHOST cells on each side, so that no tap has to wrap.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from mpimcom.arrays import Float64, Integers, Reals
from mpimcom.simd import Vectors, compiled

WIDTH = 8
GHOST = WIDTH // 2
UPSAMPLING = 1.3
_BETA = 0.98 * np.pi * WIDTH * (1 - 0.5 / 1.45)  # tuned for the band without its soft edge, which holds nothing
_TABLE_STEPS = 1024


def _kernel(distance: Float64) -> Float64:
    """Kaiser-Bessel, with distance in cells."""
    return np.i0(_BETA * np.sqrt(np.maximum(1 - (2 * distance / WIDTH) ** 2, 0))) / np.i0(_BETA)


def kernel_transform(cycles_per_cell: Float64) -> Float64:
    nodes, weights = np.polynomial.legendre.leggauss(64)
    return np.cos(np.pi * WIDTH * np.outer(cycles_per_cell, nodes)) @ (weights * _kernel(nodes * GHOST)) * GHOST


_TABLE = _kernel(np.linspace(0, 1, _TABLE_STEPS + 1)[:, None] + (GHOST - 1) - np.arange(WIDTH))


@compiled("void(f8[:, ::1], i8, f8[:, ::1], i4[::1], REAL[:, ::1])")
def _place(cells: Float64, size: int, table: Float64, corners: Integers, weights: Reals) -> None:
    for n in range(cells.shape[1]):
        corner = 0
        for axis in (1, 0):
            cell = min(max(int(cells[axis, n]), 0), size - 1)
            corner = corner * (size + WIDTH) + cell + 1
            step = (cells[axis, n] - cell) * _TABLE_STEPS
            row = min(max(int(step), 0), _TABLE_STEPS - 1)
            for tap in range(WIDTH):
                weights[n, axis * WIDTH + tap] = table[row, tap] + (step - row) * (
                    table[row + 1, tap] - table[row, tap]
                )
        corners[n] = corner


def place(cells: Float64, size: int, dtype: Any) -> tuple[Integers, Reals]:
    """For positions (2, n) from 0 to `size`, return each one's first tap and its weights along x and y."""
    corners, weights = np.empty(cells.shape[1], np.int32), np.empty((cells.shape[1], 2 * WIDTH), dtype)
    _place(np.ascontiguousarray(cells), size, _TABLE, corners, weights)
    return corners, weights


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


@compiled("void(REAL[:, ::1], i4[::1], REAL[:, ::1], REAL[::1])")
def sample(grid: Reals, corners: Integers, weights: Reals, values: Reals) -> None:
    """Fill the grid's ghost cells, then interpolate it at the pixels."""
    size = len(grid) - WIDTH
    for row in range(GHOST, size + GHOST):
        for k in range(GHOST):
            grid[row, k], grid[row, size + GHOST + k] = grid[row, size + k], grid[row, GHOST + k]
    for k in range(GHOST):
        for column in range(len(grid)):
            grid[k, column], grid[size + GHOST + k, column] = grid[size + k, column], grid[GHOST + k, column]
    for n in range(corners.size):
        values[n] = _read(grid, corners[n], len(grid), weights, 2 * WIDTH * n)


@compiled("void(REAL[:, ::1], i4[::1], REAL[:, ::1], REAL[::1])")
def spread(grid: Reals, corners: Integers, weights: Reals, values: Reals) -> None:
    """The transpose of `sample`. It overwrites the grid."""
    size = len(grid) - WIDTH
    for row in range(len(grid)):
        for column in range(len(grid)):
            grid[row, column] = 0
    for n in range(corners.size):
        _add(grid, corners[n], len(grid), weights, 2 * WIDTH * n, values[n])
    for k in range(GHOST):
        for column in range(len(grid)):
            grid[size + k, column] += grid[k, column]
            grid[GHOST + k, column] += grid[size + GHOST + k, column]
    for row in range(GHOST, size + GHOST):
        for k in range(GHOST):
            grid[row, size + k] += grid[row, k]
            grid[row, GHOST + k] += grid[row, size + GHOST + k]
