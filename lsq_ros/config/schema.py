"""The whole schema. Files, ROS parameters, `--set`, the editor and the reference all come from it."""

from collections.abc import Mapping
from functools import cache
from operator import attrgetter
from typing import Any

from pydantic import Field, ValidationError

from lsq_ros.config.backend import BackendConfig
from lsq_ros.config.frontend import FrontendConfig
from lsq_ros.config.graph import GraphConfig
from lsq_ros.config.input import InputConfig
from lsq_ros.config.loop import LoopConfig
from lsq_ros.config.map import MapConfig
from lsq_ros.config.ros import RosConfig
from lsq_ros.config.section import Section
from lsq_ros.config.settings import Setting, Value, nearest_keys, plain, settings_of
from lsq_ros.config.solver import SolverConfig
from lsq_ros.support.errors import InputError


class Config(Section):
    """Every setting, in sections. A key is written `section.name`."""

    threads: int = Field(0, ge=0, le=1024, description="The most threads that a process computes on; 0 is one a core.")
    input: InputConfig = Field(default_factory=InputConfig)
    frontend: FrontendConfig = Field(default_factory=FrontendConfig)
    backend: BackendConfig = Field(default_factory=BackendConfig)
    loop: LoopConfig = Field(default_factory=LoopConfig)
    map: MapConfig = Field(default_factory=MapConfig)
    graph: GraphConfig = Field(default_factory=GraphConfig)
    solver: SolverConfig = Field(default_factory=SolverConfig)
    ros: RosConfig = Field(default_factory=RosConfig)

    def flat(self) -> dict[str, Value]:
        """Every value by its dotted key."""
        return {key: attrgetter(key)(self) for key in settings()}

    def with_values(self, values: Mapping[str, Any]) -> "Config":
        """A copy with some values changed. They may be typed or text; a bad key or value raises `InputError`."""
        try:
            return Config.model_validate(nest(self.flat() | read_values(values)))
        except ValidationError as error:  # A rule that a section sets between its fields.
            problem = error.errors()[0]
            where = ".".join(str(part) for part in problem["loc"])
            raise InputError(f"{where}: {problem['msg'].removeprefix('Value error, ')}") from None


@cache
def settings() -> Mapping[str, Setting]:
    """Every setting by its dotted key."""
    return {setting.key: setting for setting in settings_of(Config)}


def sections() -> dict[str, str]:
    """What each section is about."""
    models = {name: field.annotation for name, field in Config.model_fields.items() if name not in settings()}
    return {name: (model.__doc__ or "").strip().splitlines()[0] for name, model in models.items()}


def find_setting(key: str) -> Setting:
    """The setting with that key; for a wrong key, an `InputError` that gives the nearest right one."""
    if setting := settings().get(plain(key)):
        return setting
    nearest = nearest_keys(key, settings())
    hint = f"Did you mean {' or '.join(nearest)}?" if nearest else "`lsq config` lists them all."
    raise InputError(f"There is no setting {key!r:.80}. {hint}")


def read_values(values: Mapping[str, Any]) -> dict[str, Value]:
    """Checks keys and values as users write them, and returns them as the schema has them."""
    return {find_setting(key).key: find_setting(key).read(value) for key, value in values.items()}


def nest(values: Mapping[str, Value]) -> dict[str, Any]:
    """Dotted keys as a dictionary of sections."""
    nested: dict[str, Any] = {}
    for key, value in values.items():
        section, _, name = key.rpartition(".")
        (nested.setdefault(section, {}) if section else nested)[name] = value
    return nested
