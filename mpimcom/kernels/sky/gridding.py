"""Moving values between a fine periodic grid and scattered pixels: the non-uniform half of the FFT.

A pixel's kernel weights come from a table that stays in the nearest cache, which is quicker than storing them.
The pixels are taken a strip of the FFT at a time, through a window of that strip's rows and the WIDTH before them.
So no grid is stored, and the window stays in the cache.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from mpimcom.arrays import Float64, Integers, Reals
from mpimcom.kernels.sky.butterflies import POINT, to_frequencies, to_places
from mpimcom.kernels.sky.planes import OVERLAP, PLAN, empty_strip, fill_strip
from mpimcom.simd import Vectors, compiled, instructions
from mpimcom.workspace import aligned

WIDTH = OVERLAP
_HALF = WIDTH // 2
_LINE = WIDTH + POINT  # the cells of a window that have one x
_BETA = 0.98 * np.pi * WIDTH * (1 - 0.5 / 1.2)  # tuned for the inner part of the band, which holds nearly everything
_TABLE_STEPS = 128
_STRETCHES = 4  # of a strip's pixels, which take turns. Neighbours write to the same cells, and would wait


def kernel(distance: Float64) -> Float64:
    """Kaiser-Bessel, with distance in cells."""
    return np.i0(_BETA * np.sqrt(np.maximum(1 - (2 * distance / WIDTH) ** 2, 0))) / np.i0(_BETA)


@cache
def _quadrature() -> tuple[Float64, Float64]:
    nodes, weights = np.polynomial.legendre.leggauss(64)
    return nodes, weights * kernel(nodes * _HALF) * _HALF


def kernel_transform(cycles_per_cell: Float64) -> Float64:
    nodes, weights = _quadrature()
    return np.cos(np.pi * WIDTH * np.outer(cycles_per_cell, nodes)) @ weights


@cache
def _table(dtype: np.dtype[Any]) -> Reals:
    """For each step across a cell, the straight line that best fits each tap: its start, and then its rise."""
    within = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
    offsets = (np.arange(_TABLE_STEPS)[:, None] + within[:, None, None]) / _TABLE_STEPS
    early, late = kernel(offsets + (_HALF - 1) - np.arange(WIDTH))
    rise = (late - early) / np.diff(within)
    return np.concatenate([early - within[0] * rise, rise], 1, aligned((_TABLE_STEPS, 2 * WIDTH), dtype))


class Places(NamedTuple):
    """All but `starts` and `table` have the pixels in the order of their strips."""

    starts: Integers  # of each strip's pixels, and then their count
    numbers: Integers  # of the pixels, in the order that they were given in
    corners: Integers  # the first tap, in its strip's window
    rows: Integers  # of the table, for y and then x
    rests: Reals  # how far beyond those rows
    table: Reals


_PLACES = "i4[::1], i4[::1], i4[::1], u1[::1], REAL[::1], REAL[:, ::1]"


@compiled("Tuple((i8, i8, f8))(f8, i8)")
def _first_tap(steps: float, size: int) -> tuple[int, int, float]:
    """For a place in the table's steps from the grid's edge: its first cell, its row of the table, and the rest."""
    whole = min(max(int(steps), 0), size * _TABLE_STEPS - 1)
    cell = whole // _TABLE_STEPS - (_HALF - 1)
    return cell + size if cell < 0 else cell, whole % _TABLE_STEPS, steps - whole


@compiled(f"void(f8[:, ::1], f8, i8, {_PLACES})", allocates=True)
def _locate(
    xy: Float64, period: float, size: int, starts: Integers, numbers: Integers, corners: Integers, rows: Integers,
    rests: Reals, table: Reals,
) -> None:  # fmt: skip
    scale, middle = size * _TABLE_STEPS / period, size * _TABLE_STEPS / 2
    for n in range(numbers.size):
        starts[(_first_tap(xy[1, n] * scale + middle, size)[0] + WIDTH) // POINT + 1] += 1
    starts[:] = starts.cumsum()
    slots, turns = starts.copy(), np.zeros_like(starts)
    for n in range(numbers.size):
        x, row_x, rest_x = _first_tap(xy[0, n] * scale + middle, size)
        y, row_y, rest_y = _first_tap(xy[1, n] * scale + middle, size)
        strip = (y + WIDTH) // POINT
        if slots[strip] >= starts[strip + 1]:
            turns[strip] += 1
            slots[strip] = starts[strip] + turns[strip]
        k = np.uint32(slots[strip])
        slots[strip] += _STRETCHES
        numbers[k], corners[k] = n, x * _LINE + (y + WIDTH) % POINT
        rows[2 * k], rows[2 * k + 1], rests[2 * k], rests[2 * k + 1] = row_y, row_x, rest_y, rest_x


def place(xy: Float64, period: float, size: int, dtype: Any) -> Places:
    """For positions (2, n) from the centre of a periodic square."""
    count, starts = xy.shape[1], np.zeros(-(-(size + 2 * WIDTH) // POINT) + 1, np.int32)
    arrays = *np.empty((2, count), np.int32), np.empty(2 * count, np.uint8), np.empty(2 * count, dtype)
    places = Places(starts, *arrays, _table(np.dtype(dtype)))  # type: ignore[call-arg]
    _locate(np.ascontiguousarray(xy, np.float64), period, size, *places)
    return places


class _Pixel:
    """Emits the instructions for pixel n. Its taps are a vector along y on each of WIDTH lines."""

    def __init__(self, v: Vectors, n: Any, corners: Any, rows: Any, rests: Any, table: Any) -> None:
        self._v, builder = v, v.builder

        def taps(axis: int, first: int, count: int) -> Any:
            """Fewer than WIDTH are repeated."""
            row, rest = (builder.load(v.at(v.at(v.at(each, n), n), axis)) for each in (rows, rests))
            line = v.at(table, builder.mul(builder.zext(row, n.type), n.type(2 * WIDTH)))
            lanes = [lane % count for lane in range(WIDTH)]
            start, rise = (v.pick(v.load(v.at(line, at + first), count), lanes) for at in (0, WIDTH))
            return v.multiply(rise, v.splat(rest, WIDTH), start)

        self._corner, self._along_y = builder.zext(builder.load(v.at(corners, n)), n.type), taps(0, 0, WIDTH)
        # A shuffle that stays within each half of a vector is far the quicker.
        halves = taps(1, 0, _HALF), taps(1, _HALF, _HALF)
        self._along_x = [v.pick(half, [k] * _HALF + [k + _HALF] * _HALF) for half in halves for k in range(_HALF)]

    def _lines(self, window: Any) -> list[Any]:
        return [self._v.at(self._v.at(window, self._corner), k * _LINE) for k in range(WIDTH)]

    def read(self, window: Any) -> Any:
        """The interpolated value, in every lane."""
        v, sums = self._v, [None, None]
        for k, (line, weight) in enumerate(zip(self._lines(window), self._along_x)):
            sums[k % 2] = v.multiply(v.load(line, WIDTH), weight, sums[k % 2])
        total = v.multiply(v.add(*sums), self._along_y)
        for step in (4, 2, 1):
            total = v.add(total, v.pick(total, [lane ^ step for lane in range(WIDTH)]))
        return total

    def add(self, window: Any, taps: Any) -> None:
        v = self._v
        for line, weight in zip(self._lines(window), self._along_x):
            v.store(v.multiply(taps, weight, v.load(line, WIDTH)), line)

    def taps_times(self, value: Any) -> Any:
        return self._v.multiply(self._along_y, self._v.splat(value, WIDTH))


@instructions
def _read(v: Vectors, source: Any, values: Any, number: Any, *pixel: Any) -> None:
    v.builder.store(v.builder.extract_element(_Pixel(v, *pixel).read(source), number.type(0)), v.at(values, number))


@instructions
def _add(v: Vectors, sink: Any, value: Any, *pixel: Any) -> None:
    one = _Pixel(v, *pixel)
    one.add(sink, one.taps_times(value))


@instructions
def _move(v: Vectors, source: Any, sink: Any, factor: Any, *pixel: Any) -> None:
    one = _Pixel(v, *pixel)
    one.add(sink, v.multiply(one.read(source), one.taps_times(factor)))


@instructions
def _slide_in(v: Vectors, strip: Any, x: Any, window: Any, line: Any) -> None:
    first = v.at(window, v.builder.mul(line, line.type(_LINE)))
    v.store(v.load(v.at(first, POINT), WIDTH), first)
    v.store(v.load(v.at(strip, v.builder.mul(x, x.type(POINT))), POINT), v.at(first, WIDTH))


@instructions
def _slide_out(v: Vectors, strip: Any, x: Any, window: Any) -> None:
    first = v.at(window, v.builder.mul(x, x.type(_LINE)))
    v.store(v.load(first, POINT), v.at(strip, v.builder.mul(x, x.type(POINT))))
    v.store(v.load(v.at(first, POINT), WIDTH), first)
    v.store(ir.Constant(ir.VectorType(window.type.pointee, POINT), None), v.at(first, WIDTH))


@compiled("void(REAL[::1], REAL[::1])")
def _fold(source: Reals, sink: Reals) -> None:
    """Move what ran over the grid's edge back to its start."""
    for k in range(source.size):
        sink[k] += source[k]
        source[k] = 0


