"""SciPy's BLAS on pointers, callable from compiled functions. Matrices are column-major, as BLAS has them."""

import ctypes
import os
import sys
from functools import cache
from importlib.machinery import PathFinder
from importlib.util import module_from_spec
from types import ModuleType
from typing import Any

import llvmlite.binding
import scipy
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

NO, TRANSPOSED, LOWER, LEFT, RIGHT = (ord(letter) for letter in "NTLLR")


@cache
def _cython_blas() -> ModuleType:
    """Loads this one module. Importing its package, `scipy.linalg`, would take 0.15 s and 15 MB more."""
    name = "scipy.linalg.cython_blas"
    if name in sys.modules:
        return sys.modules[name]
    spec = PathFinder.find_spec(name, [os.path.join(folder, "linalg") for folder in scipy.__path__])
    assert spec is not None and spec.loader is not None
    module = module_from_spec(spec)
    spec.loader.exec_module(module)
    sys.modules.pop(name, None)  # So that a later import of the package binds it as usual.
    return module


def _address(routine: str) -> int:
    capsule = _cython_blas().__pyx_capi__[routine]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return int(pointer_of(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, name_of(capsule)))


def _routine(name: str) -> Any:
    # Linked by name, since an address in the code would keep it out of the cache.
    llvmlite.binding.add_symbol(f"lsq_{name}", _address(name))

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
