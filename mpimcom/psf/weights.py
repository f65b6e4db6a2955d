"""The weights of the 10-point interpolator, and vector instructions that apply them.

A point at `floor + 1/2 + t`, with |t| ≤ 1/2, takes the samples from `floor - 4` to `floor + 5`.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from mpimcom.arrays import Float64, Reals
from mpimcom.simd import Vectors

TAPS = 10
_DEGREE = 9  # keeps the polynomial's error near rounding for waves inside the band


def _waves(position: Reals) -> Reals:
    """The ten waves that the scheme reproduces exactly."""
    phase = 2 * np.pi / 12 * np.outer(np.polynomial.legendre.leggauss(TAPS)[0][TAPS // 2 :], position)
    return np.concatenate([np.cos(phase), np.sin(phase)])


def _tap_waves() -> Float64:
    return _waves(np.arange(TAPS) - 4.5).astype(np.float64)


def exact_weights(t: Reals) -> Reals:
    """Return shape (10, len(t))."""
    return np.linalg.solve(_tap_waves(), _waves(t).astype(np.float64))


def _polynomial() -> Reals:
    """Return coefficients (power of t, tap). Fitting the waves first keeps the ill-conditioned solve harmless."""
    nodes = np.cos(np.pi * (np.arange(32) + 0.5) / 32) / 2
    waves = np.polynomial.polynomial.polyfit(nodes, _waves(nodes).T, _DEGREE)
    taps = np.linalg.solve(_tap_waves(), waves.T.astype(np.float64)).T
    return (taps + taps[:, ::-1] * (-1.0) ** np.arange(_DEGREE + 1)[:, None]) / 2


_COEFFICIENTS = _polynomial()


def _emit_weights(v: Vectors, t: Any) -> tuple[Any, Any]:
    """Return taps 0-7 and taps 8-9. Tap 9 - k is tap k at -t, so even and odd powers are summed apart."""
    t = v.splat(t, 8)
    square = v.multiply(t, t)
    even, odd = v.constant(_COEFFICIENTS[_DEGREE - 1, :8]), v.constant(_COEFFICIENTS[_DEGREE, :8])
    for power in range(_DEGREE - 3, -1, -2):
        even = v.multiply(even, square, v.constant(_COEFFICIENTS[power, :8]))
        odd = v.multiply(odd, square, v.constant(_COEFFICIENTS[power + 1, :8]))
    odd = v.multiply(odd, t)
    return v.add(even, odd), v.pick(v.subtract(even, odd), [1, 0])


def _emit_dot(v: Vectors, head: Any, tail: Any, weights: tuple[Any, Any]) -> Any:
    products = v.multiply(head, weights[0])
    for half in (4, 2):
        products = v.add(v.pick(products, range(half)), v.pick(products, range(half, 2 * half)))
    return v.total(v.multiply(tail, weights[1], products))


def _emit_row(v: Vectors, pointer: Any) -> tuple[Any, Any]:
    return v.load(pointer, 8), v.load(v.at(pointer, 8), 2)


@intrinsic
def store_weights(typing: Any, out: Any, start: Any, t: Any) -> Any:
    """Write the ten weights for `t` at flat index `start`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        v = Vectors(context, builder)
        pointer = v.at(v.data(signature.args[0], arguments[0]), arguments[1])
        head, tail = _emit_weights(v, arguments[2])
        v.store(head, pointer)
        v.store(tail, v.at(pointer, 8))
        return context.get_dummy_value()

    return types.void(out, types.int64, types.float64), emit


@intrinsic
def dot_taps(typing: Any, a: Any, a_start: Any, b: Any, b_start: Any) -> Any:
    """The product of ten values of `a` and ten of `b`, from flat indices."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        v = Vectors(context, builder)
        first, second = (_emit_row(v, v.at(v.data(signature.args[k], arguments[k]), arguments[k + 1])) for k in (0, 2))
        return _emit_dot(v, *first, second)

    return types.float64(a, types.int64, b, types.int64), emit


@intrinsic
def weigh_square(typing: Any, table: Any, start: Any, stride: Any, weights: Any, first: Any) -> Any:
    """Sum the 10 × 10 samples from flat index `start`. The weights along x are at `first`, and those along y follow."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        v = Vectors(context, builder)
        pointer, taps = (v.at(v.data(signature.args[k], arguments[k]), arguments[k + 1]) for k in (0, 3))
        heads, tails = [None, None], [None, None]  # two chains hide the latency of the additions
        for row in range(TAPS):
            weight = v.splat(builder.load(v.at(taps, TAPS + row)), 8)
            head, tail = _emit_row(v, pointer)
            heads[row % 2] = v.multiply(head, weight, heads[row % 2])
            tails[row % 2] = v.multiply(tail, v.pick(weight, [0, 1]), tails[row % 2])
            pointer = v.at(pointer, arguments[2])
        return _emit_dot(v, v.add(*heads), v.add(*tails), _emit_row(v, taps))

    return types.float64(table, types.int64, types.int64, weights, types.int64), emit


@intrinsic
def blend_rows(typing: Any, table: Any, start: Any, stride: Any, weights: Any, first: Any, out: Any, place: Any) -> Any:
    """Write to `out` at `place` the weighted sum of ten rows of the table, for eight columns."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        v = Vectors(context, builder)
        pointer, taps, target = (v.at(v.data(signature.args[k], arguments[k]), arguments[k + 1]) for k in (0, 3, 5))
        sums = [None, None]
        for row in range(TAPS):
            sums[row % 2] = v.multiply(v.load(pointer, 8), v.splat(builder.load(v.at(taps, row)), 8), sums[row % 2])
            pointer = v.at(pointer, arguments[2])
        v.store(v.add(*sums), target)
        return context.get_dummy_value()

    return types.void(table, types.int64, types.int64, weights, types.int64, out, types.int64), emit
