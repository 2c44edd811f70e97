"""The configuration schema as ROS parameters."""

import logging
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from rcl_interfaces.msg import FloatingPointRange, IntegerRange, ParameterDescriptor, SetParametersResult
from rclpy.node import Node
from rclpy.parameter import Parameter

from lsq_ros.config import Config, load_config
from lsq_ros.config.schema import find_setting, sections, settings
from lsq_ros.config.settings import Setting
from lsq_ros.support.errors import InputError

log = logging.getLogger(__name__)

# These choose the defaults of all the others.
_PRESET_KEYS = ("ros.sensor", "ros.preset")


def matching(patterns: Iterable[str]) -> set[str]:
    """The keys that are among `patterns`, or whose section is."""
    wanted = set(patterns)
    return {key for key in settings() if key in wanted or key.partition(".")[0] in wanted}


class Parameters:
    """Declares `keys` on a node, and keeps `config` equal to them. A bad value at start raises `InputError`.

    `check` sees each new configuration and the keys that differ, and may refuse it with `InputError`.
    """

    def __init__(self, node: Node, keys: set[str], check: Callable[[Config, set[str]], None]) -> None:
        # rclpy has no public way to read an override before its type is declared.
        self.config = _starting_config({key: given.value for key, given in node._parameter_overrides.items()})
        self._check = check
        values = self.config.flat()
        declared = [(key, values[key], _describe(settings()[key])) for key in values if key in {*keys, *_PRESET_KEYS}]
        node.declare_parameters("", declared, ignore_override=True)
        node.add_on_set_parameters_callback(self._on_set)

    def _on_set(self, parameters: list[Parameter]) -> SetParametersResult:
        try:
            config = self.config.with_values({each.name: each.value for each in parameters if each.name in settings()})
            before = self.config.flat()
            changed = {key for key, value in config.flat().items() if value != before[key]}
            if fixed := changed.intersection(_PRESET_KEYS):
                raise InputError(
                    f"{min(fixed)} chose the defaults when the node started. Start it again to change that."
                )
            self._check(config, changed)
        except InputError as error:
            return SetParametersResult(successful=False, reason=str(error))
        self.config = config
        return SetParametersResult(successful=True)


def _starting_config(overrides: Mapping[str, Any]) -> Config:
    ours = {}
    for key, value in overrides.items():
        if key in settings() or key.partition(".")[0] in sections():
            try:
                ours[find_setting(key).key] = value
            except InputError as error:
                log.warning("%s It is ignored.", error)
    chosen = Config().with_values({key: ours[key] for key in _PRESET_KEYS if key in ours}).ros
    return load_config(preset=chosen.preset, sensor=chosen.sensor).with_values(ours)


def _describe(setting: Setting) -> ParameterDescriptor:
    descriptor = ParameterDescriptor(description=setting.description, additional_constraints=setting.allowed)
    if setting.minimum is not None and setting.maximum is not None:
        if setting.kind is int:
            descriptor.integer_range = [IntegerRange(from_value=int(setting.minimum), to_value=int(setting.maximum))]
        else:
            span = FloatingPointRange(from_value=float(setting.minimum), to_value=float(setting.maximum))
            descriptor.floating_point_range = [span]
    return descriptor


def retyped(parameter: Parameter) -> Parameter:
    """The parameter with its setting's type: `ros2 param set` sends 5 as an integer, and off as a boolean."""
    try:
        return Parameter(parameter.name, value=settings()[parameter.name].read(parameter.value))
    except (KeyError, InputError):
        return parameter
