"""One line of a table as people save it: its comment, its cells and their kinds."""

import csv
import re

from lsq_ros.support.errors import InputError

EMPTY = "(empty)"
# Stands for the spaces in a cell, so that a row can be kept as one string with spaces between its cells.
SPACE = "␣"

# A spreadsheet's error values start with # too, and a comment must not hide them.
_COMMENT_MARK = r"(?:#(?!N/A|NV\b|REF!|VALUE!|DIV/0|NAME\?|NUM!|WERT!|##+[,;\t]\s*[-+\d])|%|//)"
_COMMENT = re.compile(_COMMENT_MARK)
_SPACED_COMMENT = re.compile(rf"(?:^[\"']?|(?<=\s)){_COMMENT_MARK}")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|[-+]?(nan|inf|infinity)", re.IGNORECASE)
_STARTS_AS_NUMBER = re.compile(r"[-+]?[.,]?\d")
# Thousands that cannot be taken for decimals: the number has another decimal mark, or spaces separate them.
_CLEAR_THOUSANDS = re.compile(rf"[-+]?\d{{1,3}}((,\d{{3}})+\.\d+|(\.\d{{3}})+,\d+|({SPACE}\d{{3}})+([.,]\d+)?)")
_BRACKETS = re.compile(r"\[[^\]]{0,20}\]|\([^)]{0,20}\)")
_TIME_UNIT = re.compile(r"[\[(_ ](ns|us|µs|ms)[\])]?$")


def split_comment(line: str) -> tuple[str, str | None]:
    """The line before its comment, and the comment. In a line with separators, a mark within a cell is text."""
    content, *comment = (_SPACED_COMMENT if "," in line or ";" in line else _COMMENT).split(line, 1)
    return content, comment[0] if comment else None


def split_cells(line: str, single_column: bool, where: str) -> list[str]:
    """The cells of a line, without the empty ones at its end. Commas that remain in them are decimal marks."""
    line = line.rstrip(" \t,;|")
    words = line.split()
    unquoted = re.sub(r'"[^"]*"', "0", line)
    # A stray semicolon in a cell of text does not outweigh the commas.
    separator = next((mark for mark in ";|" if unquoted.count(mark) > unquoted.count(",") // 3), "")
    if not separator and "," in unquoted:
        between_digits = all(re.fullmatch(r"[^,]*(\d,\d[^,]*)?", word) for word in words if "," in word)
        if not (between_digits and (len(words) > 1 or single_column)):
            separator = ","
    if not separator and "\t" in line and _has_text_or_gap(line):
        separator = "\t"
    if not separator:
        return [word.strip("\"'") or word for word in words]
    try:
        cells = [cell.strip(" \t\"'") for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error:
        raise InputError(f"{where}: a cell is too long for a table. Is it the right file?") from None
    while cells and not cells[-1]:
        cells.pop()
    return [_ungrouped(SPACE.join(cell.split())) or EMPTY for cell in cells]


def is_number(cell: str) -> bool:
    """Whether a cell is a number, NaN and infinity included."""
    return bool(_NUMBER.fullmatch(cell))


def is_text(cell: str) -> bool:
    """Whether a cell is meant as text or is empty, as opposed to a number or a mistyped number."""
    return not (_STARTS_AS_NUMBER.match(cell) or is_number(cell))


def column_names(line: str) -> list[tuple[str, str]]:
    """The lower-case name of each column of a header row, and the time unit that it states, if any."""
    line = line.lower().rstrip(" \t,;|")
    if separator := next((mark for mark in ";|\t," if mark in line), ""):
        cells = next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True), [])
    else:
        cells = re.sub(r"\s+(?=[\[(])", "", line).split()
    columns = []
    for cell in (cell.strip(" \t\"'#%/") for cell in cells):
        unit = _TIME_UNIT.search(cell)
        if cell or separator:
            columns.append((_BRACKETS.sub("", cell).strip(), unit[1].replace("µ", "u") if unit else ""))
    return columns


def _ungrouped(cell: str) -> str:
    grouped = _CLEAR_THOUSANDS.fullmatch(cell)
    return cell.replace(grouped[1][0], "") if grouped else cell


def _has_text_or_gap(line: str) -> bool:
    """Tabs may only align numbers. They are separators where a cell is text, which may hold spaces, or is empty."""
    cells = line.strip().split("\t")
    only_tabs = all(len(cell.split()) < 2 or is_text(cell.strip(" \"'")) for cell in cells)
    single_gap = cells.count("") in (1, 2) and len(cells) > 9
    return only_tabs and (single_gap or any(is_text(cell.strip(" \"'")) for cell in cells if cell.strip()))
