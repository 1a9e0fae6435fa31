"""Calling a compiled formula by its address, so that one compiled loop serves every model."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from epiuq.compiled.machine import SIGNATURE


def _call(typing_context: Any, address: Any, scalars: Any, x: Any, p: Any, out: Any) -> Any:
    """`scalars` is the time, or a tuple of floats."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        function = builder.inttoptr(arguments[0], SIGNATURE.as_pointer())
        stored = builder.bitcast(cgutils.alloca_once_value(builder, arguments[1]), SIGNATURE.args[0])
        arrays = zip(signature.args[2:], arguments[2:])
        data = [context.make_array(kind)(context, builder, array).data for kind, array in arrays]
        builder.call(function, [stored, *data])
        return context.get_dummy_value()

    floats = types.UniTuple(types.float64, len(scalars)) if hasattr(scalars, "count") else types.float64
    return types.void(types.int64, floats, x, p, out), generate


call: Any = intrinsic(_call)
