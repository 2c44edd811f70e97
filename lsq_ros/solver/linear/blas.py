"""SciPy's BLAS on pointers, callable from compiled functions. Matrices are column-major, as BLAS has them."""

from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

NO, TRANSPOSED, LOWER, LEFT, RIGHT = (ord(letter) for letter in "NTLLR")


def _routine(name: str) -> Any:
    # Linked by name, since an address in the code would keep it out of the cache.
    llvmlite.binding.add_symbol(f"lsq_{name}", get_cython_function_address("scipy.linalg.cython_blas", name))

    def call(context: Any, arguments: Any) -> Any:
        def generate(target: Any, builder: Any, signature: Any, values: Any) -> None:
            references = []
            for kind, value in zip(arguments, cgutils.unpack_tuple(builder, values[0]), strict=True):
                if isinstance(kind, types.Integer):
                    # Little-endian, so this also serves where BLAS reads one character.
                    value = target.cast(builder, value, kind, types.int32)
                if not isinstance(kind, types.CPointer):
                    value = cgutils.alloca_once_value(builder, value)
                references.append(builder.bitcast(value, cgutils.voidptr_t))
            prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(references))
            builder.call(cgutils.get_or_insert_function(builder.module, prototype, f"lsq_{name}"), references)

        return types.void(arguments), generate

    return intrinsic(call)


# Each takes the routine's arguments as one tuple.
dgemm = _routine("dgemm")
dsyrk = _routine("dsyrk")
dtrsm = _routine("dtrsm")
