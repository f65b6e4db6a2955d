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
# What a pass of each radix costs. With 16 registers, a butterfly of over six points spills them.
_NARROW_COSTS = {2: 0.9, 3: 1.1, 4: 1.1, 5: 1.5, 6: 1.5}
_COSTS = {radix: 1 + radix / 100 for radix in (2, 3, 4, 5, 6, 8, 9, 10, 12)} if HAS_WIDE_VECTORS else _NARROW_COSTS

Point = tuple[Any, Any]  # the vectors of real and of imaginary parts


@cache
def _radices(size: int) -> tuple[int, ...] | None:
    """The cheapest that make up a size, from the greatest down."""
    if size == 1:
        return ()
    ways = [(first, *rest) for first in _COSTS if size % first == 0 and (rest := _radices(size // first)) is not None]
    return min(ways, key=lambda way: (round(sum(map(_COSTS.__getitem__, way)), 6), -way[0]), default=None)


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


def load_point(v: Vectors, address: Any) -> Point:
    return v.load(address, LANES), v.load(v.at(address, LANES), LANES)


def store_point(v: Vectors, point: Sequence[Any], address: Any) -> None:
    v.store(point[0], address)
    v.store(point[1], v.at(address, LANES))


def product(v: Vectors, a: Point, b: Point, conjugate: bool = False) -> Point:
    """a × b, or a × b's conjugate."""
    real, imaginary = (v.add, v.subtract) if conjugate else (v.subtract, v.add)
    return (
        real(v.multiply(a[0], b[0]), v.multiply(a[1], b[1])),
        imaginary(v.multiply(a[1], b[0]), v.multiply(a[0], b[1])),
    )


def _turned(v: Vectors, point: Point, step: int, steps: int) -> Point:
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


def _sum_and_difference(v: Vectors, a: Point, b: Point) -> tuple[Point, Point]:
    return (v.add(a[0], b[0]), v.add(a[1], b[1])), (v.subtract(a[0], b[0]), v.subtract(a[1], b[1]))


def _odd_transform(v: Vectors, points: Sequence[Point]) -> list[Point]:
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


def _transform(v: Vectors, points: Sequence[Point]) -> list[Point]:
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


_JOIN, _SPLIT, _WEIGH = range(3)  # what a pass does: go towards places, come back, or both with a product between


def _butterfly(v: Vectors, job: int, places: Sequence[Any], stride: Any, radix: int, twiddles: Any) -> None:
    """`places` are the addresses of its first point, and of that point's result or weight."""

    def twiddled(points: list[Point], conjugate: bool) -> list[Point]:
        for n in range(1, radix) if twiddles else ():
            cosine, sine = (v.splat(v.builder.load(v.at(twiddles, 2 * n - k)), LANES) for k in (2, 1))
            points[n] = product(v, points[n], (cosine, sine), conjugate)
        return points

    own, other = ([v.at(first, v.builder.mul(stride, stride.type(n))) for n in range(radix)] for first in places)
    points = [load_point(v, address) for address in own]
    if job != _SPLIT:
        points = _transform(v, twiddled(points, False))
    if job == _WEIGH:
        weights = (load_point(v, address) for address in other)
        points = [(v.multiply(a[0], b[0]), v.multiply(a[1], b[1])) for a, b in zip(points, weights)]
    if job != _JOIN:
        points = _transform(v, points)
        points = twiddled(points[:1] + points[:0:-1], True)
    for address, point in zip(own if job == _WEIGH else other, points):
        store_point(v, point, address)


def _one_pass(job: int) -> Any:
    def emit(v: Vectors, bundle: Any, other: Any, groups: Any, span: Any, radix: Any, twiddles: Any) -> None:
        builder, integer = v.builder, span.type
        stride, arrays = builder.mul(span, integer(POINT)), (bundle, other)
        for each in _COSTS:
            is_chosen = builder.icmp_signed("==", radix, integer(each))
            with builder.if_then(is_chosen), cgutils.for_range(builder, groups) as group:
                firsts = [v.at(at, builder.mul(group.index, builder.mul(stride, integer(each)))) for at in arrays]
                _butterfly(v, job, firsts, stride, each, None)
                with cgutils.for_range(builder, span, integer(1)) as loop:
                    turns = v.at(twiddles, builder.mul(loop.index, integer(2 * each - 2)))
                    places = [v.at(first, builder.mul(loop.index, integer(POINT))) for first in firsts]
                    _butterfly(v, job, places, stride, each, turns)

    return instructions(emit)


_joining_pass, _splitting_pass, _weighing_pass = map(_one_pass, (_JOIN, _SPLIT, _WEIGH))
_FFT = "void(REAL[::1], REAL[::1], i8, i8[::1], REAL[::1])"


@compiled("void(REAL[::1], REAL[::1], i8, i8[::1], REAL[::1], b1)")
def _join(bundle: Reals, out: Reals, size: int, radices: Integers, twiddles: Reals, is_whole: bool) -> None:
    """Until the last pass, which only a whole FFT makes, one part is finished while it is in the cache."""
    part, last = size // radices[-1], radices.size - 1
    for number in range(radices[-1] + is_whole):
        is_last = number == radices[-1]
        source = bundle if is_last else bundle[POINT * part * number :]
        span, points = (part, size) if is_last else (1, part)
        for step in range(last, last + 1) if is_last else range(last):
            radix = radices[step]
            sink = out if is_last else source
            _joining_pass((source, sink, points // (span * radix), span, radix, twiddles[2 * span - 2 :]))
            span *= radix


@compiled("void(REAL[::1], REAL[::1], i8, i8[::1], REAL[::1], b1)")
def _split(first: Reals, bundle: Reals, size: int, radices: Integers, twiddles: Reals, is_whole: bool) -> None:
    """The passes of `_join`, undone."""
    part, last = size // radices[-1], radices.size - 1
    for number in range(-1 if is_whole else 0, radices[-1]):
        is_first = number < 0
        sink = bundle if is_first else bundle[POINT * part * number :]
        span = points = size if is_first else part
        for step in range(last, last - 1, -1) if is_first else range(last - 1, -1, -1):
            radix = radices[step]
            span //= radix
            source = first if is_first else sink
            _splitting_pass((source, sink, points // (span * radix), span, radix, twiddles[2 * span - 2 :]))


@compiled(_FFT)
def to_places(bundle: Reals, out: Reals, size: int, radices: Integers, twiddles: Reals) -> None:
    """The unnormalised inverse FFT. The bundle is used up, and may be `out` itself."""
    _join(bundle, out, size, radices, twiddles, True)


@compiled(_FFT)
def to_frequencies(bundle: Reals, out: Reals, size: int, radices: Integers, twiddles: Reals) -> None:
    _split(bundle, out, size, radices, twiddles, True)


@compiled(_FFT)
def weigh(bundle: Reals, weights: Reals, size: int, radices: Integers, twiddles: Reals) -> None:
    """To places, a product with a weight for each number, and back. The passes on either side of it are one."""
    part = size // radices[-1]
    _join(bundle, bundle, size, radices, twiddles, False)
    _weighing_pass((bundle, weights, 1, part, radices[-1], twiddles[2 * part - 2 :]))
    _split(bundle, bundle, size, radices, twiddles, False)
