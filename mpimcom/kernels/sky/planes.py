"""Real two-dimensional FFTs between a sky's modes and a periodic grid, with the products on either side of them.

Half way lie the columns, (bundle, y, POINT): each bundle has LANES values of kx. The grid is then made a strip at a
time. A strip is one bundle along x, whose real and imaginary parts are POINT neighbouring rows.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir

from mpimcom.arrays import Integers, Reals
from mpimcom.kernels.sky.butterflies import LANES, POINT, product, to_frequencies, to_places
from mpimcom.kernels.sky.gridding import GHOST, INDENT
from mpimcom.simd import Vectors, compiled, instructions
from mpimcom.workspace import aligned

_EVEN, _ODD = range(0, POINT, 2), range(1, POINT, 2)
_WOVEN = [lane // 2 + LANES * (lane % 2) for lane in range(POINT)]


def _load_point(v: Vectors, address: Any) -> tuple[Any, Any]:
    return v.load(address, LANES), v.load(v.at(address, LANES), LANES)


def _store_point(v: Vectors, point: Any, address: Any) -> None:
    v.store(point[0], address)
    v.store(point[1], v.at(address, LANES))


def _load_modes(v: Vectors, address: Any, count: Any) -> tuple[Any, Any]:
    """`count` numbers of a row, or None for all POINT."""
    woven = v.load(address, POINT) if count is None else v.load_some(address, POINT, count)
    return v.pick(woven, _EVEN), v.pick(woven, _ODD)


def _either_way(body: Any) -> Any:
    """Only a row's last modes need masks, which some processors lack."""

    def emit(v: Vectors, bundle: Any, slot: Any, factors: Any, at: Any, modes: Any, there: Any, count: Any) -> None:
        addresses = v.at(bundle, slot), v.at(factors, at), v.at(modes, there)
        with v.builder.if_else(v.builder.icmp_signed(">=", count, count.type(POINT))) as (whole, partial):
            with whole:
                body(v, *addresses, None)
            with partial:
                body(v, *addresses, count)

    return instructions(emit)


@_either_way
def _add_to_point(v: Vectors, point: Any, factors: Any, sky: Any, count: Any) -> None:
    more = product(v, _load_modes(v, factors, count), _load_modes(v, sky, count))
    _store_point(v, list(map(v.add, _load_point(v, point), more)), point)


@_either_way
def _add_to_modes(v: Vectors, point: Any, factors: Any, sums: Any, count: Any) -> None:
    real, imaginary = product(v, _load_point(v, point), _load_modes(v, factors, count), conjugate=True)
    more = v.pick(real, _WOVEN, imaginary)
    if count is None:
        v.store(v.add(v.load(sums, POINT), more), sums)
    else:
        v.store_some(v.add(v.load_some(sums, POINT, count), more), sums, count)


