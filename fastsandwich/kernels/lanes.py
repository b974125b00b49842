"""One vector instruction written out, for loops too short for the compiler to vectorise well."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANES = 4


def _sum_lanes(
    typing: Any, out: Any, at: Any, base: Any, base_at: Any, table: Any, starts: Any
) -> Any:
    """In a kernel, set out[at] to base[base_at] + Σ table[s] over a tuple, LANES entries wide.

    The arrays are contiguous floats, indexed as if flat. Nothing checks the bounds.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def pointer(position: int, index: Any) -> Any:
            array = context.make_array(signature.args[position])
            element = builder.gep(array(context, builder, arguments[position]).data, [index])
            return builder.bitcast(element, ir.VectorType(ir.DoubleType(), LANES).as_pointer())

        places = [pointer(4, builder.extract_value(arguments[5], i)) for i in range(len(starts))]
        values = [builder.load(place, align=8) for place in (*places, pointer(2, arguments[3]))]
        while len(values) > 1:
            values = [*values[2:], builder.fadd(values[0], values[1])]
        builder.store(values[0], pointer(0, arguments[1]), align=8)
        return context.get_dummy_value()

    index = types.int64
    return types.void(out, index, base, index, table, types.UniTuple(index, len(starts))), generate


sum_lanes: Any = intrinsic(_sum_lanes)
