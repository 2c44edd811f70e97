"""Digests of source code that do not depend on where or when it was installed."""

import hashlib
import os
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numpy as np

_ROS_FOLDERS = ("nodes", "msg", "srv")


def digest(*parts: str | bytes) -> str:
    """Sixteen hexadecimal digits that stand for the parts."""
    return hashlib.sha256(b"\0".join(p.encode() if isinstance(p, str) else p for p in parts)).hexdigest()[:16]


@cache
def file_digest(path: str) -> str:
    """Of the file's content, or of its name if there is no such file."""
    return digest(Path(path).read_bytes() if os.path.isfile(path) else path)


@cache
def package_digest() -> str:
    """Of every Python file of lsq_ros that works without ROS."""
    package = Path(__file__).parents[1]
    files = [path for path in package.glob("*/**/*.py") if path.relative_to(package).parts[0] not in _ROS_FOLDERS]
    return digest(*sorted(file_digest(str(path)) for path in files))


def sources_of(function: Callable[..., Any]) -> list[str]:
    """What a compiled function is made from: its file, those of all that it calls, and the constants that they use."""
    return sorted(set(_dependencies(function, set())))


def _dependencies(function: Callable[..., Any], seen: set[Any]) -> Iterator[str]:
    seen.add(function)
    yield file_digest(function.__code__.co_filename)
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
        elif isinstance(value, type) and hasattr(value, "_fields"):
            yield f"{name}={value._fields}"


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
