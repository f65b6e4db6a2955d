"""The 10-point interpolator. Positions are in samples of the table.

The compiled functions return zero where a tap would leave the table. A table whose values run to its edge
must first be `bordered`, so that samples beyond it count as zero.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

from mpimcom.arrays import Float64, Integers, Reals
from mpimcom.psf.weights import TAPS, blend_rows, dot_taps, store_weights, weigh_square
from mpimcom.simd import compiled

BORDER = TAPS
_RUN = 12  # about one detector row of a stamp: pixel pairs of two such runs share their cache lines
_BATCH = 48  # points whose weights are found before any is used, so that they needn't wait for each other


def bordered(image: Float64) -> Float64:
    return np.pad(np.asarray(image, np.float64), BORDER)


@numba.njit(inline="always")
def _prepare_point(table: Float64, x: float, y: float, weights: Float64, slot: int) -> int:
    """Store a point's weights, and return the flat index of its first tap, or -1 if it is off the table."""
    if not (4 <= x < table.shape[1] - 5 and 4 <= y < table.shape[0] - 5):
        return -1
    column, row = int(x), int(y)
    store_weights(weights, 2 * TAPS * slot, x - column - 0.5)
    store_weights(weights, 2 * TAPS * slot + TAPS, y - row - 0.5)
    return (row - 4) * table.shape[1] + column - 4


@compiled("void(f8[:, ::1], f8[::1], f8[:, ::1], f8[:, ::1], i8[::1], f8[::1])")
def _affine(table: Float64, origin: Float64, steps: Float64, out: Float64, starts: Integers, weights: Float64) -> None:
    for j in range(out.shape[0]):
        for run in range(0, out.shape[1], _BATCH):
            line = out[j, run : run + _BATCH]
            for k in range(line.size):
                x = origin[0] + steps[0, 0] * (run + k) + steps[0, 1] * j
                y = origin[1] + steps[1, 0] * (run + k) + steps[1, 1] * j
                starts[k] = _prepare_point(table, x, y, weights, k)
            for k in range(line.size):
                line[k] = weigh_square(table, starts[k], table.shape[1], weights, 2 * TAPS * k) if starts[k] >= 0 else 0


def interpolate_affine(table: Float64, origin: Float64, steps: Float64, out: Float64) -> None:
    """Fill out[j, i] with the table at (x, y) = origin + steps @ (i, j)."""
    _affine(table, origin, steps, out, np.empty(_BATCH, np.int64), np.empty(2 * TAPS * _BATCH))


class Points(NamedTuple):
    """Two points are wanted as a pair if their `users` have a bit in common."""

    xy: Float64
    users: Integers


@compiled(
    "void(f8[:, ::1], f8[::1], f8[:, ::1], i8[::1], f8[:, ::1], i8[::1], i8[:, ::1], f8[::1], i8[:, ::1], f8[::1])"
)
def _pairs(
    table: Float64, numbers: Float64, first: Float64, first_users: Integers, second: Float64, second_users: Integers,
    jobs: Integers, out: Float64, batch: Integers, weights: Float64,
) -> None:  # fmt: skip
    x0, y0, constant, reach = numbers[0], numbers[1], numbers[2], numbers[3]
    starts, places = batch[0], batch[1]
    for job in range(jobs.shape[0]):
        i0, i1, j0, j1, corner, row_step, column_step = jobs[job]
        for run in range(j0, j1, _RUN):
            count = 0
            for i in range(i0, i1):
                base = corner + (i - i0) * row_step - j0 * column_step
                for j in range(run, min(run + _RUN, j1)):
                    k, place = np.uint64(j), np.uint64(base + j * column_step)
                    dx, dy = first[0, i] - second[0, k], first[1, i] - second[1, k]
                    start = -1
                    if first_users[i] & second_users[k] and dx * dx + dy * dy <= reach * reach:
                        start = _prepare_point(table, dx + x0, dy + y0, weights, count)
                    if start < 0:
                        out[place] = constant
                    else:
                        starts[count], places[count] = start, place
                        count += 1
                if count > _BATCH - _RUN or i == i1 - 1:
                    for n in range(count):
                        value = weigh_square(table, starts[n], table.shape[1], weights, 2 * TAPS * n)
                        out[np.uint64(places[n])] = value + constant
                    count = 0


