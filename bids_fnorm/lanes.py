"""Sixteen float32 values that compiled code handles as one, in whatever vector registers the processor has.

Numba vectorizes only long innermost loops. Interpolation and smoothing instead want a short sum, kept in
registers, for sixteen volumes at a time. Nothing here checks bounds: kernels take their arrays from ``flat``.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

WIDTH = 16

_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
_FLAT = types.Array(types.float32, 1, "C")
_operation: Any = intrinsic  # numba supplies each one's first argument


def empty(*shape: int) -> np.ndarray:
    """A float32 array that starts on a cache line, so that a load need not straddle two."""
    spare = np.empty(math.prod(shape) + WIDTH, np.float32)
    start = -spare.ctypes.data // 4 % WIDTH
    return spare[start : start + math.prod(shape)].reshape(shape)


def flat(array: np.ndarray) -> np.ndarray:
    """The values of ``array`` (..., N) in one row, such that a ``load`` from each sixteenth of the N stays inside."""
    if array.shape[-1] % WIDTH == 0:
        return np.require(array, np.float32, ["C", "W"]).reshape(-1)
    padded = np.empty(array.size + WIDTH, np.float32)
    padded[: array.size].reshape(array.shape)[...] = array
    padded[array.size :] = 0
    return padded


class _Lanes(types.Type):
    pass


_LANES = _Lanes("Lanes")


@register_model(_Lanes)
class _InRegisters(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, array: Any, offset: Any) -> Any:
    data = context.make_array(_FLAT)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), _VECTOR.as_pointer())


@_operation
def zeros(_: Any) -> Any:
    """Lanes of zero."""
    return _LANES(), lambda *_: ir.Constant(_VECTOR, [0.0] * WIDTH)


@_operation
def load(_: Any, array: Any, offset: Any) -> Any:
    """The lanes ``array[offset : offset + WIDTH]``."""

    def code(context: Any, builder: Any, _: Any, given: Any) -> Any:
        return builder.load(_address(context, builder, *given), align=4)

    return _LANES(_FLAT, types.intp), code


@_operation
def store(_: Any, array: Any, offset: Any, lanes: Any, count: Any) -> Any:
    """Write the first ``count`` of the ``lanes``, or all if they are fewer, from ``array[offset]`` on."""

    def code(context: Any, builder: Any, _: Any, given: Any) -> None:
        target, (lanes, count) = _address(context, builder, *given[:2]), given[2:]
        with builder.if_else(builder.icmp_signed(">=", count, count.type(WIDTH))) as (whole, part):
            with whole:
                builder.store(lanes, target, align=4)
            with part:
                cgutils.raw_memcpy(builder, target, cgutils.alloca_once_value(builder, lanes), count, 4)

    return types.void(_FLAT, types.intp, _LANES, types.intp), code


@_operation
def plus(_: Any, total: Any, weight: Any, lanes: Any) -> Any:
    """``total + weight * lanes``."""

    def code(_: Any, builder: Any, __: Any, given: Any) -> Any:
        total, weight, lanes = given
        first = builder.insert_element(ir.Constant(_VECTOR, None), weight, ir.IntType(32)(0))
        weights = builder.shuffle_vector(
            first, first, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None)
        )
        fused = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        function = cgutils.get_or_insert_function(builder.module, fused, f"llvm.fmuladd.v{WIDTH}f32")
        return builder.call(function, [weights, lanes, total])

    return _LANES(_LANES, types.float32, _LANES), code
