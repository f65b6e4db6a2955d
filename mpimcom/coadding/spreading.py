"""Where a coadd has data, and where its sources add noise. Lengths are output pixels."""

from typing import Any

import numpy as np
from llvmlite import ir

from mpimcom.arrays import Float32, Float64, Mask, Reals
from mpimcom.simd import Vectors, compiled, instructions

_WEIGHT_WIDTH = 0.45  # native pixels: σ of the bell that stands for the squares of an output pixel's weights
_BELL_REACH = 3.4  # σ
_LANES = 8


def _steps(v: Vectors, first: Any) -> Any:
    rising = ir.Constant(ir.VectorType(first.type, _LANES), [float(k) for k in range(_LANES)])
    return v.add(v.splat(first, _LANES), rising)


@instructions
def _mark_run(v: Vectors, out: Any, at: Any, offset: Any, room: Any) -> None:
    """Of the pixels from one that is `offset` away, those whose squared distance is within `room`."""
    builder, distances = v.builder, _steps(v, offset)
    is_near = builder.fcmp_ordered("<=", v.multiply(distances, distances), v.splat(room, _LANES))
    run = builder.bitcast(v.at(out, at), ir.VectorType(ir.IntType(8), _LANES).as_pointer())
    builder.store(builder.or_(builder.load(run, align=1), builder.zext(is_near, run.type.pointee)), run, align=1)


@compiled("i8(i8, i8)")
def _scattered(n: int, count: int) -> int:
    """Eight stretches of a list take turns, since neighbouring points write to the same pixels and would wait."""
    return (n & 7) * ((count + 7) >> 3) + (n >> 3)


@compiled("void(f8[:, ::1], f8, b1[:, ::1])")
def _mark(xy: Float64, radius: float, out: Mask) -> None:
    """`out` has _LANES spare columns."""
    side, height, width = int(2 * radius) + 1, len(out), out.shape[1] - _LANES
    for turn in range(-(-xy.shape[1] // 8) * 8):
        n = _scattered(turn, xy.shape[1])
        if n >= xy.shape[1]:
            continue
        x, y = xy[0, n], xy[1, n]
        left, top = max(int(np.ceil(x - radius)), 0), max(int(np.ceil(y - radius)), 0)
        for run in range(-(-min(side, width - left) // _LANES)):
            column = left + run * _LANES
            for row in range(top, min(top + side, height)):
                room = np.float32(radius * radius - (row - y) * (row - y))
                _mark_run((out, row * out.shape[1] + column, np.float32(column - x), room))


def near(xy: Float64, radius: float, shape: tuple[int, int]) -> Mask:
    """Which pixels lie within a radius of any of some points (2, n)."""
    marked = np.zeros((shape[0], shape[1] + _LANES), bool)
    _mark(np.ascontiguousarray(xy, np.float64), radius, marked)
    return marked[:, : shape[1]]


@instructions
def _put_bell(v: Vectors, out: Any, at: Any, offset: Any, step: Any, height: Any) -> None:
    """From a pixel that is `offset` away, of `step` σ each. The bell is as good as a Gaussian, and much cheaper."""
    builder, distances = v.builder, v.multiply(_steps(v, offset), v.splat(step, _LANES))
    squares = v.multiply(distances, distances)
    one, reach, zero = (ir.Constant(squares.type, [each] * _LANES) for each in (1.0, _BELL_REACH**2, 0.0))
    bell = builder.fdiv(one, v.times(squares, 1 / 16, one))
    for _ in range(3):
        bell = v.multiply(bell, bell)
    bell = builder.select(builder.fcmp_ordered("<=", squares, reach), v.multiply(bell, v.splat(height, _LANES)), zero)
    v.store(bell, v.at(out, at))


@instructions
def _add_run(v: Vectors, out: Any, at: Any, line: Any, start: Any, height: Any) -> None:
    run = v.at(out, at)
    v.store(v.multiply(v.load(v.at(line, start), _LANES), v.splat(height, _LANES), v.load(run, _LANES)), run)


@compiled("void(f8[:, ::1], f4[::1], f4, f8, f4[:, ::1], f4[:, :, ::1])")
def _add_bells(xy: Float64, values: Float32, weight: float, sigma: float, lines: Float32, out: Float32) -> None:
    """`out` is (y, the weighted values or the weights, x), and has a rim as wide as the `lines`."""
    side, width, (along_x, along_y) = lines.shape[1], out.shape[2], (lines[0], lines[1])
    step, rows = np.float32(1 / sigma), int(2 * _BELL_REACH * sigma) + 1
    for turn in range(-(-xy.shape[1] // 8) * 8):
        n = _scattered(turn, xy.shape[1])
        if n >= xy.shape[1]:
            continue
        left, top = int(np.ceil(xy[0, n] - _BELL_REACH * sigma)), int(np.ceil(xy[1, n] - _BELL_REACH * sigma))
        if not (0 <= left + side <= width - side and 0 <= top + side <= len(out) - side):
            continue
        for run in range(side // _LANES):
            k = run * _LANES
            _put_bell((along_x, k, np.float32(left + k - xy[0, n]), step, np.float32(1)))
            _put_bell((along_y, k, np.float32(top + k - xy[1, n]), step, weight))
        for run in range(side // _LANES):
            for row in range(rows):
                at = 2 * width * (top + side + row) + left + side + run * _LANES
                _add_run((out, at, along_x, run * _LANES, along_y[row] * values[n]))
                _add_run((out, at + width, along_x, run * _LANES, along_y[row]))


class InputMean:
    """The mean of some quantity over the inputs that make up each output pixel, by the squares of their weights."""

    def __init__(self, shape: tuple[int, int], native_per_pixel: float) -> None:
        self._sigma = max(_WEIGHT_WIDTH / native_per_pixel, 0.5)
        self._rim = rim = _LANES * (int(2 * _BELL_REACH * self._sigma) // _LANES + 1)
        self._sums = np.zeros((shape[0] + 2 * rim, 2, shape[1] + 2 * rim), np.float32)

    def add(self, xy: Float64, values: Float32, weight: float) -> None:
        lines = np.empty((2, self._rim), np.float32)
        _add_bells(np.ascontiguousarray(xy), values, weight, self._sigma, lines, self._sums)

    def image(self) -> Reals:
        sums = self._sums[self._rim : -self._rim, :, self._rim : -self._rim]
        return sums[:, 0] / np.maximum(sums[:, 1], np.float32(1e-30))
