"""Puts a configuration together from presets, a file and the command line."""

from collections.abc import Iterable
from pathlib import Path

from lsq_ros.config.files import read_file, to_yaml
from lsq_ros.config.presets import PRESETS, SENSORS
from lsq_ros.config.schema import Config, read_values, settings
from lsq_ros.config.settings import Value, plain
from lsq_ros.support.atomic import write_atomically
from lsq_ros.support.errors import InputError


def load_config(
    file: Path | str | None = None, overrides: Iterable[str] = (), preset: str | None = None, sensor: str | None = None
) -> Config:
    """Layers defaults < the sensor's preset < `preset` < `file` < `overrides`, which are written `key=value`.

    `preset` may name several, with commas. A sensor's preset among them replaces that of `sensor`. Where either
    is not given, `ros.preset` and `ros.sensor` choose, so that a file means the same here as to a node.
    """
    values = ({} if file is None else read_file(file)) | read_overrides(overrides)
    presets = preset_values(preset or str(values.get("ros.preset", "")), sensor or str(values.get("ros.sensor", "")))
    return Config().with_values(presets | values)


def save_config(config: Config, file: Path | str, title: str = "") -> None:
    """Writes the ROS parameter file from which `load_config`, or a node, gets this configuration."""
    with write_atomically(file) as output:
        output.write(to_yaml(changes(config), title, described=True))


def changes(config: Config) -> dict[str, Value]:
    """What a file must say to give `config`: the presets that it chooses, and the values that differ from theirs."""
    inherited = Config().flat() | preset_values(config.ros.preset, config.ros.sensor)
    inherited |= {key: settings()[key].default for key in ("ros.sensor", "ros.preset")}
    return {key: value for key, value in config.flat().items() if value != inherited[key]}


def preset_values(preset: str | None, sensor: str | None = None) -> dict[str, Value]:
    """What the presets alone change."""
    names = [plain(name) for name in (preset or "").split(",") if name.strip()]
    if unknown := [name for name in names if name not in PRESETS]:
        raise InputError(f"There is no preset {unknown[0]!r}. Choose from {', '.join(PRESETS)}; --config takes a file.")
    sensors = [name for name in names if name in SENSORS] or [name for name in SENSORS if name == sensor]
    if len(set(sensors)) > 1:
        raise InputError(f"The presets {' and '.join(sensors)} are for different sensors. Choose one.")
    layers = sensors + [name for name in names if name not in SENSORS]
    return {key: value for name in layers for key, value in PRESETS[name].items()}


def read_overrides(overrides: Iterable[str]) -> dict[str, Value]:
    """Reads `key=value` (or ROS's `key:=value`) words; the last one for a key wins."""
    values: dict[str, Value] = {}
    for override in overrides:
        key, equals, text = override.partition("=")
        if not equals:
            raise InputError(f"Cannot read the setting {override!r}. Write key=value, as in solver.kernel=huber.")
        values |= read_values({key.removesuffix(":"): text})
    return values
