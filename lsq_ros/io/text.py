"""Text files as people save them: any common encoding, line end and compression."""

import bz2
import gzip
import io
import logging
import lzma
import os
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from datetime import datetime
from decimal import Decimal, DecimalException
from pathlib import Path
from typing import Any

from lsq_ros.io import limits
from lsq_ros.support.encoding import detect_encoding
from lsq_ros.support.errors import InputError

_log = logging.getLogger(__name__)

_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
# What word processors and joined files leave among numbers.
_TYPOGRAPHY = {0x2212: "-", 0xA0: " ", 0x202F: " ", 0xFEFF: None, 0x200B: None}
_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_DATE = re.compile(r"(\d{4}-\d\d-\d\d)[ T](\d\d:\d\d:\d\d)([.,]\d+)?(Z|[-+]\d\d:\d\d)?")


def existing_path(path: str | Path) -> Path:
    """The path with `~` expanded; refuses one that does not exist."""
    expanded = Path(os.path.expanduser(path))
    if not os.path.exists(expanded):
        raise InputError(f"{path} does not exist. Check the path; put it in quotes if it has spaces.")
    return expanded


def in_natural_order(paths: list[Path]) -> list[Path]:
    """Sorts by name, with numbers by value: 2.pcd before 10.pcd."""
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(24), path.name.lower()))


def read_lines(path: str | Path, allow_truncated: bool = False) -> Iterator[str]:
    """Yields every line without its end, so that `enumerate(..., 1)` gives line numbers.

    Reads UTF-8, -16 and -32, plain or in gzip, bzip2 or xz. Bytes of other code pages, which can only be in
    comments and names, are kept as `os.fsdecode` keeps them. A compressed file that ends early is refused,
    or with `allow_truncated` read as far as it goes.
    """
    number = characters = 0
    try:
        with ExitStack() as stack:
            text = _open_text(existing_path(path), stack)
            while line := text.readline(limits.MAX_LINE_CHARACTERS + 1):
                number += 1
                characters += len(line)
                if "\0" in line:
                    raise InputError(f"{path}, line {number}: this is binary data, not text. Is it the right file?")
                if len(line) > limits.MAX_LINE_CHARACTERS or not number % 1024:
                    limits.check_limit(len(line), limits.MAX_LINE_CHARACTERS, "characters", f"{path}, line {number},")
                    limits.check_limit(number, limits.MAX_LINES, "lines", path)
                    limits.check_limit(characters, limits.MAX_TEXT_CHARACTERS, "characters", path)
                line = line.rstrip("\n\x1a")
                yield line if line.isascii() else line.translate(_TYPOGRAPHY)
    except EOFError as error:
        if not (allow_truncated and number):
            raise InputError(f"{path} is cut short after line {number}. Copy or download it again.") from error
        _log.warning("%s is cut short; using its first %d lines.", path, number)
    except (OSError, UnicodeError, zlib.error, lzma.LZMAError) as error:
        reason = getattr(error, "strerror", None) or f"it is damaged after line {number}. Copy or save it again"
        raise InputError(f"Cannot read {path}: {reason}.") from error


def _open_text(path: Path, stack: ExitStack) -> io.TextIOWrapper:
    stream = stack.enter_context(open(path, "rb"))
    for magic, decompress in _DECOMPRESSORS.items():
        if stream.peek(8).startswith(magic):
            stream = stack.enter_context(decompress(stream))
            break
    start = stream.peek(64)[:64]
    if start.startswith(b"PK\x03\x04"):
        raise InputError(f"{path} is a zip archive or a spreadsheet. Unpack it, or save it as text or CSV.")
    return stack.enter_context(io.TextIOWrapper(stream, detect_encoding(start), errors="surrogateescape"))


def parse_stamp(word: str, unit: str = "") -> int:
    """The exact nanoseconds of a decimal number in `unit` (s, ms, us or ns); ValueError if it is not one.

    With no unit it is seconds. Numbers too large to be seconds since 1970 are that time in a smaller unit.
    """
    try:
        value = Decimal(word)
        scales = [_NANOSECONDS[unit]] if unit else _NANOSECONDS.values()
        return round(value * next(scale for scale in scales if abs(value) * scale < 9 * 10**18))
    except (DecimalException, StopIteration):
        raise ValueError(f"{word!r} is not a time") from None


def parse_date(text: str) -> int:
    """The nanoseconds since 1970 of an ISO 8601 date and time, in UTC unless it says; ValueError if it is not one."""
    date = _DATE.fullmatch(text.strip())
    if date is None:
        raise ValueError(f"{text!r} is not a date")
    day, time, fraction, zone = date.groups("")
    seconds = datetime.fromisoformat(f"{day} {time}{zone.strip('Z') or '+00:00'}").timestamp()
    return parse_stamp(str(int(seconds)), "s") + parse_stamp("0" + fraction.replace(",", "."))


def format_stamp(stamp: int) -> str:
    """Nanoseconds as seconds, with no digit lost."""
    seconds, nanoseconds = divmod(abs(int(stamp)), 10**9)
    return f"{'-' if stamp < 0 else ''}{seconds}.{nanoseconds:09d}"
