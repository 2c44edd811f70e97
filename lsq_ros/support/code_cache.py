"""Machine code on disk, in place of numba's own cache.

An entry is one file, named after all that it was made from. So it cannot go stale, processes can fill a folder at the
same time, and the folder can be copied to other machines and read there. Loading an entry starts no compiler.
"""

import os
import platform
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.registry import cpu_target

from lsq_ros.support import compile_progress, machine_code
from lsq_ros.support.atomic import write_atomically
from lsq_ros.support.errors import InputError
from lsq_ros.support.source_digest import digest, file_digest, sources_of

# What `NUMBA_CPU_NAME=generic` compiles for: every processor of an architecture.
_ANY_PROCESSOR = ("generic", "")


class CacheFile:
    """A file of the cache. It belongs to a Python file, to the sources that it depends on, and to this machine."""

    def __init__(self, beside: str, name: str, sources: str, variant: str = "") -> None:
        self._own_folder = Path(beside).parent / "__pycache__"
        self._name = name
        self._prefix = f"{name}-{sources}-"
        self._variant = variant

    def contents(self) -> Iterator[bytes]:
        """Each copy that can be read, the most specific to this processor first."""
        for machine in _machines():
            for folder in self._folders():
                with suppress(OSError):
                    yield (folder / self._file_name(machine)).read_bytes()

    def write(self, content: bytes) -> bool:
        """Stores the content in the first folder that is writable. Returns False if none is."""
        for folder in self._folders():
            with suppress(InputError):
                with write_atomically(folder / self._file_name(_machines()[0]), "wb") as file:
                    file.write(content)
                if folder == self._own_folder:  # Other folders may serve several versions.
                    self._remove_outdated()
                return True
        return False

    def _folders(self) -> tuple[Path, Path]:
        users = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "lsq_ros"
        return Path(os.environ.get("NUMBA_CACHE_DIR") or self._own_folder), users

    def _file_name(self, machine: str) -> str:
        return f"{self._prefix}{digest(machine, self._variant)}.nbc"

    def _remove_outdated(self) -> None:
        for path in self._own_folder.glob(f"{self._name}-*.nbc"):
            if not path.name.startswith(self._prefix):
                with suppress(OSError):
                    path.unlink()


class CodeCache(NullCache):
    """What a numba dispatcher asks before it compiles, and tells afterwards."""

    def __init__(self, function: Callable[..., Any], settings_file: str) -> None:
        self._function = function
        self._settings_file = settings_file
        self._name = f"{function.__module__}.{function.__qualname__}"
        # A closure's values are not in its source, and code that was typed in has no source.
        self._cacheable = function.__closure__ is None and os.path.isfile(function.__code__.co_filename)

    def load_overload(self, signature: Any, context: Any) -> Any:
        for content in self._file(signature).contents() if self._cacheable else ():
            checksum, _, code = content.partition(b"\n")
            if checksum == digest(code).encode():  # Or a copy was cut short.
                return machine_code.deserialize(code, context)
        compile_progress.report(self._name)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if self._cacheable and not result.library.has_dynamic_globals:
            code = machine_code.serialize(result)
            if not self._file(signature).write(digest(code).encode() + b"\n" + code):
                compile_progress.report_unwritable()

    @cached_property
    def _sources(self) -> str:
        return digest(file_digest(self._settings_file), file_digest(machine_code.__file__), *sources_of(self._function))

    def _file(self, signature: Any) -> CacheFile:
        return CacheFile(self._function.__code__.co_filename, self._name, self._sources, _describe(signature))


def _describe(kind: Any) -> str:
    """numba's name of a type, and the fields of named tuples, which that name leaves out."""
    if isinstance(kind, tuple | list | numba.types.BaseTuple):
        owner = getattr(kind, "instance_class", tuple)
        return f"{owner.__module__}.{owner.__name__}{getattr(owner, '_fields', '')}{[*map(_describe, kind)]}"
    return str(kind)


@cache
def _machines() -> tuple[str, str]:
    """The kinds of machine whose code runs here: this one, and the architecture's baseline."""
    _, *processor = cpu_target.target_context.codegen().magic_tuple()
    versions = sys.implementation.cache_tag, numba.__version__, np.__version__.partition(".")[0]
    common = f"{sys.platform} {platform.machine()} {versions} {numba.config.BOUNDSCHECK}"
    return f"{common} {tuple(processor)}", f"{common} {_ANY_PROCESSOR}"
