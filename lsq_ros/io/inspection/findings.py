"""The result of an inspection."""

import shlex
from dataclasses import dataclass, field
from typing import Any


@dataclass
class Findings:
    """What `lsq inspect` prints.

    `holds` has facts about the file by name, and `topics` a row for each topic of a bag. `uses` says what a replay
    would take from it, `missing` lists problems in words, and `commands` are shell commands to try.
    `findings` are those of the front-end's sensor checks.
    """

    kind: str
    holds: dict[str, Any] = field(default_factory=dict)
    topics: list[dict[str, Any]] = field(default_factory=list)
    uses: dict[str, str] = field(default_factory=dict)
    missing: list[str] = field(default_factory=list)
    commands: list[str] = field(default_factory=list)
    findings: list[dict[str, Any]] = field(default_factory=list)

    def suggest(self, *words: object) -> None:
        """Adds a command, with names from the file quoted for the shell."""
        self.commands.append(shlex.join(map(str, words)))