def window_size(size: int) -> int:
    return (size + WIDTH) * _LINE


SAMPLE, SPREAD, RESAMPLE = range(3)


@compiled(f"void(i8, REAL[:, ::1], REAL[::1], REAL[:, ::1], REAL[::1], {_PLACES}, {PLAN})")
def along_x(
    job: int, columns: Reals, values: Reals, windows: Reals, strip: Reals,
    starts: Integers, numbers: Integers, corners: Integers, rows: Integers, rests: Reals, table: Reals,
    places: Integers, beyond: Integers, radices: Integers, twiddles: Reals,
) -> None:  # fmt: skip
    """SAMPLE the columns' grid for the pixels' values, or SPREAD those to make the columns.

    RESAMPLE does both. Its values are weights: one for each pixel, or one for all.
    """
    size, source, sink, count = strip.size // POINT - 2, windows[0], windows[1], starts.size - 1
    for k in range(sink.size):
        sink[k] = 0
    for number in range(count):
        first, stop = np.uint32(starts[number]), np.uint32(starts[number + 1])
        if job != SPREAD and starts[min(number + 2, count)] > first:
            fill_strip(columns, POINT * number, strip, places, beyond)
            to_places(strip, strip, size, radices, twiddles)
            for x in range(size + WIDTH):
                _slide_in((strip, x if x < size else x - size, source, x))
        if job == SAMPLE:
            for n in range(first, stop):
                _read((source, values, numbers[n], n, corners, rows, rests, table))
            continue
        if job == SPREAD:
            for n in range(first, stop):
                _add((sink, values[np.uint32(numbers[n])], n, corners, rows, rests, table))
        elif values.size < numbers.size:
            weight = values[0]
            for n in range(first, stop):
                _move((source, sink, weight, n, corners, rows, rests, table))
        else:
            for n in range(first, stop):
                _move((source, sink, values[np.uint32(numbers[n])], n, corners, rows, rests, table))
        _fold(sink[size * _LINE :], sink)
        for x in range(size):
            _slide_out((strip, x, sink))
        if stop > starts[max(number - 1, 0)]:
            to_frequencies(strip, strip, size, radices, twiddles)
        empty_strip(columns, POINT * number - WIDTH, strip, places)
    for k in range(0 if job == SAMPLE else len(columns)):
        _fold(columns[k, POINT * (size + WIDTH) : POINT * (size + 2 * WIDTH)], columns[k, POINT * WIDTH :])
