"""Writes docs/parameters.md and config/*.yaml from the schema: `python -m lsq_ros.config.reference`."""

from pathlib import Path

from lsq_ros.config.files import to_yaml, yaml_scalar
from lsq_ros.config.presets import PRESETS, PURPOSES
from lsq_ros.config.schema import read_values, sections, settings
from lsq_ros.config.settings import Setting

_INTRODUCTION = """\
# Parameters

<!-- Written from the schema by `python -m lsq_ros.config.reference`. Edit lsq_ros/config/, not this page. -->

The same keys serve as ROS parameters, in YAML files and after `--set`. Later layers win: the defaults, the
sensor's preset, a named preset (`--preset embedded`), a file (`--config`), then `--set key=value`.

| command | does |
|---|---|
| `lsq config --preset laser2d` | prints every value, with what it means |
| `lsq config --set solver.kernel=huber -o robot.yaml` | writes a file that holds the changes |
| `lsq config robot.yaml --set threads=2 -o robot.yaml` | changes that file (comments are written anew) |
| `lsq config mapper_params.yaml -o robot.yaml` | converts a [slam_toolbox](slam-toolbox.md) file |
| `lsq config check robot.yaml` | checks a file, and lists what it changes |
| `lsq config edit robot.yaml` | opens an offline page that shows the pipeline, tunes it and exports YAML |

What these write is a ROS parameter file, for `params_file:=` and `--config` alike:

```yaml
/**:
  ros__parameters:
    solver:
      kernel: "huber"
```

`--config` also reads plain YAML or JSON (sections or dotted keys), what `ros2 param dump` prints, and a robot's
one large parameter file, in which it passes over other nodes. A node's own block beats `/**`. Where the two
nodes' blocks differ, `input` and `frontend` come from `lsq_frontend` and the rest from `lsq_backend`. Encoding,
line ends, tabs, letter case and decimal commas do not matter to `--config`. ROS is stricter, and
`lsq config FILE -o NEW` rewrites any of these in the form that it takes.
"""


def generated_files() -> dict[str, str]:
    """The text of each generated file, by its path in the repository."""
    files = {"docs/parameters.md": _page()}
    for name, values in PRESETS.items():
        title = f"{PURPOSES[name]}\nWritten from lsq_ros/config/presets.py; tune a copy."
        files[f"config/{name}.yaml"] = to_yaml(read_values(values), title, described=True)
    return files


def _page() -> str:
    lines = [_INTRODUCTION, "## Presets", "", "| preset | for |", "|---|---|"]
    lines += [f"| [`{name}`](../config/{name}.yaml) | {purpose} |" for name, purpose in PURPOSES.items()]
    for section, purpose in {"": "Settings of the whole process.", **sections()}.items():
        lines += [
            "",
            f"## {section or 'General'}",
            "",
            purpose,
            "",
            "| key | default | takes | meaning |",
            "|---|---|---|---|",
        ]
        lines += [_row(setting) for key, setting in settings().items() if key.rpartition(".")[0] == section]
    return "\n".join(lines) + "\n"


def _row(setting: Setting) -> str:
    defaults = [f"`{yaml_scalar(setting.default)}`"]
    for name, values in PRESETS.items():
        if values.get(setting.key, setting.default) != setting.default:
            defaults.append(f"{name}: `{yaml_scalar(setting.read(values[setting.key]))}`")
    meaning = setting.description.replace("|", r"\|")
    return f"| `{setting.key}` | {'<br>'.join(defaults)} | {setting.allowed} | {meaning} |"


if __name__ == "__main__":
    for relative, text in generated_files().items():
        target = Path(__file__).parents[2] / relative
        target.parent.mkdir(exist_ok=True)
        target.write_text(text, encoding="utf-8")
