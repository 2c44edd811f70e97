"""Configuration files: plain YAML, ROS parameter files, and what `ros2 param dump` writes."""

import json
import logging
import re
import textwrap
from collections.abc import Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import yaml

from lsq_ros.config.schema import find_setting, nest, sections, settings
from lsq_ros.config.settings import Value, nearest_keys, plain
from lsq_ros.support.encoding import detect_encoding
from lsq_ros.support.errors import InputError

log = logging.getLogger(__name__)

MAX_BYTES = 1 << 20  # Fifty times nav2's parameter file.
MAX_ENTRIES = 100_000  # YAML aliases can expand a small file without bound.
_MAX_LIST = 64  # Items of a list that are looked at. No setting takes as many.
_ROS_MARKER = re.compile(r"(?:^|\.)ros_+parameters(?:\.|$)", re.IGNORECASE)
_DECLARED_BY_ROS = ("use_sim_time", "qos_overrides", "start_type_description_service", "diagnostic_updater")
_FRONTEND_SECTIONS = ("input", "frontend")
# slam_toolbox's node may have been renamed, so it is also recognised by these.
_SLAM_TOOLBOX_PARAMETERS = ("solver_plugin", "minimum_travel_distance", "do_loop_closing", "transform_publish_period")

Text = str | list[str] | None  # A value as it is written.


class OtherNodesError(InputError):
    """A parameter file has nothing for our nodes."""


class _Entry(NamedTuple):
    node: str | None  # None outside any ros__parameters block.
    key: str
    text: Text
    line: int

    @property
    def wildcard(self) -> bool:
        return self.node is not None and self.node.endswith("*")

    @property
    def named(self) -> bool:
        return self.node is not None and self.node.endswith(("lsq_frontend", "lsq_backend"))


def read_file(path: Path | str) -> dict[str, Value]:
    """The values that a file sets, by dotted key. Other nodes' blocks and ROS's own parameters are passed over."""
    path = Path(path).expanduser()
    entries = _our_entries(_parse(path), path)
    chosen: dict[str, tuple[Value, _Entry]] = {}
    for entry in sorted(entries, key=_precedence):
        try:
            setting = find_setting(entry.key)
            if entry.text is None and setting.kind is not str:
                raise InputError(f"{setting.key} has no value; give it {setting.allowed}, or remove the line.")
            value = setting.read("" if entry.text is None else entry.text)
        except InputError as error:
            # A tab of the wrong width may still be YAML, but puts keys in another section.
            if plain(entry.key) not in settings() and (tab := _tab_among_spaces(_read_lines(path), entry.line)):
                raise InputError(
                    f"{path}, line {tab}: it is indented with a tab. Indent it with spaces. {error}"
                ) from None
            raise InputError(f"{path}, line {entry.line}: {error}") from None
        earlier, rival = chosen.get(setting.key, (value, entry))
        if earlier != value and _precedence(rival) == _precedence(entry):
            raise InputError(
                f"{path}: {setting.key} is {earlier!r} on line {rival.line}, {value!r} on line {entry.line}. Keep one."
            )
        chosen[setting.key] = value, entry
    return {key: value for key, (value, _) in chosen.items()}


def read_slam_toolbox_file(path: Path | str) -> dict[str, Text]:
    """The parameters of the slam_toolbox node in a file. Empty if it has none, or has settings of ours too."""
    return _slam_toolbox_parameters(_parse(Path(path).expanduser()))


def to_yaml(values: Mapping[str, Value], title: str = "", described: bool = False) -> str:
    """A ROS parameter file for both nodes, which `--config` also reads. `described` comments on each setting."""
    lines = [f"# {line}" for line in title.splitlines()] + ["/**:", "  ros__parameters:"]

    def add(key: str, indent: str) -> None:
        if described:
            lines.extend(f"{indent}# {line}" for line in textwrap.wrap(settings()[key].description, 110))
        lines.append(f"{indent}{key.rpartition('.')[2]}: {yaml_scalar(values[key])}")

    # ROS refuses a block with nothing in it.
    values = {key: values[key] for key in settings() if key in values} or {"threads": settings()["threads"].default}
    for name, section in nest(values).items():
        if isinstance(section, dict):
            lines.append(f"    {name}:")
            for field in section:
                add(f"{name}.{field}", " " * 6)
        else:
            add(name, " " * 4)
    return "\n".join(lines) + "\n"


def yaml_scalar(value: Value) -> str:
    """A value as both ROS and PyYAML read it with its type: text in quotes, a float with a point."""
    text = json.dumps(value, ensure_ascii=False)
    return text.replace("e", ".0e") if isinstance(value, float) and "." not in text else text


def _precedence(entry: _Entry) -> int:
    """A node's own block beats a wildcard; of our two nodes, the one that uses the setting wins."""
    if entry.node is None or entry.wildcard:
        return 0
    user = "frontend" if plain(entry.key).partition(".")[0] in _FRONTEND_SECTIONS else "backend"
    return 2 if entry.node.endswith(user) else 1


