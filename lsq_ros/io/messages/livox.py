"""Livox's CustomMsg, from its bytes."""

import struct
from types import SimpleNamespace

import numpy as np


def is_livox(message_type: str) -> bool:
    """Every generation of the driver has the same message, in a package of its own."""
    return message_type.startswith("livox") and message_type.endswith("/CustomMsg")


def livox_from_bytes(raw: bytes, cdr: bool) -> SimpleNamespace | None:
    """The points as one array, not 20,000 objects; None if the bytes are not laid out as Livox's drivers do it."""
    seconds, nanoseconds, length = struct.unpack_from("<iII", raw, 4)  # After CDR's header or ROS 1's sequence number.
    frame = raw[16 : 16 + length].rstrip(b"\0")
    position = 16 + length
    if cdr:
        position += -(position - 4) % 8
    position += 20  # timebase, point_num, lidar_id, rsvd and the length of the array.
    if position > len(raw):
        return None
    (count,) = struct.unpack_from("<I", raw, position - 4)
    step = 20 if cdr else 19
    if (cdr and raw[:2] != b"\0\1") or not -1 <= len(raw) - position - count * step <= (3 if cdr else 0):
        return None
    dtype = np.dtype([("offset_time", "<u4"), ("x", "<f4"), ("y", "<f4"), ("z", "<f4"), ("reflectivity", "u1")])
    header = SimpleNamespace(
        stamp=SimpleNamespace(sec=seconds, nanosec=nanoseconds), frame_id=frame.decode(errors="replace")
    )
    return SimpleNamespace(header=header, points=np.ndarray(count, dtype, raw, position, (step,)))
