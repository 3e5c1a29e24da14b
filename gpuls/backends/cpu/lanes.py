"""Four doubles as one value in a Numba loop, on any processor.

The compiler's own vector loops pay for alias checks and remainders, which on rows of twenty entries
cost more than the work. It does not vectorize a search for the largest entry at all.
"""

from __future__ import annotations

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 4  # A vector of AVX2 holds this many doubles.
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


LANES = Lanes()
register_model(Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _define(symbol: Any, instruction: str) -> None:
    type_callable(symbol)(lambda _: lambda a, b: LANES if a == b == LANES else None)
    lower_builtin(symbol, Lanes, Lanes)(
        lambda _, builder, __, args: getattr(builder, instruction)(*args, flags=["contract"])
    )


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind = signature.args[0]
    places = zip(args[1:3], signature.args[1:3], strict=True)
    index = [context.cast(builder, value, given, types.intp) for value, given in places]
    array = context.make_array(kind)(context, builder, args[0])
    entry = cgutils.get_item_pointer(context, builder, kind, array, index)
    return builder.bitcast(entry, _VECTOR.as_pointer())


@intrinsic
def load(_: Any, M: Any, i: Any, j: Any) -> Any:
    """M[i, j : j + WIDTH], of a matrix in row order."""
    return LANES(M, i, j), lambda *call: call[1].load(_address(*call), align=8)


@intrinsic
def store(_: Any, M: Any, i: Any, j: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[3], _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return types.void(M, i, j, LANES), generate


@intrinsic
def spread(_: Any, number: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        vector = ir.Constant(_VECTOR, None)
        for lane in range(WIDTH):
            vector = builder.insert_element(vector, args[0], ir.IntType(32)(lane))
        return vector

    return LANES(types.float64), generate


@intrinsic
def if_above(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where a > b."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *args[:2]), *args[2:])

    return LANES(LANES, LANES, LANES, LANES), generate


@intrinsic
def any_above(_: Any, a: Any, b: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">", *args), ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(LANES, LANES), generate