def _slam_toolbox_parameters(entries: list[_Entry]) -> dict[str, Text]:
    if any(entry.named or ("." in entry.key and plain(entry.key) in settings()) for entry in entries):
        return {}
    nodes = [
        entry.node
        for entry in entries
        if plain(entry.key) in _SLAM_TOOLBOX_PARAMETERS or (entry.node or "").endswith("slam_toolbox")
    ]
    return {plain(entry.key): entry.text for entry in entries if nodes and entry.node == nodes[0] and entry.key}


def _our_entries(entries: list[_Entry], path: Path) -> list[_Entry]:
    if _slam_toolbox_parameters(entries):
        raise OtherNodesError(f"{path} is for slam_toolbox. Convert it with `lsq config {path} -o lsq_ros.yaml`.")
    nodes = {entry.node for entry in entries if entry.named}
    if not nodes:  # Our nodes may have been renamed.
        nodes = {entry.node for entry in entries if "." in entry.key and plain(entry.key) in settings()}
    ours = [entry for entry in entries if entry.node is None or entry.wildcard or entry.node in nodes]
    if entries and not ours:
        raise OtherNodesError(
            f"{path} holds parameters of other nodes only. Put ours under lsq_frontend, lsq_backend or /**."
        )
    kept = []
    for entry in ours:
        section = plain(entry.key).partition(".")[0]
        if section in _DECLARED_BY_ROS or (entry.text is None and plain(entry.key) in ("", *sections())):
            continue
        if entry.wildcard and section not in sections() and not nearest_keys(entry.key, settings()):
            log.warning("%s, line %d: %s is not ours, and is left to other nodes.", path, entry.line, entry.key)
        else:
            kept.append(entry)
    return kept


def _parse(path: Path) -> list[_Entry]:
    """Keeps each value as its text, so that the setting's type decides what `off`, `1e-3` or `0,5` means."""
    lines = _read_lines(path)
    # Editors bring tabs, which YAML forbids as indentation. They do no harm unless they are mixed with spaces.
    text = "\n".join(line.expandtabs(4) for line in lines)
    try:
        documents = [root for root in yaml.compose_all(text, yaml.SafeLoader) if root.value]
        if stray := next((root for root in documents if not isinstance(root, yaml.MappingNode)), None):
            raise InputError(
                f"{path}, line {stray.start_mark.line + 1}: expected `key: value`, with a space after the colon."
            )
        entries = list(islice((entry for root in documents for entry in _walk(root, "", 1)), MAX_ENTRIES + 1))
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        opened = error.context_mark.line + 1 if error.context_mark else line
        if "quoted" in (error.context or "") or "flow" in (error.context or ""):
            raise InputError(f"{path}, line {opened}: not YAML, as a quote or a bracket is not closed.") from None
        if tab := _tab_among_spaces(lines, line):
            raise InputError(f"{path}, line {tab}: it is indented with a tab. Indent it with spaces.") from None
        line = opened if "simple key" in (error.context or "") else line
        raise InputError(f"{path}, line {line}: not YAML. Check the indentation and colons.") from None
    except (yaml.YAMLError, RecursionError):
        raise InputError(f"{path} is not a YAML configuration. `lsq config -o FILE` writes one.") from None
    if len(entries) > MAX_ENTRIES:
        raise InputError(f"{path} has over {MAX_ENTRIES:,} entries. Is it a configuration?")
    return entries


def _walk(node: yaml.Node, path: str, line: int) -> Iterator[_Entry]:
    if isinstance(node, yaml.MappingNode) and node.value:
        for name, child in node.value:
            if name.value != "<<":
                word = name.value if isinstance(name, yaml.ScalarNode) else "?"
                yield from _walk(child, f"{path}.{word}" if path else word, name.start_mark.line + 1)
                continue
            own = {f"{path}.{key.value}".lstrip(".") for key, _ in node.value}  # These beat what is merged in.
            for merged in child.value if isinstance(child, yaml.SequenceNode) else [child]:
                shadowed = {_ROS_MARKER.split(key, 1)[-1] for key in own}
                yield from (entry for entry in _walk(merged, path, line) if entry.key not in shadowed)
        return
    text: Text = None
    if isinstance(node, yaml.SequenceNode):
        text = [item.value if isinstance(item, yaml.ScalarNode) else "..." for item in node.value[:_MAX_LIST]]
    elif isinstance(node, yaml.ScalarNode) and not node.tag.endswith(":null"):
        text = node.value
    *owner, key = _ROS_MARKER.split(path, 1)
    yield _Entry(owner[0] if owner and owner[0] else None, key, text, line)


def _tab_among_spaces(lines: list[str], last: int) -> int | None:
    """The number of the last line up to `last` that a tab indents, if spaces indent others."""
    indents = {number: match[1] for number, line in enumerate(lines, 1) if (match := re.match(r"(\s+)[^\s#]", line))}
    if not any(" " in indent for indent in indents.values()):
        return None
    return max((number for number, indent in indents.items() if "\t" in indent and number <= last), default=None)


def _read_lines(path: Path) -> list[str]:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read the configuration {path}: {error.strerror}. Check the path.") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is over {MAX_BYTES >> 20} MB. Is it a configuration?")
    try:
        text = data.decode(detect_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    # Web pages bring no-break spaces, which YAML forbids as indentation.
    lines = text.replace("\ufeff", "").replace("\xa0", " ").rstrip("\x1a\0").splitlines()
    return [line.rstrip() for line in lines]
