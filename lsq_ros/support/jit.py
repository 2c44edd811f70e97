"""The decorators for every function that numba compiles, with a disk cache that cannot go stale."""

import hashlib
import os
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.dispatcher import Dispatcher

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered and fused so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz", "arcp"}}


def compiled(function: Function) -> Function:
    """Compiles a function on its first call, and keeps the machine code for later processes."""
    dispatcher = numba.njit(no_cfunc_wrapper=True, **_OPTIONS)(function)
    if isinstance(dispatcher, Dispatcher):
        try:
            dispatcher._cache = _CalleeAwareCache(function)
        except RuntimeError:
            pass  # No folder is writable: compile in every process.
    return cast(Function, dispatcher)


def compiled_helper(function: Function) -> Function:
    """Marks a helper that only compiled functions call. It gets no Python wrapper, so it compiles faster."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A `compiled_helper` that is copied into its callers, so that constant sizes unroll its loops."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(**options, **_OPTIONS)(function))


class _CalleeAwareCache(FunctionCache):
    """numba checks only a function's own file; this also checks everything that the function uses."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = _file_digest(function.__code__.co_filename)

    def _index_key(self, signature: Any, codegen: Any) -> tuple[Any, ...]:
        used = sorted(set(_dependencies(self._py_func, set())) | {_file_digest(__file__)})
        return (*super()._index_key(signature, codegen), hashlib.sha256("".join(used).encode()).hexdigest())


def _dependencies(function: Callable[..., Any], seen: set[Any]) -> Iterator[str]:
    seen.add(function)
    yield _file_digest(function.__code__.co_filename)
    names = set(_names(function.__code__))
    scopes = [function.__globals__]
    for name in names:
        value = function.__globals__.get(name)
        if isinstance(value, ModuleType) and value.__name__.split(".")[0] not in ("numpy", "math", "numba"):
            scopes.append(vars(value))
    for name, value in ((name, scope.get(name)) for scope in scopes for name in names):
        callee: Any = getattr(value, "py_func", None) or getattr(value, "_defn", value)
        if hasattr(callee, "__code__"):
            if callee not in seen:
                yield from _dependencies(callee, seen)
        elif isinstance(value, int | float | tuple | np.generic):
            yield f"{name}={value!r}"
        elif isinstance(value, np.ndarray):
            yield f"{name}={value.tobytes().hex()}"


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


@cache
def _file_digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest() if os.path.isfile(path) else path
