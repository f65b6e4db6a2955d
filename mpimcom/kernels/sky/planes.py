"""Real two-dimensional FFTs between a sky's modes and a periodic grid, with the products on either side of them.

Half way lie the columns, (bundle, y, POINT): each bundle has LANES values of kx. The grid is then made a strip at a
time. A strip is one bundle along x, whose real and imaginary parts are POINT neighbouring rows.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir

from mpimcom.arrays import Integers, Reals
from mpimcom.kernels.sky.butterflies import (
    LANES,
    POINT,
    load_point,
    product,
    store_point,
    to_frequencies,
    to_places,
    weigh,
)
from mpimcom.simd import Vectors, compiled, instructions
from mpimcom.workspace import aligned

OVERLAP = 8  # rows that the columns have before y = 0, and at least after their last, for the gridding's taps
PLAN = "i8[:, ::1], i8[::1], i8[::1], REAL[::1]"  # in a signature: `strip_slots`, and a Plan's radices and twiddles


def column_shape(size: int, highest: int) -> tuple[int, int]:
    """An odd number of points keeps the bundles out of each other's sets in the cache."""
    return highest // LANES + 1, (-(-(size + 2 * OVERLAP) // POINT) * POINT + OVERLAP + 1) * POINT


@instructions
def _clear_point(v: Vectors, strip: Any, at: Any) -> None:
    v.store(ir.Constant(ir.VectorType(strip.type.pointee, POINT), None), v.at(strip, at))


@instructions
def _copy_point(v: Vectors, source: Any, at: Any, sink: Any, there: Any) -> None:
    store_point(v, load_point(v, v.at(source, at)), v.at(sink, there))


def _multiplier(conjugate: bool, adds: bool) -> Any:
    def emit(v: Vectors, values: Any, at: Any, factors: Any, there: Any, out: Any, slot: Any) -> None:
        made = product(v, load_point(v, v.at(values, at)), load_point(v, v.at(factors, there)), conjugate)
        sink = v.at(out, slot)
        store_point(v, list(map(v.add, load_point(v, sink), made)) if adds else made, sink)

    return instructions(emit)


_put_product, _add_product, _add_transposed = (
    _multiplier(False, False),
    _multiplier(False, True),
    _multiplier(True, True),
)
_ALONG_Y = "void(REAL[:, ::1], UniTuple(REAL[:, :, :, ::1], 4), REAL[::1], i8[::1], REAL[::1], i8[::1])"


