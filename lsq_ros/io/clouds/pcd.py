"""PCD files of every version. Headers are read as leniently as PCL reads them: older ones lack most lines."""

import io
import re
import struct
from dataclasses import dataclass
from itertools import islice
from typing import BinaryIO

import numpy as np

from lsq_ros.io import limits
from lsq_ros.io.clouds.fields import MAX_HEADER_BYTES, Fields, check_count, damaged, incomplete
from lsq_ros.io.tables import parse_rows
from lsq_ros.io.text import read_lines
from lsq_ros.support.encoding import detect_encoding

_PADDING = "_"
_TYPES = {"f4", "f8", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8"}
# Early versions of PCL put binary data on the memory page after the header.
_PAGE_BYTES = 4096
# LZF compresses at most ninetyfold, and a point has at least three bytes.
_MAX_POINTS_PER_BYTE = 32


@dataclass(frozen=True)
class _Field:
    name: str
    dtype: np.dtype
    count: int

    @property
    def size(self) -> int:
        return self.dtype.itemsize * self.count


def read_pcd(file: BinaryIO, size: int) -> Fields:
    """The fields that hold one number for each point."""
    head = file.read(MAX_HEADER_BYTES)
    header, header_lines = _read_header(head)
    try:
        points = _declared_points(header)
        fields = _declared_fields(header)
    except ValueError:
        raise damaged(file.name, "its FIELDS, SIZE, TYPE, COUNT or POINTS lines are not valid") from None
    limits.check_limit(sum(field.count for field in fields), limits.MAX_POINT_VALUES, "values a point", file.name)
    points = check_count(file.name, points, size * _MAX_POINTS_PER_BYTE)
    encoding = "".join(header.get("DATA", ())).lower()
    if encoding not in ("ascii", "binary", "binary_compressed"):
        raise damaged(file.name, "its DATA line must say ascii, binary or binary_compressed")
    if not points or not fields:
        return {field.name: np.empty(0, field.dtype) for field in fields}
    if encoding == "ascii":
        return _read_ascii(file.name, header_lines, fields, points)
    data_line = re.search(rb"(?im)^[ \t]*DATA\s[^\n]*\n", head)
    if data_line is None:
        raise incomplete(file.name, points)
    file.seek(data_line.end())
    return (_read_binary if encoding == "binary" else _read_compressed)(file, fields, points)


def _read_header(head: bytes) -> tuple[dict[str, list[str]], int]:
    """The words after each keyword, and the number of the header's last line."""
    header = {}
    lines = re.split(r"\r\n|\r|\n", head.decode(detect_encoding(head), errors="replace"))
    for number, line in enumerate(lines, 1):
        if words := line.partition("#")[0].split():
            header[words[0].upper()] = words[1:]
        if "DATA" in header:
            return header, number
    return header, len(lines)


def _declared_points(header: dict[str, list[str]]) -> int | None:
    if "POINTS" in header:
        return int(" ".join(header["POINTS"]))
    if "WIDTH" in header:
        return int(" ".join(header["WIDTH"])) * int(" ".join(header.get("HEIGHT", "1")))
    return None


def _declared_fields(header: dict[str, list[str]]) -> list[_Field]:
    names = header.get("FIELDS") or header.get("COLUMNS", [])
    sizes = header.get("SIZE", ["4"] * len(names))
    kinds = header.get("TYPE", ["F" if size in "48" else "U" for size in sizes])
    counts = header.get("COUNT", ["1"] * len(names))
    fields = []
    for name, size, kind, count in zip(names, sizes, kinds, counts, strict=True):
        if kind.lower() + size not in _TYPES or int(count) < 0:
            raise ValueError
        fields.append(_Field(name, np.dtype(f"<{kind.lower()}{size}"), max(int(count), 1)))  # PCL takes 0 for 1.
    return fields


def _without_padding(fields: list[_Field]) -> list[_Field]:
    return [field for field in fields if field.name != _PADDING]


def _is_scalar(field: _Field) -> bool:
    return field.count == 1 and field.name != _PADDING


def _read_ascii(path: str, header_lines: int, fields: list[_Field], points: int) -> Fields:
    """Values stay float64 whatever their declared type, so that UTM coordinates keep their digits."""
    lines = islice(enumerate(read_lines(path), 1), header_lines, None)
    values = parse_rows(path, ((number, line.partition("#")[0].replace(",", ".")) for number, line in lines))
    if len(values) < points:
        raise incomplete(path, points)
    if values.shape[1] != sum(field.count for field in fields):
        fields = _without_padding(fields)
    starts = np.cumsum([0, *(field.count for field in fields)])
    if values.shape[1] != starts[-1]:
        raise damaged(path, f"its rows have {values.shape[1]} values, and its header declares {starts[-1]}")
    columns = {}
    for field, start in zip(fields, starts, strict=False):
        if _is_scalar(field):
            column = values[:points, start]
            columns[field.name] = column if field.dtype.kind == "f" else column.astype(field.dtype)
    return columns


def _read_binary(file: BinaryIO, fields: list[_Field], points: int) -> Fields:
    step = sum(field.size for field in fields)
    gap = -file.tell() % _PAGE_BYTES
    data = file.read()
    if len(data) < points * step:
        raise incomplete(file.name, points)
    # Later versions write a file of the same size, with the zeros at its end.
    if gap and len(data) >= gap + points * step and not any(data[:gap]) and any(data[points * step :]):
        data = data[gap:]
    offsets = np.cumsum([0, *(field.size for field in fields)])
    return {
        field.name: np.ndarray(points, field.dtype, data, int(offset), (step,))
        for field, offset in zip(fields, offsets, strict=False)
        if _is_scalar(field)
    }


def _read_compressed(file: BinaryIO, fields: list[_Field], points: int) -> Fields:
    """The data holds one field after another, and PCL leaves padding out of it."""
    from pypcd4 import PointCloud

    data = file.read()
    _, unpacked_size = struct.unpack_from("<II", data)
    if unpacked_size != points * sum(field.size for field in fields):
        fields = _without_padding(fields)
    if unpacked_size != points * sum(field.size for field in fields):
        raise incomplete(file.name, points)
    # The library takes only the newest header, so it is asked for plain bytes.
    header = (
        f"FIELDS b\nSIZE 1\nTYPE U\nCOUNT 1\nWIDTH {unpacked_size}\nPOINTS {unpacked_size}\nDATA binary_compressed\n"
    )
    unpacked = PointCloud.from_fileobj(io.BytesIO(header.encode() + data)).pc_data["b"]  # type: ignore[arg-type]
    blocks = np.split(unpacked, np.cumsum([points * field.size for field in fields[:-1]], dtype=np.int64))
    return {
        field.name: block.view(field.dtype) for field, block in zip(fields, blocks, strict=True) if _is_scalar(field)
    }
