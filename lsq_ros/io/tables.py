"""Tables as people save them: any separator, decimal commas, quotes, titles, header rows and columns of text."""

import logging
import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from lsq_ros.io import limits
from lsq_ros.io.cells import EMPTY, SPACE, column_names, is_number, is_text, split_cells, split_comment
from lsq_ros.io.text import parse_date, parse_stamp, read_lines
from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.errors import InputError

_log = logging.getLogger(__name__)

_PLAIN_ROW = re.compile(r" *[-+]?\d[-+\d.eE ]*")
_PLAIN_CSV_ROW = re.compile(r"[-+.]*\d[-+\d.eE]*(,[-+\d.eE]+){2,}")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}(?!\d)")
_GROUPED_DIGITS = re.compile(rf"\d{{1,3}}([,.{SPACE}])\d{{3}}(\1\d{{3}})+")
_OPEN_QUOTE = re.compile(r'(^|[,;\t])"([^"]|"")*$')
# A row of units under the header.
_UNITS_ROW = re.compile(r"([\[(]?(-|s|m|rad|m/s|empty|unit\w*)[\])]?( |$))+")
_MAX_TITLE_LINES = 10
_MAX_CELL_LINES = 20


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
        return TextRows(self.path, self._rows, self.lines).stamps(column)

    def refusal(self, row: int | np.integer[Any], problem: str) -> InputError:
        """The error to raise about a row."""
        return _refusal(self.path, self.lines[row], problem)


@dataclass(frozen=True)
class TextRows:
    """The cells of a file before any is taken as a number. Each row is its cells with spaces between them.

    `names` are those of the header row, in lower case, and `units` the time units that it states.
    """

    path: str | Path
    rows: list[str]
    lines: Ints
    names: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)

    def cells(self, column: int) -> list[str]:
        """One column. A row that is too short for it has an empty cell."""
        return [(row.split(" ", column + 1)[column:] or [EMPTY])[0] for row in self.rows]

    def common_width(self, with_text: bool = False) -> int:
        """The number of cells, which all rows must share. Text at a row's end counts only `with_text`."""
        widths = [row.count(" ") + 1 if with_text else _width_without_text(row) for row in self.rows]
        width = int(np.bincount(widths).argmax()) if len(widths) > 2 else max(widths)
        for row in np.flatnonzero(np.array(widths) != width):
            cells = self.rows[row].split(" ")
            if widths[row] < min(len(cells), width):
                raise self._not_a_number(row, cells[widths[row]])
            raise self.refusal(
                row, f"{widths[row]} values, but line {self.lines[widths.index(width)]} has {width}. Mend it"
            )
        return width

    def select(self, columns: Sequence[int], finite: bool = True) -> TextTable:
        """Some columns as numbers. Any other cell in them is refused with its line."""
        rows = self.rows
        if any(row.count(" ") + 1 != len(columns) for row in rows) or list(columns) != list(range(len(columns))):
            rows = [" ".join(cells) for cells in zip(*map(self.cells, columns), strict=True)]
        self._check_decimal_marks(rows)
        values = parse_rows(self.path, zip(self.lines.tolist(), (row.replace(",", ".") for row in rows), strict=True))
        for row in np.flatnonzero(~np.isfinite(values).all(axis=1) & finite):
            raise self.refusal(row, "a value is NaN or infinite. Mend or remove the line")
        names = [self.names[column] for column in columns] if len(self.names) > max(columns) else []
        return TextTable(self.path, values, self.lines, names, rows)

    def stamps(self, column: int, unit: str = "") -> Ints:
        """A column of dates, or of times in `unit`, as nanoseconds. With no unit, see `parse_stamp`."""
        stamps = np.empty(len(self.rows), np.int64)
        for row, cell in enumerate(self.cells(column)):
            try:
                is_date = ":" in cell
                if grouped := _GROUPED_DIGITS.fullmatch(cell):
                    cell = cell.replace(grouped[1], "")
                stamps[row] = (
                    parse_date(cell.replace(SPACE, " ")) if is_date else parse_stamp(cell.replace(",", "."), unit)
                )
            except ValueError:
                raise self.refusal(row, f"{_quoted(cell)} is not a time. Give seconds, or mend the line") from None
        return stamps

    def refusal(self, row: int | np.integer[Any], problem: str) -> InputError:
        """The error to raise about a row."""
        return _refusal(self.path, self.lines[row], problem)

    def _not_a_number(self, row: int | np.integer[Any], cell: str) -> InputError:
        return _not_a_number(self.path, self.lines[row], cell)

    def _check_decimal_marks(self, rows: list[str]) -> None:
        comma = next((i for i, row in enumerate(rows) if "," in row and any(map(_THOUSANDS.match, row.split()))), None)
        point = None if comma is None else next((i for i, row in enumerate(rows) if "." in row), None)
        if comma is not None and point is not None:
            raise self.refusal(
                comma,
                f"a comma may mark decimals or thousands, as line {self.lines[point]} has decimal points. "
                "Save it with one decimal mark and no thousands separators",
            )


def read_table(path: str | Path, single_column: bool = False) -> TextTable:
    """Reads rows of finite numbers, all of one length. With `single_column`, "1,5" is one number and not two."""
    rows = read_rows(path, single_column)
    return rows.select(range(rows.common_width(with_text=True)))


