"""Compiling loops with numba, and emitting LLVM vector instructions where they are too short for its vectoriser.

The vector types are generic, so LLVM maps them to AVX-512, AVX2 or NEON as the machine allows.
"""

import platform
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic

_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
HAS_WIDE_VECTORS = platform.machine() == "x86_64" and "+avx512f" in _FEATURES
_FAST = ("contract",)
_deferred: list[tuple[Any, str]] = []  # loops, each with the signature of its float64 form
_compiling = threading.Lock()


def compiled(signature: str, allocates: bool = False, reorder: bool = False) -> Any:
    """Compile on import, or load from the cache.

    BOTH in the signature stands for f4 and f8. So does REAL, but its f8 form waits for `compile_doubles`.
    Unless the loop allocates, reference counting is off: its atomic instructions cost more than the arithmetic.
    """
    variants = list(dict.fromkeys(signature.replace("REAL", "f4").replace("BOTH", kind) for kind in ("f4", "f8")))
    flags = {"contract", "nsz"} | ({"reassoc"} if reorder else set())
    options = {"nogil": True, "fastmath": flags, "error_model": "numpy", "_nrt": allocates, "no_cfunc_wrapper": True}

    def compile_loop(loop: Callable[..., Any]) -> Any:
        try:
            made = numba.njit(variants, cache=True, **options)(loop)
        except RuntimeError:  # numba has found no folder that it may write its cache in
            made = numba.njit(variants, **options)(loop)
        if "REAL" in signature:
            _deferred.append((made, signature.replace("REAL", "f8")))
        return made

    return compile_loop


def compile_doubles() -> None:
    """Compile the float64 forms of the REAL loops that are imported so far. Few runs need them, so they wait."""
    with _compiling:
        while _deferred:
            loop, signature = _deferred.pop(0)  # in order, since later loops call earlier ones
            loop.disable_compile(False)
            loop.compile(signature)
            loop.disable_compile()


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

    def _call(self, name: str, result: Any, arguments: Sequence[Any]) -> Any:
        signature = ir.FunctionType(result, [each.type for each in arguments])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, signature, name), arguments)

    def prefetch(self, pointer: Any) -> None:
        """Ask for a cache line that will be read soon, but not at once."""
        address, i32 = self.builder.bitcast(pointer, ir.IntType(8).as_pointer()), ir.IntType(32)
        self._call("llvm.prefetch.p0", ir.VoidType(), [address, i32(0), i32(2), i32(1)])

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

    def times(self, a: Any, number: float, plus: Any = None) -> Any:
        return self.multiply(a, ir.Constant(a.type, [float(number)] * a.type.count), plus)

    def transposed(self, rows: Sequence[Any]) -> list[Any]:
        """Of a square whose side is a power of two, from 4 up. Shuffles within four lanes are the cheap ones."""
        rows, side = list(rows), len(rows)

        def mix(step: int, low: Sequence[int], shift: int) -> None:
            for k in (k for k in range(side) if not k & step):
                pair = rows[k], rows[k + step]
                rows[k], rows[k + step] = (self.pick(pair[0], [at + by for at in low], pair[1]) for by in (0, shift))

        for step in (2, 1):
            mix(step, [first + lane for first in range(0, side, 4) for lane in (0, side, 1, side + 1)], 2)
        for step in (2**power for power in range(2, side.bit_length() - 1)):
            mix(step, [lane - step + side if lane & step else lane for lane in range(side)], step)
        return rows

    def total(self, vector: Any) -> Any:
        """Sum the lanes, whose count is a power of two."""
        while (half := vector.type.count // 2) > 0:
            vector = self.add(self.pick(vector, range(half)), self.pick(vector, range(half, 2 * half)))
        return self.builder.extract_element(vector, ir.IntType(32)(0))


def instructions(body: Callable[..., None]) -> Any:
    """Make `body(vectors, ...)`, which emits instructions, callable from compiled loops with one tuple of arguments.

    It is given an array as the address of its data, and an integer as 64 bits.
    """

    def typed(typing: Any, given: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            vectors, values = Vectors(context, builder), []
            for kind, value in zip(given, cgutils.unpack_tuple(builder, arguments[0])):
                if isinstance(kind, numba.types.Array):
                    value = vectors.data(kind, value)
                elif isinstance(kind, numba.types.Integer):
                    value = context.cast(builder, value, kind, numba.types.int64)
                values.append(value)
            body(vectors, *values)
            return context.get_dummy_value()

        return numba.types.void(given), emit

    return intrinsic(typed)
