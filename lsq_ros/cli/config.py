"""`lsq config`."""

import os
import sys
import textwrap
import webbrowser
from pathlib import Path
from typing import Annotated

import typer

from lsq_ros.cli.common import ConfigOption, JsonOption, PresetOption, SetOption, format_table, print_result
from lsq_ros.config import Config, load_config, save_config, settings
from lsq_ros.config.files import to_yaml, yaml_scalar
from lsq_ros.config.layers import changes
from lsq_ros.config.slam_toolbox import Conversion, convert_file
from lsq_ros.support.atomic import write_atomically
from lsq_ros.support.errors import InputError

_REPORT_COLUMNS = 110


def config(
    words: Annotated[list[str] | None, typer.Argument(metavar="[check|edit] [FILE]", show_default=False)] = None,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="FILE", help="The file or page to write.")
    ] = None,
    config_file: ConfigOption = None,
    overrides: SetOption = None,
    preset: PresetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Print every setting, or with -o write a parameter file of the changes.

    `check` says whether FILE is valid, and what it changes. `edit` opens an offline page that shows the pipeline,
    tunes it and saves YAML; with -o it only writes the page. A slam_toolbox parameter file is converted, and what
    has no counterpart is listed.
    """
    names = list(words or [])
    action = names.pop(0) if names and names[0] in ("check", "edit") else None
    files = [Path(name) for name in names] + ([config_file] if config_file else [])
    if len(files) > 1 or (action == "check" and not files):
        raise InputError("Give one file: lsq config [check|edit] FILE. Change values with --set key=value.")
    if files and action is None and (conversion := convert_file(files[0])):
        if output and output.exists() and output.samefile(files[0].expanduser()):
            raise InputError(f"{output} is the slam_toolbox file itself. Give -o another name.")
        _convert(conversion, overrides or [], preset, output, as_json)
        return
    layers = files[0] if files else None, overrides or (), preset
    loaded = load_config(*layers, sensor=load_config(*layers).ros.sensor)
    if action == "edit":
        _edit(loaded, files[0].name if files else "lsq_ros.yaml", output, as_json)
    elif output:
        save_config(loaded, output)
        print_result(changes(loaded), as_json, f"Wrote {output}")
    elif action == "check":
        _list_changes(loaded, files[0], as_json)
    else:
        print_result(loaded.flat(), as_json, to_yaml(loaded.flat(), described=True).rstrip())


def _convert(
    conversion: Conversion, overrides: list[str], preset: str | None, output: Path | None, as_json: bool
) -> None:
    converted = [f"{key}={yaml_scalar(value)}" for key, value in conversion.values.items()]
    loaded = load_config(None, converted + overrides, preset)
    by_reason: dict[str, list[str]] = {}
    for name, reason in conversion.left_out.items():
        by_reason.setdefault(reason, []).append(name)
    lines = ["Converted from slam_toolbox. Left out:" if by_reason else "Converted from slam_toolbox."]
    for reason, names in by_reason.items():
        lines += textwrap.wrap(", ".join(names), _REPORT_COLUMNS, initial_indent="  ", subsequent_indent="  ")
        lines.append(f"      {reason}")
    # Names come from the file, and must stay within a YAML comment and not steer the terminal.
    report = "\n".join("".join(letter if letter.isprintable() else "?" for letter in line) for line in lines)
    if output:
        save_config(loaded, output, report)
    text = f"{report}\nWrote {output}" if output else to_yaml(changes(loaded), report, described=True).rstrip()
    print_result({"changes": changes(loaded), "left_out": conversion.left_out}, as_json, text)


def _list_changes(loaded: Config, file: Path, as_json: bool) -> None:
    changed = {key: value for key, value in loaded.flat().items() if value != settings()[key].default}
    rows = [
        (key, yaml_scalar(value), f"default {yaml_scalar(settings()[key].default)}") for key, value in changed.items()
    ]
    text = f"{file} is valid. It changes" + (f":\n{format_table(rows)}" if rows else " nothing.")
    print_result({"valid": True, "changes": changed}, as_json, text)


def _edit(loaded: Config, file_name: str, output: Path | None, as_json: bool) -> None:
    if output and output.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"With edit, -o names the page, so end it in .html, not {output}. The page saves the YAML.")
    # Not in /tmp, which a browser in a snap or flatpak cannot see.
    page = output or Path("lsq-config.html")
    from lsq_ros.config.editor import editor_page

    with write_atomically(page) as file:
        file.write(editor_page(loaded, file_name))
    print_result({"page": page}, as_json, f"Wrote {page}; open it in a browser.")
    has_screen = sys.platform != "linux" or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    if has_screen and not output:
        webbrowser.open(page.resolve().as_uri())
