"""Tables of numbers as people save them: any separator, decimal commas, quotes, titles and header rows."""

import csv
import re
from array import array
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lsq_ros.io import limits
from lsq_ros.io.text import parse_stamp, read_lines
from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.errors import InputError

_COMMENT = re.compile(r"#|%|//")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|[-+]?(nan|inf|infinity)", re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}(?!\d)")
_MAX_TITLE_LINES = 10


@dataclass(frozen=True)
class TextTable:
    """The numbers of a file, the line that each row is on, and the lower-case column names if it has any."""

    path: str | Path
    values: Floats
    lines: Ints
    names: list[str]
    _rows: list[str]

    def stamps(self, column: int) -> Ints:
        """A column of times as nanoseconds, from its text, which has more digits than a float."""
        stamps = np.empty(len(self._rows), np.int64)
        for index, row in enumerate(self._rows):
            try:
                stamps[index] = parse_stamp(row.split(None, column + 1)[column])
            except ValueError as error:
                raise self.refusal(index, f"{error}. Give seconds") from None
        return stamps

    def refusal(self, row: int | np.integer[Any], problem: str) -> InputError:
        """The error to raise about a row."""
        return InputError(f"{self.path}, line {self.lines[row]}: {problem}.")


def read_table(path: str | Path, single_column: bool = False) -> TextTable:
    """Reads rows of finite numbers, all of one length. With `single_column`, "1,5" is one number and not two."""
    rows: list[str] = []
    values = array("d")
    lines = array("q")
    headings: list[list[str]] = []
    marks: dict[str, int] = {}
    width = titles = 0
    for number, line in enumerate(read_lines(path), 1):
        content, *comment = _COMMENT.split(line, 1)
        words = _split(content, single_column, f"{path}, line {number}")
        if not words:
            if comment and not rows:
                headings = [*headings[-_MAX_TITLE_LINES:], _names(comment[0])]
            continue
        row = " ".join(words)
        if not rows and titles < _MAX_TITLE_LINES and _is_title(words):
            titles += 1
            headings.append(_names(line))
            continue
        if "." in row:
            marks.setdefault(".", number)
        if "," in row and any(map(_THOUSANDS.match, words)):
            marks.setdefault(",", number)
        if len(marks) == 2:
            raise InputError(
                f"{path}, line {marks[',']}: a comma may mark decimals or thousands, as line {marks['.']} has decimal "
                "points. Save it with one decimal mark and no thousands separators."
            )
        row = row.replace(",", ".")
        width = width or len(words)
        if len(words) != width:
            raise InputError(f"{path}, line {number}: {len(words)} values, but line {lines[0]} has {width}. Mend it.")
        try:
            values.extend(map(float, row.split()))
        except ValueError:
            word = next(word for word in row.split() if not _NUMBER.fullmatch(word))
            raise InputError(
                f"{path}, line {number}: {word[:40]!r} is not a number. Mend or remove the line."
            ) from None
        rows.append(row)
        lines.append(number)
        limits.check_limit(len(rows), limits.MAX_TABLE_ROWS, "rows", path)
    if not rows:
        raise InputError(f"{path} has no rows of numbers. Is it the right file?")
    names = next((names for names in reversed(headings) if len(names) == width), [])
    table = TextTable(path, np.array(values).reshape(-1, width), np.array(lines), names, rows)
    for index in np.flatnonzero(~np.isfinite(table.values).all(axis=1)):
        raise table.refusal(index, "a value is NaN or infinite. Mend or remove the line")
    return table


def _split(line: str, single_column: bool, where: str) -> list[str]:
    """The cells of a line. Commas that remain in them are decimal marks."""
    line = line.rstrip(" \t,;|")
    words = line.split()
    separator = next((mark for mark in ";|" if mark in line), "")
    if not separator and "," in line:
        between_digits = all(re.fullmatch(r"[^,]*(\d,\d[^,]*)?", word) for word in words if "," in word)
        if not (between_digits and (len(words) > 1 or single_column)):
            separator = ","
    if not separator:
        return [word.strip("\"'") or word for word in words]
    try:
        cells = [cell.strip(" \t\"'") for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error as error:
        raise InputError(f"{where}: {error}. Is it the right file?") from None
    while cells and not cells[-1]:
        cells.pop()
    while cells and not cells[0]:
        cells.pop(0)
    return ["␣".join(cell.split()) or "(empty)" for cell in cells]


def _is_title(words: list[str]) -> bool:
    """Mostly words. A first row with one slip in it is an error, not a title."""
    numbers = [bool(_NUMBER.fullmatch(word.replace(",", "."))) for word in words]
    return 2 * sum(numbers) <= len(words) and not (len(words) == 1 and words[0][0].isdigit())


def _names(line: str) -> list[str]:
    line = re.sub(r"\[[^\]]{0,20}\]|\([^)]{0,20}\)", "", line.lower())  # Units.
    cells = re.split(r"[,;|\t]", line) if re.search(r"[,;|\t]", line) else line.split()
    return [name for cell in cells if (name := cell.strip(" \"'#%"))]
