"""A sky's modes as the processor's back end holds them, and the arithmetic on them that needs no FFT.

They are (bundle, ky, POINT). Each bundle has LANES values of kx, as their real and then their imaginary parts, so an
FFT along y reads memory straight through. Lanes beyond the band hold zeros. Real factors stand in both halves.
"""

from typing import Any

import numpy as np

from mpimcom.arrays import Reals
from mpimcom.kernels.sky.butterflies import LANES, POINT, load_point, store_point
from mpimcom.kernels.sky.variation import SAWTOOTH
from mpimcom.simd import Vectors, compiled, instructions

_RUN = 64 * POINT  # numbers that are summed in the modes' own precision
_ROWS = 16  # that change their layout together, so that both layouts are met in long stretches


def bundled_shape(highest: int) -> tuple[int, int, int]:
    return highest // LANES + 1, 2 * highest + 1, POINT


@instructions
def _unweave(v: Vectors, woven: Any, at: Any, out: Any, there: Any) -> None:
    numbers = v.load(v.at(woven, at), POINT)
    store_point(v, [v.pick(numbers, range(part, POINT, 2)) for part in (0, 1)], v.at(out, there))


@instructions
def _weave(v: Vectors, bundles: Any, there: Any, out: Any, at: Any) -> None:
    real, imaginary = load_point(v, v.at(bundles, there))
    v.store(v.pick(real, [lane // 2 + LANES * (lane % 2) for lane in range(POINT)], imaginary), v.at(out, at))


@compiled("void(b1, REAL[:, ::1], REAL[:, :, ::1])")
def change_layout(to_bundles: bool, woven: Reals, bundles: Reals) -> None:
    """`woven` is a real view of complex modes, whose band may be the wider."""
    (count, rows, _), top = bundles.shape, (len(woven) - bundles.shape[1]) // 2
    last = rows // 2 + 1 - LANES * (count - 1)
    for start in range(0, rows, _ROWS):
        for number in range(count):
            for row in range(start, min(start + _ROWS, rows)):
                at, there = (top + row) * woven.shape[1] + POINT * number, (number * rows + row) * POINT
                if number < count - 1 and to_bundles:
                    _unweave((woven, at, bundles, there))
                elif number < count - 1:
                    _weave((bundles, there, woven, at))
    for row in range(rows):
        line, point = woven[top + row, POINT * (count - 1) :], bundles[count - 1, row]
        for lane in range(LANES if to_bundles else last):
            for part in range(2):
                if to_bundles:
                    point[lane + LANES * part] = line[2 * lane + part] if lane < last else 0
                else:
                    line[2 * lane + part] = point[lane + LANES * part]


@compiled("f8(REAL[:, :, ::1], REAL[:, :, ::1])", reorder=True)
def dot(a: Reals, b: Reals) -> float:
    total = 0.0
    for number in range(len(a)):
        first, second = a[number].reshape(-1), b[number].reshape(-1)
        for start in range(0, first.size, _RUN):
            these, those, run = first[start : start + _RUN], second[start:], a.dtype.type(0)
            for k in range(these.size):
                run += these[k] * those[k]
            total += 2 * np.float64(run)
    for row in range(a.shape[1]):
        total -= np.float64(a[0, row, 0] * b[0, row, 0] + a[0, row, LANES] * b[0, row, LANES])
    return total


@compiled("void(REAL[::1], REAL, REAL, REAL[::1], REAL, REAL[::1])")
def combine(out: Reals, keep: float, factor: float, other: Reals, last_factor: float, last: Reals) -> None:
    """`last` may be empty."""
    if last.size:
        for k in range(out.size):
            out[k] = keep * out[k] + factor * other[k] + last_factor * last[k]
    else:
        for k in range(out.size):
            out[k] = keep * out[k] + factor * other[k]


@compiled("void(REAL[:, :, ::1], REAL[:, :, ::1], REAL[:, :, ::1], b1)")
def scale(factors: Reals, sky: Reals, out: Reals, adds: bool) -> None:
    """On the factors' band, which may be the narrowest."""
    sky_top, out_top = (sky.shape[1] - factors.shape[1]) // 2, (out.shape[1] - factors.shape[1]) // 2
    for number in range(len(factors)):
        these, values = factors[number].reshape(-1), sky[number, sky_top:].reshape(-1)
        sink = out[number, out_top:].reshape(-1)
        if adds:
            for k in range(these.size):
                sink[k] += these[k] * values[k]
        else:
            for k in range(these.size):
                sink[k] = these[k] * values[k]


@compiled("void(REAL[:, :, ::1])")
def make_real(modes: Reals) -> None:
    column, last = modes[0], modes.shape[1] - 1
    for row in range(last // 2 + 1):
        column[row, 0] = column[last - row, 0] = (column[row, 0] + column[last - row, 0]) / 2
        imaginary = (column[row, LANES] - column[last - row, LANES]) / 2
        column[row, LANES], column[last - row, LANES] = imaginary, -imaginary


def _add_sines(v: Vectors, shifted: Any, out: Any) -> None:
    """A sine is a difference of shifts, over 2i. `shifted(h)` is the point whose modes lie h further on."""
    totals = [None, None]
    for harmonic, tap in enumerate(SAWTOOTH, 1):
        steps = map(v.subtract, shifted(-harmonic), shifted(harmonic))
        totals = [v.times(step, tap / 2, total) for step, total in zip(steps, totals)]
    real, imaginary = load_point(v, out)
    store_point(v, (v.add(real, totals[1]), v.subtract(imaginary, totals[0])), out)


@instructions
def _times_y(v: Vectors, padded: Any, out: Any, row: Any) -> None:
    at = v.builder.mul(row, row.type(POINT))
    _add_sines(v, lambda h: load_point(v, v.at(v.at(padded, at), POINT * (SAWTOOTH.size + h))), v.at(out, at))


@instructions
def _times_x(v: Vectors, before: Any, own: Any, after: Any, out: Any, row: Any) -> None:
    at = v.builder.mul(row, row.type(POINT))
    points = [load_point(v, v.at(each, at)) for each in (before, own, after)]

    def shifted(h: int) -> list[Any]:
        low, high = points[h > 0 :][:2]
        return [v.pick(a, range(h % LANES, h % LANES + LANES), b) for a, b in zip(low, high)]

    _add_sines(v, shifted, v.at(out, at))


@compiled("void(REAL[:, :, ::1], i8, REAL[:, :, ::1])", allocates=True)
def add_times_position(modes: Reals, axis: int, out: Reals) -> None:
    """Add the sky times x / period (axis 0) or y / period. It is its own transpose."""
    (count, rows, _), reach = modes.shape, SAWTOOTH.size
    padded, mirrored = np.zeros((rows + 2 * reach, POINT), modes.dtype), np.zeros((rows, POINT), modes.dtype)
    if axis == 1:
        for number in range(count):
            source, sink = modes[number].reshape(-1), padded[reach:].reshape(-1)
            for k in range(source.size):
                sink[k] = source[k]
            for row in range(rows):
                _times_y((padded, out[number], row))
        return
    for row in range(rows):
        for h in range(1, reach + 1):  # kx < 0 is the conjugate of the mirror image
            mirrored[row, LANES - h] = modes[0, rows - 1 - row, h]
            mirrored[row, POINT - h] = -modes[0, rows - 1 - row, LANES + h]
    for number in range(count):
        before, after = modes[number - 1] if number else mirrored, modes[number + 1] if number + 1 < count else padded
        for row in range(rows):
            _times_x((before, modes[number], after, out[number], row))
    for row in range(rows):
        for lane in range(rows // 2 + 1 - LANES * (count - 1), LANES):
            out[count - 1, row, lane] = out[count - 1, row, LANES + lane] = 0
