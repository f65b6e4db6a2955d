"""FFTs of several lines at once, one in each lane of a vector.

A library's FFT copies each line in and out, and leaves the products before and after it to other passes over memory.
These work in place on lines that stay in the cache, so `planes.py` can do all of that in one pass.

A bundle of lines is (point, 2, LANES): each point's real parts, and then its imaginary parts. Frequencies lie in the
scrambled order of `Plan.slots`, and places in their own.
"""

import cmath
import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba.core import cgutils

from mpimcom.arrays import Integers, Reals
from mpimcom.simd import HAS_WIDE_VECTORS, Vectors, compiled, instructions

LANES = 16 if HAS_WIDE_VECTORS else 8
POINT = 2 * LANES  # numbers
_RADICES = (2, 3, 4, 5, 6, 8, 9, 10, 12)


_Point = tuple[Any, Any]


@cache
def _radices(size: int) -> tuple[int, ...] | None:
    """The fewest, and then the most even, that make up a size."""
    if size == 1:
        return ()
    ways = [(first, *rest) for first in _RADICES if size % first == 0 and (rest := _radices(size // first)) is not None]
    return min(ways, key=lambda way: (len(way), sum(way), -way[0]), default=None)


class Plan(NamedTuple):
    radices: Integers
    twiddles: Reals  # (cosine, sine) for each butterfly's points, pass after pass
    slots: Integers  # where each frequency lies


@cache
def plan(size: int, dtype: np.dtype[Any]) -> Plan:
    radices, slots, angles = _radices(size), np.zeros(1, np.int64), []
    assert radices
    for radix in radices:
        span = slots.size
        angles.append(np.outer(np.arange(span), np.arange(1, radix)).ravel() * (2 * np.pi / (span * radix)))
        slots = np.add.outer(slots, span * np.arange(radix)).ravel()
    return Plan(np.array(radices), np.exp(1j * np.concatenate(angles)).view(np.float64).astype(dtype), slots)


def product(v: Vectors, a: _Point, b: _Point, conjugate: bool = False) -> _Point:
    """a × b, or a × b's conjugate."""
    real, imaginary = (v.add, v.subtract) if conjugate else (v.subtract, v.add)
    return (
        real(v.multiply(a[0], b[0]), v.multiply(a[1], b[1])),
        imaginary(v.multiply(a[1], b[0]), v.multiply(a[0], b[1])),
    )


def _turned(v: Vectors, point: _Point, step: int, steps: int) -> _Point:
    """Times exp(2πi step / steps)."""
    real, imaginary = point
    if 4 * step % steps == 0:
        for _ in range(4 * step // steps % 4):
            real, imaginary = v.builder.fneg(imaginary), real
        return real, imaginary
    turn = cmath.exp(2j * math.pi * step / steps)
    return (
        v.times(real, turn.real, v.times(imaginary, -turn.imag)),
        v.times(imaginary, turn.real, v.times(real, turn.imag)),
    )


def _sum_and_difference(v: Vectors, a: _Point, b: _Point) -> tuple[_Point, _Point]:
    return (v.add(a[0], b[0]), v.add(a[1], b[1])), (v.subtract(a[0], b[0]), v.subtract(a[1], b[1]))


def _odd_transform(v: Vectors, points: Sequence[_Point]) -> list[_Point]:
    """Points n and −n share their cosines and sines."""
    count, found = len(points), list(points)
    pairs = [_sum_and_difference(v, points[n], points[-n]) for n in range(1, count // 2 + 1)]
    for total, _ in pairs:
        found[0] = _sum_and_difference(v, found[0], total)[0]
    for k in range(1, count // 2 + 1):
        even, odd = points[0], (None, None)
        for n, (total, difference) in enumerate(pairs, 1):
            turn = cmath.exp(2j * math.pi * n * k / count)
            even = v.times(total[0], turn.real, even[0]), v.times(total[1], turn.real, even[1])
            odd = v.times(difference[1], -turn.imag, odd[0]), v.times(difference[0], turn.imag, odd[1])
        found[k], found[-k] = _sum_and_difference(v, even, odd)
    return found


def _transform(v: Vectors, points: Sequence[_Point]) -> list[_Point]:
    """Σ point[n] exp(2πi n k / count), for a few points that are in registers."""
    count = len(points)
    first = next(factor for factor in range(2, count + 1) if count % factor == 0)
    if first == count:
        return list(_sum_and_difference(v, *points)) if count == 2 else _odd_transform(v, points)
    first = 3 if count == 12 else first
    rest = count // first
    if math.gcd(first, rest) == 1:  # Good and Thomas's order needs no turns between the two steps
        inner = [_transform(v, [points[(rest * a + first * b) % count] for b in range(rest)]) for a in range(first)]
        outer = [_transform(v, column) for column in zip(*inner)]
        return [outer[k % rest][k % first] for k in range(count)]
    inner = [_transform(v, points[a::first]) for a in range(first)]
    outer = [_transform(v, [_turned(v, inner[a][k], a * k, count) for a in range(first)]) for k in range(rest)]
    return [outer[k % rest][k // rest] for k in range(count)]


def _butterfly(v: Vectors, first: Any, stride: Any, radix: int, twiddles: Any, to_places: bool) -> None:
    def twiddled(points: list[_Point]) -> list[_Point]:
        for n in range(1, radix) if twiddles else ():
            cosine, sine = (v.splat(v.builder.load(v.at(twiddles, 2 * n - k)), LANES) for k in (2, 1))
            points[n] = product(v, points[n], (cosine, sine), not to_places)
        return points

    addresses = [v.at(first, v.builder.mul(stride, stride.type(n))) for n in range(radix)]
    points = [(v.load(address, LANES), v.load(v.at(address, LANES), LANES)) for address in addresses]
    if to_places:
        points = _transform(v, twiddled(points))
    else:
        points = _transform(v, points)
        points = twiddled(points[:1] + points[:0:-1])
    for address, (real, imaginary) in zip(addresses, points):
        v.store(real, address)
        v.store(imaginary, v.at(address, LANES))


def _one_pass(to_places: bool) -> Any:
    def emit(v: Vectors, bundle: Any, groups: Any, span: Any, radix: Any, twiddles: Any) -> None:
        builder, integer = v.builder, span.type
        stride = builder.mul(span, integer(POINT))
        for each in _RADICES:
            is_chosen = builder.icmp_signed("==", radix, integer(each))
            with builder.if_then(is_chosen), cgutils.for_range(builder, groups) as group:
                first = v.at(bundle, builder.mul(group.index, builder.mul(stride, integer(each))))
                _butterfly(v, first, stride, each, None, to_places)
                with cgutils.for_range(builder, span, integer(1)) as loop:
                    turns = v.at(twiddles, builder.mul(loop.index, integer(2 * each - 2)))
                    _butterfly(v, v.at(first, builder.mul(loop.index, integer(POINT))), stride, each, turns, to_places)

    return instructions(emit)


_joining_pass, _splitting_pass = _one_pass(True), _one_pass(False)


@compiled("UniTuple(i8, 4)(i8, i8[::1], i8)")
def _pass(size: int, radices: Integers, number: int) -> tuple[int, int, int, int]:
    """Return a pass's start, groups, span and radix. Until the last, one part is finished while it is in the cache."""
    part, steps = size // radices[-1], radices.size - 1
    if number == radices[-1] * steps:
        return 0, 1, part, radices[-1]
    span = 1
    for radix in radices[: number % steps]:
        span *= radix
    radix = radices[number % steps]
    return POINT * part * (number // steps), part // (span * radix), span, radix


@compiled("void(REAL[::1], i8, i8[::1], REAL[::1])")
def to_places(bundle: Reals, size: int, radices: Integers, twiddles: Reals) -> None:
    """The unnormalised inverse FFT."""
    for number in range(radices[-1] * (radices.size - 1) + 1):
        start, groups, span, radix = _pass(size, radices, number)
        _joining_pass((bundle[start:], groups, span, radix, twiddles[2 * span - 2 :]))


@compiled("void(REAL[::1], i8, i8[::1], REAL[::1])")
def to_frequencies(bundle: Reals, size: int, radices: Integers, twiddles: Reals) -> None:
    for number in range(radices[-1] * (radices.size - 1), -1, -1):
        start, groups, span, radix = _pass(size, radices, number)
        _splitting_pass((bundle[start:], groups, span, radix, twiddles[2 * span - 2 :]))
