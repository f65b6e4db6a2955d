"""A times a few vectors. BLAS repacks A for each such product, which costs as much as the arithmetic."""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from mpimcom.arrays import Float64
from mpimcom.simd import HAS_WIDE_VECTORS, Vectors, compiled

COLUMNS = 16
_ROWS, _LANES = (8, 16) if HAS_WIDE_VECTORS else (6, 8)  # the part of the product that the registers can hold


@intrinsic
def _some_rows(typing: Any, a: Any, x: Any, out: Any, first_row: Any, size: Any, column: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        v = Vectors(context, builder)
        a, x, out = (v.data(signature.args[k], arguments[k]) for k in range(3))
        first_row, size, column = arguments[3:]
        x, out = v.at(x, column), v.at(out, column)
        rows = [builder.add(first_row, size.type(row)) for row in range(_ROWS)]
        lines = [v.at(a, builder.mul(row, size)) for row in rows]
        sums = [cgutils.alloca_once_value(builder, v.constant([0] * _LANES)) for _ in rows]
        with cgutils.for_range(builder, size) as loop:
            values = v.load(v.at(x, builder.mul(loop.index, size.type(COLUMNS))), _LANES)
            for line, total in zip(lines, sums):
                factor = v.splat(builder.load(v.at(line, loop.index)), _LANES)
                builder.store(v.multiply(values, factor, builder.load(total)), total)
        for row, total in zip(rows, sums):
            v.store(builder.load(total), v.at(out, builder.mul(row, size.type(COLUMNS))))
        return context.get_dummy_value()

    return types.void(a, x, out, types.int64, types.int64, types.int64), emit


@compiled("void(f8[:, ::1], f8[:, ::1], f8[:, ::1])")
def multiply_in_registers(a: Float64, x: Float64, out: Float64) -> None:
    """`x` has COLUMNS columns, and `a` at least _ROWS rows."""
    for row in range(0, len(a), _ROWS):
        for column in range(0, COLUMNS, _LANES):
            _some_rows(a, x, out, min(row, len(a) - _ROWS), len(a), column)


def multiply(a: Float64, x: Float64, out: Float64) -> None:
    if x.shape[1] == COLUMNS and len(a) >= _ROWS:
        multiply_in_registers(a, x, out)
    else:
        np.matmul(a, x, out=out)
