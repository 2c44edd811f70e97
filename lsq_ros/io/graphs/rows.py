"""Lines of ids and numbers as arrays: in bulk where a file is clean, and word by word where it is not."""

import csv
import re
import warnings
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from lsq_ros.io import limits
from lsq_ros.support.arrays import Bools, Floats, Ints, Keys
from lsq_ros.support.errors import InputError

MAX_GRAPH_ROWS = 10_000_000
# Squares and products of numbers up to this stay finite.
MAX_MAGNITUDE = 1e30

# Lines converted at a time: enough for NumPy to be fast, and few enough to bound the text that is held.
_LINES_PER_CHUNK = 20_000
_COMMENT = re.compile(r"#|//|%")
_COMMA_SEPARATED = re.compile(r'\s*("[^"]*"|[^\s,;]+)\s*,')
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,4})?")


class Rows(NamedTuple):
    """Lines of one layout: their numbers in the file, their (n, k) ids and their (n, m) values."""

    lines: Ints
    ids: Keys
    values: Floats

    def where(self, chosen: Bools | Ints) -> "Rows":
        """A subset."""
        return Rows(self.lines[chosen], self.ids[chosen], self.values[chosen])


class LineError(InputError):
    """A fault in one line. The reader adds the file's name."""

    def __init__(self, line: int, reason: str) -> None:
        super().__init__(f"line {line}: {reason}")


def join(parts: Iterable[Rows]) -> Rows:
    """The rows of all parts, in the order of the file."""
    rows = Rows(*(np.concatenate(column) for column in zip(*parts, strict=True)))
    return rows if (np.diff(rows.lines) >= 0).all() else rows.where(np.argsort(rows.lines, kind="stable"))


def split_words(line: str) -> list[str]:
    """The words before any comment, between spaces, tabs, semicolons or commas. Decimal commas stay in them."""
    line = _COMMENT.split(line, maxsplit=1)[0].rstrip(",; \t")
    if ";" not in line and _COMMA_SEPARATED.match(line):
        try:
            words = [word.strip() for word in next(csv.reader([line], skipinitialspace=True))]
        except csv.Error:
            words = [line]
    elif ";" in line:
        words = [word.strip().strip('"') for word in line.split(";")]
    else:
        words = line.replace('"', " ").split()
    while words and not words[-1]:
        words.pop()
    # A spreadsheet may hold a whole line in one cell.
    return words[0].split() if len(words) == 1 else words


def parse_id(word: str, line: int) -> int:
    """An exact id."""
    if _NUMBER.fullmatch(plain := word.replace(",", ".")) and "e" not in plain.lower():
        value = Decimal(plain)
        if 0 <= value <= limits.MAX_ID and value == int(value) and not re.search(r"[.,]000$", word):
            return int(value)
    raise LineError(line, f"{word[:40]!r} is not an id. Ids are whole numbers from 0 to 2^64 - 1, written out in full.")


class DecimalMark:
    """A file has decimal points or decimal commas. In one with both, 1,000 could be one or a thousand."""

    def __init__(self) -> None:
        self._first_lines: dict[str, int] = {}

    def note(self, mark: str, line: int) -> None:
        """Refuses a mark if the file has used the other one."""
        self._first_lines.setdefault(mark, line)
        if len(self._first_lines) == 2:
            raise LineError(
                self._first_lines[","],
                f"the file's numbers have both points and commas (a point is in line {self._first_lines['.']}). "
                "Write them with one decimal mark, and without thousands separators.",
            )


def parse_values(words: list[str], line: int, decimal: DecimalMark) -> list[float]:
    """Finite numbers, with decimal points or decimal commas."""
    text = "".join(words)
    for mark in ".,":
        if mark in text:
            decimal.note(mark, line)
    plain = [word.replace(",", ".") for word in words]
    for word, number in zip(words, plain, strict=True):
        if not _NUMBER.fullmatch(number) or abs(float(number)) > MAX_MAGNITUDE:
            raise LineError(
                line, f"{word[:40]!r} is not a number within ±{MAX_MAGNITUDE:g}. Correct or remove the line."
            )
    return list(map(float, plain))


class RowParser:
    """Collects the lines of one layout, and keeps only a chunk of them as text."""

    def __init__(self, name: str, ids: int, values: int, decimal: DecimalMark) -> None:
        self._name = name
        self._ids = ids
        self._values = values
        self._decimal = decimal
        self._lines: list[int] = []
        self._texts: list[str] = []
        self._characters = 0
        self._parts = [Rows(np.zeros(0, np.int64), np.zeros((0, ids), np.uint64), np.zeros((0, values)))]

    def add(self, line: int, text: str) -> None:
        """Takes a line's text, less its tag."""
        self._lines.append(line)
        self._texts.append(text)
        self._characters += len(text)
        if len(self._lines) >= _LINES_PER_CHUNK or self._characters > 1000 * _LINES_PER_CHUNK:
            self._parse_chunk()

    def finish(self) -> Rows:
        """Every row added."""
        self._parse_chunk()
        return join(self._parts)

    def _parse_chunk(self) -> None:
        if self._lines:
            self._parts.append(Rows(np.array(self._lines), *(self._in_bulk() or self._by_word())))
            self._lines = []
            self._texts = []
            self._characters = 0

    def _in_bulk(self) -> tuple[Keys, Floats] | None:
        layout = [("ids", np.uint64, (self._ids,)), ("values", np.float64, (self._values,))]
        table = None
        with suppress(ValueError, OverflowError, Warning), warnings.catch_warnings():
            warnings.simplefilter("error")  # NumPy 1 only warns when it rounds an id.
            table = np.loadtxt(self._texts, layout, ndmin=1)
        if table is None or len(table) != len(self._texts) or not (np.abs(table["values"]) <= MAX_MAGNITUDE).all():
            return None
        for line, text in zip(self._lines, self._texts, strict=True):
            if "." in text.partition("#")[0]:
                self._decimal.note(".", line)
                break
        return table["ids"], table["values"]

    def _by_word(self) -> tuple[Keys, Floats]:
        ids = []
        values = []
        for line, text in zip(self._lines, self._texts, strict=True):
            words = split_words(text)
            if len(words) != self._ids + self._values:
                raise LineError(
                    line,
                    f"{self._name} takes {self._ids + self._values} numbers, and this one has {len(words)}. "
                    "Correct or remove the line; if it is the last, the file may be cut short.",
                )
            ids.append([parse_id(word, line) for word in words[: self._ids]])
            values.append(parse_values(words[self._ids :], line, self._decimal))
        return np.array(ids, np.uint64), np.array(values)