@compiled("void(b1, REAL[:, ::1], UniTuple(REAL[:, :, ::1], 4), i8[::1], REAL[::1], i8[::1])")
def along_y(
    to_modes: bool, columns: Reals, stacks: tuple[Reals, ...], radices: Integers, twiddles: Reals, slots: Integers
) -> None:
    """Make the columns of Σ factors × modes, or add their transpose to the modes.

    `stacks` are real views of two pairs of factors and modes. The second may be empty.
    """
    for number in range(len(columns)):
        bundle, first = columns[number], POINT * number
        if to_modes:
            to_frequencies(bundle, slots.size, radices, twiddles)
        else:
            for k in range(bundle.size):
                bundle[k] = 0
        for pair in range(2):
            factors, modes = stacks[2 * pair], stacks[2 * pair + 1]
            rows, width = min(factors.shape[1], modes.shape[1]), min(factors.shape[2], modes.shape[2])
            for term in range(len(factors) if first < width else 0):
                top = term * factors.shape[1] + (factors.shape[1] - rows) // 2
                their_top = term * modes.shape[1] + (modes.shape[1] - rows) // 2
                for row in range(rows):
                    slot = POINT * slots[row - rows // 2]
                    at, there = (top + row) * factors.shape[2] + first, (their_top + row) * modes.shape[2] + first
                    if to_modes:
                        _add_to_modes((bundle, slot, factors, at, modes, there, width - first))
                    else:
                        _add_to_point((bundle, slot, factors, at, modes, there, width - first))
        if not to_modes:
            to_places(bundle, slots.size, radices, twiddles)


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
    return POINT * places, POINT * slots[highest + 1 : size - highest]


@instructions
def _clear_point(v: Vectors, strip: Any, at: Any) -> None:
    v.store(ir.Constant(ir.VectorType(strip.type.pointee, POINT), None), v.at(strip, at))


@instructions
def _copy_point(v: Vectors, source: Any, at: Any, sink: Any, there: Any) -> None:
    _store_point(v, _load_point(v, v.at(source, at)), v.at(sink, there))


@compiled("void(REAL[::1], REAL[::1], REAL[:, ::1])")
def _gather_squares(strip: Reals, weights: Reals, found: Reals) -> None:
    sums, greatest = found[0], found[1]
    for start in range(0, weights.size, sums.size):
        values, factors = strip[start:], weights[start:]
        for k in range(sums.size):
            square = (values[k] * factors[k]) ** 2
            sums[k] += square
            greatest[k] = square if square > greatest[k] else greatest[k]


def in_strips(image: Reals) -> Reals:
    """Weights in the order that `along_x` reads."""
    strips = aligned((-(-len(image) // POINT), len(image), POINT), image.dtype)
    strips[-1] = 0
    for strip, top in zip(strips, range(0, len(image), POINT)):
        strip[:, : len(image) - top] = image[top : top + POINT].T
    return strips.reshape(len(strips), -1)


TO_GRID, FROM_GRID, WEIGH, SQUARE = range(4)


@compiled("void(i8, REAL[:, ::1], REAL[:, ::1], REAL[:, ::1], REAL[::1], i8[:, ::1], i8[::1], i8[::1], REAL[::1])")
def along_x(
    job: int, columns: Reals, cells: Reals, found: Reals, strip: Reals, places: Integers, beyond: Integers,
    radices: Integers, twiddles: Reals,
) -> None:  # fmt: skip
    """Take the columns TO_GRID or FROM_GRID, where `cells` is a grid; or use it as weights, and store no grid.

    WEIGH goes there, multiplies, and comes back. SQUARE gathers in `found` the sums and the greatest of the weighted
    cells' squares, in several shares.
    """
    size = strip.size // POINT - 2
    for number in range(columns.shape[1] // (POINT * POINT)):
        rows, first = POINT * POINT * number, GHOST * cells.shape[1] + INDENT + POINT * number
        if job == FROM_GRID:
            for x in range(size):
                _copy_point((cells, first + x * cells.shape[1], strip, POINT * x))
        else:
            for slot in beyond:
                _clear_point((strip, slot))
            for k in range(len(columns)):
                _into_strip((columns[k, rows:], strip, places[0, LANES * k :], places[1, LANES * k :]))
            for lane in range(POINT):
                strip[lane] = (strip[lane] + strip[(size + 1) * POINT + lane]) / 2
            to_places(strip, size, radices, twiddles)
        if job == TO_GRID:
            for x in range(size):
                _copy_point((strip, POINT * x, cells, first + x * cells.shape[1]))
        elif job == SQUARE:
            _gather_squares(strip, cells[number], found)
        else:
            for k in range(cells.shape[1] if job == WEIGH else 0):
                strip[k] *= cells[number, k]
            to_frequencies(strip, size, radices, twiddles)
            _copy_point((strip, 0, strip, (size + 1) * POINT))
            _clear_point((strip, size * POINT))
            for k in range(len(columns)):
                _out_of_strip((columns[k, rows:], strip, places[0, LANES * k :], places[1, LANES * k :]))
