"""`lsq inspect`."""

from dataclasses import asdict
from pathlib import Path
from textwrap import indent
from typing import Annotated, Any

import typer

from lsq_ros.cli.common import (
    ConfigOption,
    JsonOption,
    SetOption,
    TopicOption,
    configure,
    format_table,
    print_result,
    topic_settings,
)
from lsq_ros.io.inspection import Findings, inspect_path


def inspect(
    path: Annotated[Path, typer.Argument(metavar="FILE", help="A bag, log, folder, graph, map store or trajectory.")],
    topic: TopicOption = None,
    config_file: ConfigOption = None,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Say what a file holds, what would be used of it, what it lacks, and the commands that fit."""
    config = configure(config_file, overrides).with_values(topic_settings(topic))
    findings = inspect_path(path, config)
    print_result(asdict(findings), as_json, _describe(path, findings))


def _describe(path: Path, findings: Findings) -> str:
    sections = {
        f"{path}: {findings.kind}": format_table([(name, _plain(value)) for name, value in findings.holds.items()]),
        "Topics": format_table([tuple(topic.values()) for topic in findings.topics]),
        "Uses": format_table(list(findings.uses.items())),
        "Missing": "\n".join(findings.missing),
        "Sensor checks": "\n".join(finding["message"] for finding in findings.findings),
        "Commands": "\n".join(findings.commands),
    }
    text = "\n\n".join(f"{title}\n{indent(body, '  ')}" for title, body in sections.items() if body)
    # Names come from the file, and must not steer the terminal.
    return "".join(letter if letter.isprintable() or letter == "\n" else "?" for letter in text)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        value = [f"{count} {name}" for name, count in value.items()]
    return ", ".join(map(str, value)) or "none" if isinstance(value, list) else value
