"""The processor's prefetch instruction, for compiled functions."""

from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def _prefetch(context: Any, pointer: Any) -> Any:
    """Starts to bring the memory at a pointer into the cache. Any address is allowed."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> None:
        number = ir.IntType(32)
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, number, number, number])
        function = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
        for_reading, keep_close, data = number(0), number(3), number(1)
        builder.call(function, [builder.bitcast(arguments[0], cgutils.voidptr_t), for_reading, keep_close, data])

    return types.void(pointer), generate


prefetch: Callable[[Any], None] = cast(Any, intrinsic(_prefetch))
