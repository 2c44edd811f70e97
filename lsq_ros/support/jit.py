"""The decorators for every function that numba compiles."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.dispatcher import Dispatcher

from lsq_ros.support.code_cache import CodeCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered and fused so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz", "arcp"}}


def compiled(function: Function) -> Function:
    """Compiles a function on its first call, and keeps the machine code for later processes."""
    dispatcher = numba.njit(no_cfunc_wrapper=True, **_OPTIONS)(function)
    if isinstance(dispatcher, Dispatcher):
        dispatcher._cache = CodeCache(function, settings_file=__file__)
    return cast(Function, dispatcher)


def compiled_helper(function: Function) -> Function:
    """Marks a helper that only compiled functions call. It gets no Python wrapper, so it compiles faster."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A `compiled_helper` that is copied into its callers, so that constant sizes unroll its loops."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(**options, **_OPTIONS)(function))
