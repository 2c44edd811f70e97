"""A compiled function as bytes, and back, without starting numba's compiler. Only this file knows numba's insides."""

import pickle
import zlib
from functools import cache
from typing import Any

import llvmlite.binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompileResult
from numba.core.runtime import _nrt_python
from numba.core.serialize import dumps


def serialize(result: Any) -> bytes:
    """The machine code of one signature, with what calling it needs."""
    (name, _, (object_code, bitcode)), *description, environments = result._replace(type_annotation="")._reduce()
    # The empty environment of a callee is never read, but restoring it would import the callee's module.
    environments = tuple(each for each in environments if each.consts)
    return bytes(dumps(((name, object_code, zlib.compress(bitcode)), *description, environments)))


def deserialize(content: bytes, context: Any) -> Any:
    """Links the machine code into this process, and returns what a dispatcher keeps for a signature."""
    _name_runtime_functions()
    return CompileResult._rebuild(_LoadingContext(context), *pickle.loads(content))._replace(target_context=context)


class _LoadedLibrary(JITCodeLibrary):
    """Ready machine code. Its LLVM form, which is far larger, is unpacked only if a caller is compiled."""

    def __init__(self, codegen: Any, name: str, object_code: bytes, bitcode: bytes) -> None:
        super().__init__(codegen, name)
        self._bitcode = bitcode
        self.enable_object_caching()
        self._set_compiled_object(object_code)
        self._finalize_final_module()

    def get_pointer_to_function(self, name: str) -> int:
        return int(self.codegen._engine.get_function_address(name))

    def _get_module_for_linking(self) -> Any:
        return llvm.parse_bitcode(zlib.decompress(self._bitcode))


class _LoadingContext:
    """numba's target context, except that the libraries it restores are `_LoadedLibrary`s."""

    def __init__(self, context: Any) -> None:
        self._context = context
        self.typing_context = context.typing_context
        self.get_executable = context.get_executable

    def codegen(self) -> "_LoadingContext":
        return self

    def unserialize_library(self, state: tuple[str, bytes, bytes]) -> _LoadedLibrary:
        return _LoadedLibrary(self._context.codegen(), *state)


@cache
def _name_runtime_functions() -> None:
    """Tells the linker of numba's memory functions. numba does so while starting its compiler, which takes 60 MB."""
    for name, address in _nrt_python.c_helpers.items():
        llvm.add_symbol(name if name.startswith("_") else f"NRT_{name}", address)
