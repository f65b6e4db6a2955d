"""Compiling loops with numba, and emitting LLVM vector instructions where they are too short for its vectoriser.

The vector types are generic, so LLVM maps them to AVX-512, AVX2 or NEON as the machine allows.
"""

from collections.abc import Sequence
from typing import Any

import numba
from llvmlite import ir

_FAST = ("contract",)
_TYPES = {"REAL": ("f4", "f8"), "COMPLEX": ("c8", "c16")}


def compiled(signature: str, allocates: bool = False, reorder: bool = False) -> Any:
    """Compile on import, or load from the cache. REAL or COMPLEX in the signature stands for both precisions.

    Unless the loop allocates, reference counting is off: its atomic instructions cost more than the arithmetic.
    """
    variants = [signature.replace(word, kind) for word in _TYPES if word in signature for kind in _TYPES[word]]
    flags = {"contract", "nsz"} | ({"reassoc"} if reorder else set())
    return numba.njit(
        variants or [signature], cache=True, nogil=True, fastmath=flags, error_model="numpy", _nrt=allocates
    )


class Vectors:
    """Vector arithmetic on one instruction builder."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.context, self.builder = context, builder

    def data(self, array_type: Any, array: Any) -> Any:
        return self.context.make_array(array_type)(self.context, self.builder, array).data

    def at(self, pointer: Any, offset: Any) -> Any:
        return self.builder.gep(pointer, [ir.IntType(64)(offset) if isinstance(offset, int) else offset])

    def load(self, pointer: Any, lanes: int) -> Any:
        vector = ir.VectorType(pointer.type.pointee, lanes)
        return self.builder.load(self.builder.bitcast(pointer, vector.as_pointer()), align=4)

    def store(self, vector: Any, pointer: Any) -> None:
        self.builder.store(vector, self.builder.bitcast(pointer, vector.type.as_pointer()), align=4)

    def pick(self, first: Any, lanes: Sequence[int], second: Any = None) -> Any:
        """Return the given lanes of `first` followed by `second`."""
        mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes))
        return self.builder.shuffle_vector(first, first if second is None else second, mask)

    def splat(self, scalar: Any, lanes: int) -> Any:
        empty = ir.Constant(ir.VectorType(scalar.type, 1), ir.Undefined)
        return self.pick(self.builder.insert_element(empty, scalar, ir.IntType(32)(0)), [0] * lanes)

    def constant(self, values: Any) -> Any:
        return ir.Constant(ir.VectorType(ir.DoubleType(), len(values)), [float(value) for value in values])

    def add(self, a: Any, b: Any) -> Any:
        return self.builder.fadd(a, b, flags=_FAST)

    def subtract(self, a: Any, b: Any) -> Any:
        return self.builder.fsub(a, b, flags=_FAST)

    def multiply(self, a: Any, b: Any, plus: Any = None) -> Any:
        product = self.builder.fmul(a, b, flags=_FAST)
        return product if plus is None else self.add(product, plus)

    def total(self, vector: Any) -> Any:
        """Sum the lanes, whose count is a power of two."""
        while (half := vector.type.count // 2) > 0:
            vector = self.add(self.pick(vector, range(half)), self.pick(vector, range(half, 2 * half)))
        return self.builder.extract_element(vector, ir.IntType(32)(0))
