"""Raw pointers for compiled code: no reference counts and no test for negative indices, so short loops are fast."""

from collections.abc import Callable
from typing import Any, cast

from numba import types
from numba.extending import intrinsic

Pointer = Any


def _address(context: Any, array: Any, offset: Any) -> Any:
    """The address of element `offset` of a C-contiguous array, or so far past a pointer.

    The array must outlive the pointer: numba frees one that compiled code allocated after its last mention.
    """

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        base = arguments[0]
        if isinstance(array, types.Array):
            base = target.make_array(array)(target, builder, base).data
        return builder.gep(base, [arguments[1]], inbounds=True)

    if isinstance(array, types.Array) and array.layout != "C":
        return None
    return types.CPointer(array.dtype)(array, types.int64), generate


at: Callable[[Any, Any], Pointer] = cast(Any, intrinsic(_address))
