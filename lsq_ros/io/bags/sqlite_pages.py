"""The rows of a bag's `messages` table, straight from the pages of a damaged SQLite file.

SQLite finds rows through inner pages that it may have put anywhere, so a cut can hide all of them from a query.
The rows themselves are in leaf pages, in the order of recording.
"""

import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from lsq_ros.io import limits

_TABLE_LEAF = 0x0D
_INTEGER_BYTES = {0: 0, 1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8, 8: 0, 9: 0}  # By type; 8 and 9 are the numbers 0 and 1.


def salvage_messages(path: Path) -> Iterator[tuple[int, int, bytes]]:
    """(topic id, timestamp, data) of every whole row that has the shape of a message."""
    with open(path, "rb") as file:
        (declared,) = struct.unpack_from(">H", file.read(100), 16)
        size = 65536 if declared == 1 else max(declared, 512)
        pages = path.stat().st_size // size
        for number in range(2, pages + 1):
            page = _page(file, number, size)
            if page[0] != _TABLE_LEAF:
                continue
            cells = min(int.from_bytes(page[3:5], "big"), (size - 8) // 2)
            for start in struct.unpack_from(f">{cells}H", page, 8):
                with suppress(IndexError, KeyError, ValueError):  # Cut off, damaged, or a row of another table.
                    yield _message(_payload(file, page, start, pages))


def _page(file: BinaryIO, number: int, size: int) -> bytes:
    file.seek((number - 1) * size)
    return file.read(size)


def _varint(data: bytes, position: int) -> tuple[int, int]:
    """A number of seven bits a byte, and the position after it."""
    value = 0
    for end in range(position, position + 8):
        value = value << 7 | data[end] & 0x7F
        if data[end] < 0x80:
            return value, end + 1
    raise ValueError("too long for a length or a row's id")


def _payload(file: BinaryIO, page: bytes, start: int, pages: int) -> bytes:
    """A cell's record. The rest of a long one is in a chain of pages, each starting with the number of the next."""
    size = len(page)
    length, position = _varint(page, start)
    _, position = _varint(page, position)
    if length > min(limits.MAX_RECORD_BYTES, pages * size):
        raise ValueError("longer than the file")
    local = length
    least = (size - 12) * 32 // 255 - 23
    if length > size - 35:
        local = least + (length - least) % (size - 4)
        local = local if local <= size - 35 else least
    payload = bytearray(page[position : position + local])
    following = page[position + local : position + local + 4]
    while len(payload) < length:
        if not 1 < (number := int.from_bytes(following, "big")) <= pages:
            raise ValueError("cut off")
        more = _page(file, number, size)
        following = more[:4]
        payload += more[4:]
    return bytes(payload[:length])


def _message(record: bytes) -> tuple[int, int, bytes]:
    """The columns are the id, which is stored elsewhere, two integers and a blob."""
    start, position = _varint(record, 0)
    integers = []
    for kind in record[position : position + 3]:
        end = start + _INTEGER_BYTES[kind]
        integers.append(int.from_bytes(record[start:end], "big", signed=True) + (kind == 9))
        start = end
    kind, position = _varint(record, position + 3)
    if position != record[0] or kind != 12 + 2 * (len(record) - start):
        raise ValueError("not a message")
    return integers[1], integers[2], record[start:]
