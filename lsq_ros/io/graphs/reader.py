"""Reading a graph file of any format."""

import logging
from collections import Counter
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from lsq_ros.factors.initial import initialize_breadth_first
from lsq_ros.io import limits
from lsq_ros.io.graphs import bal, tags, toro_isam
from lsq_ros.io.graphs.assemble import GraphFile, assemble
from lsq_ros.io.graphs.rows import MAX_GRAPH_ROWS, DecimalMark, LineError, RowParser, Rows, parse_id, split_words
from lsq_ros.io.text import read_lines
from lsq_ros.solver import Graph
from lsq_ros.support.errors import InputError

_log = logging.getLogger(__name__)

FORMATS = ("g2o", "toro", "isam", "bal")

_LAYOUTS = tags.LAYOUTS | toro_isam.LAYOUTS
_SYNONYMS = tags.SYNONYMS | toro_isam.SYNONYMS
# Unknown tags that a warning names, so that a file of another kind does not flood the terminal.
_MAX_NAMED_TAGS = 12


def read_graph(path: str | Path, format: str | None = None) -> Graph:
    """The graph of a file, ready to solve: vertices that it gives no value are placed breadth-first."""
    file = read_graph_file(path, format)
    if len(file.unplaced):
        initialize_breadth_first(file.graph, file.unplaced)
    return file.graph


def read_graph_file(path: str | Path, format: str | None = None) -> GraphFile:
    """Reads a g2o, TORO, iSAM or BAL file. The format is told from the content unless it is given."""
    format = format.lower() if format else None
    if format not in (None, *FORMATS):
        raise InputError(f"There is no graph format {format!r}. Choose from {', '.join(FORMATS)}.")
    try:
        return _read(_numbered_lines(path), format, named_graph=".graph" in Path(path).suffixes)
    except InputError as error:
        if str(path) in str(error).partition(". ")[0] and not isinstance(error, LineError):
            raise
        raise InputError(f"{path}{',' if str(error).startswith('line') else ':'} {error}") from None


def _numbered_lines(path: str | Path) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(read_lines(path), 1):
        if number > MAX_GRAPH_ROWS:
            limits.check_limit(number, MAX_GRAPH_ROWS, "lines", path)
        if line and line[0] != "#":
            yield number, line


def _read(lines: Iterator[tuple[int, str]], format: str | None, named_graph: bool) -> GraphFile:
    first = next(((number, line) for number, line in lines if split_words(line)), None)
    if first is None:
        raise LineError(1, "the file is empty, or holds only comments. Check that it was written to the end.")
    lines = chain([first], lines)
    words = split_words(first[1])
    if format == "bal" or (format is None and len(words) == 3 and all(map(str.isdigit, words))):
        return assemble(bal.read_bal(lines), [], "bal")

    found, fixed, unknown = _sort_by_tag(lines)
    if not found:
        raise LineError(first[0], f"{words[0][:40]!r} is no g2o, TORO or iSAM tag, nor has any other line one.")
    if unknown:
        counts = ", ".join(f"{tag!r} ({count:,})" for tag, count in unknown.most_common())
        _log.warning("Skipped %s lines with unknown tags: %s.", f"{unknown.total():,}", counts)
    if found.keys() & toro_isam.LAYOUTS.keys():
        if format == "g2o":
            tag = next(tag for tag in found if tag in toro_isam.LAYOUTS)
            raise LineError(found[tag].lines[0], f"{tag} is not g2o's. Use --format toro or isam, or leave it out.")
        format = format or toro_isam.tell_apart(found, named_graph)
        found = toro_isam.as_g2o(found, isam=format == "isam")
    else:
        format = "g2o"
    file = assemble(found, fixed, format)
    file.unknown_tags = dict(unknown)
    return file


def _sort_by_tag(lines: Iterator[tuple[int, str]]) -> tuple[dict[str, Rows], list[int], Counter[str]]:
    """The rows of each known tag, the ids after FIX, and how often each other tag occurs."""
    parsers: dict[str, RowParser] = {}
    fixed: list[int] = []
    unknown: Counter[str] = Counter()
    decimal = DecimalMark()
    for number, line in lines:
        tag, _, rest = line.partition(" ")
        if tag in parsers:
            parsers[tag].add(number, rest)
        elif words := split_words(line):
            tag = words[0].upper()
            tag = _SYNONYMS.get(tag, tag)
            if tag in _LAYOUTS:
                if tag not in parsers:
                    ids, values = _LAYOUTS[tag]
                    parsers[tag] = RowParser(tag, ids, 6 if tag == "EDGE3" and len(words) == 9 else values, decimal)
                parsers[tag].add(number, " ".join(word if word.split() == [word] else "?" for word in words[1:]))
            elif tag == "FIX":
                fixed.extend(parse_id(word, number) for word in words[1:])
                limits.check_limit(len(fixed), MAX_GRAPH_ROWS, "ids after FIX", "it")
            else:
                unknown[tag[:40] if tag[:40] in unknown or len(unknown) < _MAX_NAMED_TAGS else "others"] += 1
    found = {tag: parser.finish() for tag, parser in parsers.items()}
    if "EDGE3" in found and (rows := found["EDGE3"]).values.shape[1] == 6:  # Both formats may omit its information.
        identity = np.repeat(tags.upper_triangle(np.eye(6)[None]), len(rows.lines), axis=0)
        found["EDGE3"] = rows._replace(values=np.hstack([rows.values, identity]))
    return found, fixed, unknown
