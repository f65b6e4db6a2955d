"""Part of a matrix times a few vectors. BLAS repacks the matrix for each such product, which costs more than it."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from mpimcom.arrays import Integers, Reals
from mpimcom.simd import HAS_WIDE_VECTORS, Vectors, compiled, instructions
from mpimcom.workspace import aligned

_VECTOR_BYTES, _ROWS = (64, 8) if HAS_WIDE_VECTORS else (32, 4)
_VECTORS = 3  # of each of _ROWS rows: the part of the product that the registers can hold
PANEL = 64  # rows that stay in the cache, to serve a product and then its transpose


def widened(x: Reals, dtype: Any) -> Reals:
    """A copy, with columns of zeros added to make whole vectors."""
    lanes = _VECTOR_BYTES // np.dtype(dtype).itemsize
    out = aligned((len(x), -(-x.shape[1] // lanes) * lanes), dtype)
    out[:, : x.shape[1]], out[:, x.shape[1] :] = x, 0
    return out


def _tile(v: Vectors, vectors: int, lines: list[Any], columns: Any, count: Any, x: Any, width: Any) -> list[list[Any]]:
    builder, lanes = v.builder, _VECTOR_BYTES // (4 if x.type.pointee == ir.FloatType() else 8)
    zero = ir.Constant(ir.VectorType(x.type.pointee, lanes), None)
    sums = [[cgutils.alloca_once_value(builder, zero) for _ in range(vectors)] for _ in lines]
    with cgutils.for_range(builder, count) as loop:
        column, row = builder.load(v.at(columns, loop.index)), v.at(x, builder.mul(loop.index, width))
        values = [v.load(v.at(row, lanes * k), lanes) for k in range(vectors)]
        for line, totals in zip(lines, sums):
            factor = v.splat(builder.load(v.at(line, column)), lanes)
            for value, total in zip(values, totals):
                builder.store(v.multiply(value, factor, builder.load(total)), total)
    return [[builder.load(total) for total in totals] for totals in sums]


@instructions
def _add_tile(
    v: Vectors, a: Any, rows: Any, left: Any, columns: Any, count: Any, x: Any, out: Any, width: Any, vectors: Any
) -> None:
    """Of the first _ROWS rows, or of the `left` that there are."""
    builder = v.builder
    exist = [builder.icmp_signed(">", left, left.type(row)) for row in range(_ROWS)]
    places = [builder.select(exists, left.type(row), left.type(0)) for row, exists in enumerate(exist)]
    lines = [v.at(a, builder.load(v.at(rows, place))) for place in places]
    for each in range(1, _VECTORS + 1):
        with builder.if_then(builder.icmp_signed("==", vectors, vectors.type(each))):
            for row, totals in enumerate(_tile(v, each, lines, columns, count, x, width)):
                with builder.if_then(exist[row]):
                    for k, total in enumerate(totals):
                        place = v.at(v.at(out, builder.mul(width, width.type(row))), total.type.count * k)
                        v.store(v.add(v.load(place, total.type.count), total), place)


@compiled("void(BOTH[::1], i8[::1], i8[::1], BOTH[:, ::1], BOTH[:, ::1])")
def add_product(a: Reals, rows: Integers, columns: Integers, x: Reals, out: Reals) -> None:
    """out[i] += Σ a[rows[i] + columns[j]] x[j], where `a` is flat, and `x` and `out` are `widened`."""
    width, lanes = x.shape[1], _VECTOR_BYTES // x.itemsize
    for top in range(0, rows.size if columns.size else 0, _ROWS):
        for first in range(0, width, _VECTORS * lanes):
            vectors, some = min((width - first) // lanes, _VECTORS), rows[top:]
            _add_tile((a, some, some.size, columns, columns.size, x[0, first:], out[top, first:], width, vectors))


@compiled("void(f8[:, ::1], f8[:, ::1], f8[:, ::1])", allocates=True)
def symmetric_product(a: Reals, x: Reals, out: Reals) -> None:
    """It reads each panel of rows from its diagonal on, and so only half of the matrix."""
    within, flat = np.arange(len(a)), a.reshape(a.size)
    starts, out[:] = within * len(a), 0
    for top in range(0, len(a), PANEL):
        end = min(top + PANEL, len(a))
        add_product(flat, starts[top:end], within[top:], x[top:], out[top:end])
        add_product(flat, within[end:], starts[top:end], x[top:end], out[end:])