@compiled(_ALONG_Y)
def to_columns(
    columns: Reals, stacks: tuple[Reals, ...], bundle: Reals, radices: Integers, twiddles: Reals, slots: Integers
) -> None:
    """Make the columns of Σ factors × modes. `stacks` are two such pairs, of which the second may be empty."""
    size, highest = slots.size, stacks[0].shape[2] // 2
    for number in range(len(columns)):
        for ky in range(highest + 1, size - highest):
            _clear_point((bundle, POINT * slots[ky]))
        for pair in range(2):
            factors, modes = stacks[2 * pair], stacks[2 * pair + 1]
            rows = factors.shape[2]
            for term in range(len(factors) if number < factors.shape[1] else 0):
                these, values = factors[term, number], modes[term, number, (modes.shape[2] - rows) // 2 :]
                for row in range(rows):
                    arguments = values, POINT * row, these, POINT * row, bundle, POINT * slots[row - rows // 2]
                    if pair or term:
                        _add_product(arguments)
                    else:
                        _put_product(arguments)
        column = columns[number, POINT * OVERLAP :]
        to_places(bundle, column, size, radices, twiddles)
        for y in range(size, column.size // POINT):
            _copy_point((column, POINT * (y - size), column, POINT * y))


@compiled(_ALONG_Y)
def add_columns(
    columns: Reals, stacks: tuple[Reals, ...], bundle: Reals, radices: Integers, twiddles: Reals, slots: Integers
) -> None:
    """The transpose of `to_columns`, added to the modes."""
    for number in range(len(columns)):
        to_frequencies(columns[number, POINT * OVERLAP :], bundle, slots.size, radices, twiddles)
        for pair in range(2):
            factors, modes = stacks[2 * pair], stacks[2 * pair + 1]
            rows = factors.shape[2]
            for term in range(len(factors) if number < factors.shape[1] else 0):
                these, sums = factors[term, number], modes[term, number, (modes.shape[2] - rows) // 2 :]
                for row in range(rows):
                    _add_transposed((bundle, POINT * slots[row - rows // 2], these, POINT * row, sums, POINT * row))


def _parts(v: Vectors, points: Sequence[Any], part: int) -> list[Any]:
    """The real (0) or imaginary parts of some points."""
    return [v.load(v.at(point, LANES * part), LANES) for point in points]


def _store_turned(v: Vectors, lines: Iterable[Any], points: Sequence[Any], part: int) -> None:
    """Lanes become points, and points lanes."""
    for point, line in zip(points, v.transposed(list(lines))):
        v.store(line, v.at(point, LANES * part))


def _squares(v: Vectors, rows: Any, strip: Any, *slots: Any) -> list[list[Any]]:
    """The addresses of LANES points: of the columns' rows a, of their rows b, and of the strip at +kx and at −kx."""
    in_columns = [[v.at(rows, POINT * (first + row)) for row in range(LANES)] for first in (0, LANES)]
    return in_columns + [[v.at(strip, v.builder.load(v.at(each, lane))) for lane in range(LANES)] for each in slots]


@instructions
def _into_strip(v: Vectors, *places: Any) -> None:
    """Two real rows a and b, as one line, have a + ib at kx and a* + ib* at −kx."""
    a, b, positive, negative = _squares(v, *places)
    for start in range(0, POINT * POINT, 16):
        v.prefetch(v.at(places[0], POINT * POINT + start))
    _store_turned(v, map(v.subtract, _parts(v, a, 0), _parts(v, b, 1)), positive, 0)
    _store_turned(v, map(v.add, _parts(v, a, 0), _parts(v, b, 1)), negative, 0)
    _store_turned(v, map(v.add, _parts(v, b, 0), _parts(v, a, 1)), positive, 1)
    _store_turned(v, map(v.subtract, _parts(v, b, 0), _parts(v, a, 1)), negative, 1)


@instructions
def _out_of_strip(v: Vectors, *places: Any) -> None:
    a, b, positive, negative = _squares(v, *places)

    def halves(combine: Any, first: list[Any], second: list[Any], part: int) -> Iterable[Any]:
        return (v.times(each, 0.5) for each in map(combine, _parts(v, first, part), _parts(v, second, part)))

    _store_turned(v, halves(v.add, positive, negative, 0), a, 0)
    _store_turned(v, halves(v.subtract, negative, positive, 0), b, 1)
    _store_turned(v, halves(v.subtract, positive, negative, 1), a, 1)
    _store_turned(v, halves(v.add, positive, negative, 1), b, 0)


def strip_slots(slots: Integers, highest: int) -> tuple[Integers, Integers]:
    """Return where ±kx lie in a strip, and the frequencies beyond the band.

    A strip has two spare points: one takes the lanes beyond the band, and the other the second copy of kx = 0.
    """
    size, kx = slots.size, np.arange(-(-(highest + 1) // LANES) * LANES)
    places = np.where(kx <= highest, slots[np.outer([1, -1], kx) % size], size)
    places[1, 0] = size + 1
    return POINT * places, POINT * np.sort(slots[highest + 1 : size - highest])


@compiled("void(REAL[:, ::1], i8, REAL[::1], i8[:, ::1], i8[::1])")
def fill_strip(columns: Reals, y: int, strip: Reals, places: Integers, beyond: Integers) -> None:
    """With the frequencies of the rows from y on."""
    for slot in beyond:
        _clear_point((strip, slot))
    for k in range(len(columns)):
        _into_strip((columns[k, POINT * (y + OVERLAP) :], strip, places[0, LANES * k :], places[1, LANES * k :]))
    for lane in range(POINT):
        strip[lane] = (strip[lane] + strip[strip.size - POINT + lane]) / 2


@compiled("void(REAL[:, ::1], i8, REAL[::1], i8[:, ::1])")
def empty_strip(columns: Reals, y: int, strip: Reals, places: Integers) -> None:
    """The transpose of `fill_strip`."""
    _copy_point((strip, 0, strip, strip.size - POINT))
    _clear_point((strip, strip.size - 2 * POINT))
    for k in range(len(columns)):
        _out_of_strip((columns[k, POINT * (y + OVERLAP) :], strip, places[0, LANES * k :], places[1, LANES * k :]))


@compiled("void(REAL[::1], REAL[::1], REAL[:, ::1])")
def _gather_squares(strip: Reals, weights: Reals, found: Reals) -> None:
    sums, greatest = found[0], found[1]
    for start in range(0, weights.size, sums.size):
        values, factors = strip[start:], weights[start:]
        for k in range(sums.size):
            square = (values[k] * factors[k]) ** 2
            sums[k] += square
            greatest[k] = square if square > greatest[k] else greatest[k]


def strips_for(size: int, dtype: Any) -> Reals:
    """Room for a grid, as (strip, x, y within the strip)."""
    return aligned((-(-size // POINT), size, POINT), dtype)


def in_strips(image: Reals) -> Reals:
    strips = strips_for(len(image), image.dtype)
    strips[-1] = 0
    for strip, top in zip(strips, range(0, len(image), POINT)):
        strip[:, : len(image) - top] = image[top : top + POINT].T
    return strips


def image_of(strips: Reals) -> Reals:
    """(y, x)."""
    return strips.swapaxes(0, 1).reshape(size := strips.shape[1], -1)[:, :size].T


STORE, WEIGH, SQUARE = range(3)


@compiled(f"void(i8, REAL[:, ::1], REAL[:, :, ::1], REAL[:, ::1], REAL[::1], {PLAN})")
def along_x(
    job: int, columns: Reals, strips: Reals, found: Reals, strip: Reals, places: Integers, beyond: Integers,
    radices: Integers, twiddles: Reals,
) -> None:  # fmt: skip
    """STORE the columns' grid in `strips`, or use those as weights.

    WEIGH multiplies, and goes back to the columns. SQUARE gathers in `found` the sums and the greatest of the weighted
    cells' squares, in several shares.
    """
    size = strips.shape[1]
    for number in range(len(strips)):
        cells = strips[number].reshape(-1)
        fill_strip(columns, POINT * number, strip, places, beyond)
        if job == WEIGH:
            weigh(strip, cells, size, radices, twiddles)
            empty_strip(columns, POINT * number, strip, places)
        else:
            to_places(strip, cells if job == STORE else strip, size, radices, twiddles)
        if job == SQUARE:
            _gather_squares(strip, cells, found)