def read_rows(path: str | Path, single_column: bool = False, limit: int = 0, count_line: bool = False) -> TextRows:
    """Splits a file into cells. Above the rows, a line of words is a header, or a title that a warning names.

    `limit` replaces the usual most rows. With `count_line`, a first row of one whole number gives their count.
    """
    rows: list[str] = []
    lines = array("q")
    headings: list[
        tuple[int, str, list[str]]
    ] = []  # The line's number, its text, and its cells unless it is a comment.
    for number, line in _records(path):
        if _PLAIN_ROW.fullmatch(line):
            cells = line.split()
        elif _PLAIN_CSV_ROW.fullmatch(line):
            cells = line.split(",")
        else:
            content, comment = split_comment(line)
            cells = split_cells(content, single_column, f"{path}, line {number}")
            if not rows and not cells and comment:
                headings.append((number, comment, []))
            elif not rows and cells and _is_title(cells, [each for _, _, each in headings if each]):
                headings.append((number, line, cells))
                continue
        if cells and not (count_line and not rows and len(cells) == 1 and cells[0].isdigit()):
            rows.append(" ".join(cells))
            lines.append(number)
            limits.check_limit(len(rows), limit or limits.MAX_TABLE_ROWS, "rows", path)
    if not rows:
        raise InputError(f"{path} has no rows of numbers. Is it the right file?")
    header = _find_header(path, headings, rows[0])
    while all(row.startswith(f"{EMPTY} ") for row in rows):  # The table does not start in the sheet's first column.
        rows = [row.partition(" ")[2] for row in rows]
        header = header[1:]
    return TextRows(path, rows, np.array(lines), [name for name, _ in header], [unit for _, unit in header])


def parse_rows(path: str | Path, rows: Iterable[tuple[int, str]]) -> Floats:
    """The (n, width) numbers of (line number, text) pairs with spaces between the values. Blank lines are skipped."""
    values = array("d")
    width = 0
    first = 0
    for number, row in rows:
        cells = row.split()
        if not width:
            width = len(cells)
            first = number
        if cells and len(cells) != width:
            raise _refusal(path, number, f"{len(cells)} values, but line {first} has {width}. Mend it")
        try:
            values.extend(map(float, cells))
        except ValueError:
            raise _not_a_number(path, number, next(cell for cell in cells if not is_number(cell))) from None
    return np.array(values).reshape(-1, width or 1)


def _records(path: str | Path) -> Iterator[tuple[int, str]]:
    """Numbered lines. A spreadsheet's quoted cell may hold line breaks, and its lines are joined."""
    lines = enumerate(read_lines(path), 1)
    for number, line in lines:
        if '"' in line and _OPEN_QUOTE.search(split_comment(line)[0]) and line.count('"') % 2:
            for _, more in islice(lines, _MAX_CELL_LINES):
                line += f" {more}"
                if more.count('"') % 2:
                    break
            else:
                raise _refusal(path, number, "a quote is not closed. Mend the line")
        yield number, line


def _is_title(cells: list[str], earlier: list[list[str]]) -> bool:
    """Mostly words. A first row with one slip in it, or with columns of text under a header, is no title."""
    numbers = sum(map(is_number, cells))
    if len(earlier) >= _MAX_TITLE_LINES or (len(cells) <= 2 and not any(map(is_text, cells))):
        return False
    under_header = bool(earlier) and len(earlier[-1]) >= len(cells) and numbers >= 3
    return 2 * numbers <= sum(cell != EMPTY for cell in cells) and not under_header


def _find_header(path: str | Path, headings: list[tuple[int, str, list[str]]], first_row: str) -> list[tuple[str, str]]:
    """The names and units of the columns. Other lines above the rows are refused if they may be rows, else named."""
    width = _width_without_text(first_row)
    header: list[tuple[str, str]] = []
    for number, text, cells in reversed(headings):
        columns = column_names(text.lstrip())
        if len(columns) < width:  # A leading tab may stand for a column with no name.
            columns = column_names(text)
        names = [name for name, _ in columns]
        are_names = all(map(is_text, names)) and len(set(names)) > len(names) / 2
        # A header may have further columns that the first row leaves empty. A comment of many words is not one.
        fits = width <= len(names) and (
            len(names) <= first_row.count(" ") + 1 or bool(cells or re.search("[,;\t]", text))
        )
        if not header and are_names and fits and not _UNITS_ROW.fullmatch(" ".join(cells)):
            header = columns
        elif cells and _UNITS_ROW.fullmatch(" ".join(cells)):
            continue
        elif cells and len(cells) == width > 1 and not are_names and not (header and is_text(cells[0])):
            raise _not_a_number(path, number, next(cell for cell in cells if not is_number(cell)))
        elif cells and not text.lower().startswith("sep="):
            _log.warning("%s, line %d is not a row of numbers, and is taken as a title: %.60r", path, number, text)
    return header


def _width_without_text(row: str) -> int:
    cells = row.split(" ")
    while cells and is_text(cells[-1]):
        cells.pop()
    return len(cells)


def _refusal(path: str | Path, line: int, problem: str) -> InputError:
    return InputError(f"{path}, line {line}: {problem}.")


def _not_a_number(path: str | Path, line: int, cell: str) -> InputError:
    return _refusal(path, line, f"{_quoted(cell)} is not a number. Mend or remove the line")


def _quoted(cell: str) -> str:
    return "an empty cell" if cell == EMPTY else repr(cell.replace(SPACE, " ")[:40])