def interpolate_pairs(
    table: Float64, x0: float, y0: float, constant: float, first: Points, second: Points, jobs: Integers, out: Float64,
    reach: float = math.inf,
) -> None:  # fmt: skip
    """Fill blocks of a matrix with the table at first.xy[:, i] - second.xy[:, j] + (x0, y0), plus a constant.

    A row of `jobs` is (i start, i stop, j start, j stop, flat index of the first element, step per i, step per j).
    A pair that is not wanted, or is further apart than `reach`, gets the constant alone.
    """
    scratch = np.empty((2, _BATCH), np.int64), np.empty(2 * TAPS * _BATCH)
    _pairs(table, np.array([x0, y0, constant, reach], float), *first, *second, jobs, out, *scratch)


@numba.njit(inline="always")
def _prepare_axis(position: float, grid: Float64, size: int, starts: Float64, weights: Integers) -> None:
    """Find the first tap and the weights for each `position - grid`; -1 marks a point off the table."""
    for k in range(grid.size):
        place = position - grid[k]
        starts[k] = -1
        if 4 <= place < size - 5:
            starts[k] = int(place) - 4
            store_weights(weights, k * TAPS, place - int(place) - 0.5)


@compiled(
    "void(f8[:, ::1], f8[::1], f8[::1], f8[::1], f8[::1], i8[::1], f8[:, :, ::1], i8[:, ::1], f8[:, :, ::1], f8[::1])"
)
def _grids(
    table: Float64, x: Float64, y: Float64, grid_x: Reals, grid_y: Reals, rows: Integers, out: Float64,
    starts: Integers, weights: Float64, blended: Float64,
) -> None:  # fmt: skip
    width = table.shape[1]
    columns, lines, along_x, along_y = starts[0, : grid_x.size], starts[1], weights[0], weights[1]
    for n in range(x.size):
        _prepare_axis(x[n], grid_x, width, columns, along_x)
        _prepare_axis(y[n], grid_y, table.shape[0], lines, along_y)
        low, high = width, 0
        for start in columns:
            if start >= 0:
                low, high = min(low, start), max(high, start + TAPS)
        for j in range(grid_y.size):
            if lines[j] >= 0:
                for column in range(low, high, 8):  # the last step moves back, to stay inside the row
                    first = min(column, high - 8)
                    blend_rows(table, lines[j] * width + first, width, along_y, j * TAPS, blended, j * width + first)
        image = out[rows[n]]
        for j in range(grid_y.size):
            for i in range(grid_x.size):
                inside = lines[j] >= 0 and columns[i] >= 0
                image[j, i] = dot_taps(blended, j * width + columns[i], along_x, i * TAPS) if inside else 0.0


def interpolate_grids(
    table: Float64, x: Float64, y: Float64, grid_x: Reals, grid_y: Reals, rows: Integers, out: Float64
) -> None:
    """Fill out[rows[n], j, i] with the table at (x[n] - grid_x[i], y[n] - grid_y[j]), one axis at a time."""
    side = max(grid_x.size, grid_y.size)
    scratch = np.empty((2, side), np.int64), np.empty((2, side, TAPS)), np.empty(grid_y.size * table.shape[1])
    _grids(table, x, y, grid_x, grid_y, rows, out, *scratch)


def interpolate_grid(image: Float64, x: Reals, y: Reals) -> Float64:
    """Return the image on the grid of columns `x` and rows `y`."""
    out, origin = np.empty((1, y.size, x.size)), np.array([float(BORDER)])
    interpolate_grids(bordered(image), origin, origin, -x.astype(float), -y.astype(float), np.zeros(1, np.int64), out)
    return out[0]
