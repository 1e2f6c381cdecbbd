"""A few float32 values that compiled code handles as one, in whatever vector registers the processor has.

Numba vectorizes only long innermost loops. Interpolation and smoothing instead want a short sum, kept in
registers, for many volumes at a time. Nothing here checks bounds: kernels take their arrays from ``flat``.

A *span* says how many lanes there are. It is a tuple, since its length is then known when a kernel is compiled.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from bids_fnorm.compiled import kernel

Span = tuple[int, ...]

WIDTH = 16
USUAL, WIDE = (0,) * WIDTH, (0,) * 24

_SPANS = ((0,) * 4, (0,) * 8, USUAL, WIDE)
_FLAT = types.Array(types.float32, 1, "C")
_operation: Any = intrinsic  # numba supplies each one's first argument


def span_for(count: int) -> Span:
    """The span that covers ``count`` values with the least work; a pass costs about as much as eight lanes."""
    return min(_SPANS, key=lambda span: math.ceil(count / len(span)) * (len(span) + 8))


def empty(*shape: int) -> np.ndarray:
    """A float32 array that starts on a cache line, so that a load need not straddle two."""
    spare = np.empty(math.prod(shape) + WIDTH, np.float32)
    start = -spare.ctypes.data // 4 % WIDTH
    return spare[start : start + math.prod(shape)].reshape(shape)


def flat(array: np.ndarray, span: Span = USUAL) -> np.ndarray:
    """The values of ``array`` (..., N) in one row, such that a ``load`` of each ``span`` of the N stays inside."""
    if array.shape[-1] % len(span) == 0:
        return np.require(array, np.float32, ["C", "W"]).reshape(-1)
    padded = np.empty(array.size + len(span), np.float32)
    padded[: array.size].reshape(array.shape)[...] = array
    padded[array.size :] = 0
    return padded


class _Lanes(types.Type):
    """Held as vectors of up to eight values: LLVM handles a single one badly unless its size is a power of two."""

    def __init__(self, width: int) -> None:
        super().__init__(f"Lanes{width}")
        self.width = width

    @property
    def vectors(self) -> Any:
        size = min(self.width, 8)
        return ir.ArrayType(ir.VectorType(ir.FloatType(), size), self.width // size)


@register_model(_Lanes)
class _InRegisters(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.vectors)


def _address(context: Any, builder: Any, kind: _Lanes, array: Any, offset: Any) -> Any:
    data = context.make_array(_FLAT)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), kind.vectors.as_pointer())


@_operation
def zeros(_: Any, span: Any) -> Any:
    """Lanes of zero."""
    kind = _Lanes(len(span))
    return kind(span), lambda *_: ir.Constant(kind.vectors, None)


@_operation
def load(_: Any, array: Any, offset: Any, span: Any) -> Any:
    """The lanes ``array[offset : offset + len(span)]``."""
    kind = _Lanes(len(span))

    def code(context: Any, builder: Any, _: Any, given: Any) -> Any:
        return builder.load(_address(context, builder, kind, *given[:2]), align=4)

    return kind(_FLAT, types.intp, span), code


@_operation
def store(_: Any, array: Any, offset: Any, lanes: Any, count: Any) -> Any:
    """Write the first ``count`` of the ``lanes``, or all if they are fewer, from ``array[offset]`` on."""
    kind = lanes

    def code(context: Any, builder: Any, _: Any, given: Any) -> None:
        target, (lanes, count) = _address(context, builder, kind, *given[:2]), given[2:]
        with builder.if_else(builder.icmp_signed(">=", count, count.type(kind.width))) as (whole, part):
            with whole:
                builder.store(lanes, target, align=4)
            with part:
                cgutils.raw_memcpy(builder, target, cgutils.alloca_once_value(builder, lanes), count, 4)

    return types.void(_FLAT, types.intp, kind, types.intp), code


@_operation
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start to bring two cache lines from ``array[offset]`` on. They may lie beyond the array.

    The processor does so itself only for a few streams, not for one in each plane of a volume.
    """

    def code(context: Any, builder: Any, _: Any, given: Any) -> None:
        first, number = _address(context, builder, _Lanes(WIDTH), *given), ir.IntType(32)
        hint = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, number, number, number])
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], hint)
        for line in range(2):
            address = builder.bitcast(builder.gep(first, [number(line)]), cgutils.voidptr_t)
            builder.call(function, [address, number(0), number(2), number(1)])  # to read, into L2, as data

    return types.void(_FLAT, types.intp), code


@_operation
def plus(_: Any, total: Any, weight: Any, lanes: Any) -> Any:
    """``total + weight * lanes``."""
    kind, vector = total, total.vectors.element

    def code(_: Any, builder: Any, __: Any, given: Any) -> Any:
        total, weight, lanes = given
        first = builder.insert_element(ir.Constant(vector, None), weight, ir.IntType(32)(0))
        weights = builder.shuffle_vector(
            first, first, ir.Constant(ir.VectorType(ir.IntType(32), vector.count), None)
        )
        fused = ir.FunctionType(vector, [vector] * 3)
        function = cgutils.get_or_insert_function(builder.module, fused, f"llvm.fmuladd.v{vector.count}f32")
        pairs = zip(cgutils.unpack_tuple(builder, lanes), cgutils.unpack_tuple(builder, total), strict=True)
        return cgutils.pack_array(builder, [builder.call(function, [weights, *pair]) for pair in pairs])

    return kind(kind, types.float32, kind), code


@kernel
def room(start: int, count: int, to_end: int) -> int:
    """How many lanes to ``store`` from ``start`` of a row of ``count``, where rows are filled in their order.

    Storing only some is slow, so a short row runs over into the values that are still to come, ``to_end``.
    """
    return count - start if start else max(count, to_end)
