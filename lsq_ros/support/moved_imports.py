"""An import hook that keeps the released names of `moved` working, with no files in their old places."""

import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import CodeType, ModuleType
from typing import Any

from lsq_ros.support.moved import MEMBERS, MODULES, NAMES

_PREFIX = "lsq_ros."
_PARENTS = {name.rpartition(".")[0] for name in (*MODULES, *NAMES)} | {name.rsplit(".", 2)[0] for name in MEMBERS}


def install() -> None:
    """Called once, by the package's `__init__`."""
    if not any(isinstance(finder, _Finder) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Finder())
        for name in ("lsq_ros", "lsq_ros.support"):  # These were loaded before the hook.
            _add_old_names(sys.modules[name])


def _relative(module_name: str) -> str:
    return f"{module_name}.".removeprefix(_PREFIX).rstrip(".")


def _lookup(module_name: str) -> Callable[[str], Any]:
    """The `__getattr__` of a module: Python calls it only for names that the module lacks."""
    here = _relative(module_name)

    def old_name(name: str) -> Any:
        path = f"{here}.{name}".lstrip(".")
        if path in NAMES:
            module, _, attribute = NAMES[path].rpartition(".")
            return getattr(import_module(_PREFIX + module), attribute)
        if path in MODULES:
            return import_module(_PREFIX + path)
        if here in MODULES:
            target = import_module(_PREFIX + MODULES[here])
            if name == "__all__":
                renamed = [old.rpartition(".")[2] for old in NAMES if old.rpartition(".")[0] == here]
                return [each for each in vars(target) if not each.startswith("_")] + renamed
            if not name.startswith("__"):
                return getattr(target, name)
        raise AttributeError(f"module {module_name!r} has no attribute {name!r}")

    return old_name


def _add_old_names(module: ModuleType) -> None:
    own = vars(module).get("__getattr__")
    old_name = _lookup(module.__name__)

    def either(name: str) -> Any:
        try:
            return old_name(name)
        except AttributeError:
            if own is None:
                raise
            return own(name)

    vars(module)["__getattr__"] = either
    for path, new in MEMBERS.items():
        home, owner, old = path.rsplit(".", 2)
        if home == _relative(module.__name__):
            setattr(getattr(module, owner), old, _OldMember(new))


class _OldMember:
    """A class attribute that forwards to another."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, instance: object, owner: type) -> Any:
        return getattr(owner if instance is None else instance, self._name)

    def __set__(self, instance: object, value: object) -> None:
        setattr(instance, self._name, value)


class _PresentModuleLoader(SourceFileLoader):
    """Loads a module as usual, then adds the names that left it."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _add_old_names(module)


class _MovedModuleLoader:
    """Makes an empty module that forwards to the new one."""

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        _add_old_names(module)

    def get_code(self, name: str) -> CodeType:
        """What `python -m` runs."""
        target = _PREFIX + MODULES[_relative(name)]
        return compile(f"import runpy; runpy.run_module({target!r}, run_name='__main__')", name, "exec")


class _Finder:
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if not name.startswith(_PREFIX):
            return None
        if _relative(name) in MODULES:
            return ModuleSpec(name, _MovedModuleLoader())  # type: ignore[arg-type]
        if _relative(name) not in _PARENTS:
            return None
        spec = PathFinder.find_spec(name, path)
        if spec is not None and spec.origin is not None and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _PresentModuleLoader(name, spec.origin)
        return spec
