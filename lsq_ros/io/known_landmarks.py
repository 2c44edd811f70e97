"""A table of surveyed landmarks: an id or a tag's frame, then x y z, and perhaps qx qy qz qw."""

from pathlib import Path

import numpy as np

from lsq_ros.geometry import se3
from lsq_ros.io.cells import is_number
from lsq_ros.io.messages.tags import tag_id
from lsq_ros.io.tables import read_rows
from lsq_ros.slam.records import FIRST_UNNAMED_LANDMARK, KnownLandmark

_POSE_NAMES = ("x", "y", "z", "qx", "qy", "qz", "qw")
_ID_NAMES = ("id", "tag", "frame", "name", "landmark")


def read_known_landmarks(path: str | Path) -> list[KnownLandmark]:
    """Reads positions in metres in the map frame. A header row may give the columns in another order."""
    rows = read_rows(path)
    named = [rows.names.index(name) for name in _POSE_NAMES if name in rows.names]
    columns = named if len(named) in (3, 7) else list(range(1, rows.common_width()))
    if len(columns) not in (3, 7):
        raise rows.refusal(0, "give a landmark's id, then x y z, and if it is known qx qy qz qw")
    poses = rows.select(columns).values
    id_column = next((rows.names.index(name) for name in _ID_NAMES if name in rows.names), 0)
    if id_column in columns:
        raise rows.refusal(0, "no column gives the landmark's id")
    landmarks: dict[int, KnownLandmark] = {}
    for row, (name, pose) in enumerate(zip(rows.cells(id_column), poses, strict=True)):
        whole, _, fraction = name.replace(",", ".").partition(".")
        if is_number(name) and not (
            whole.isdigit() and not fraction.strip("0") and int(whole) < FIRST_UNNAMED_LANDMARK
        ):
            raise rows.refusal(row, f"{name!r:.40} is no id. Give a whole number, or a tag's frame")
        number = int(whole) if is_number(name) else tag_id(name)
        quaternion = pose[3:] if len(pose) == 7 else se3.IDENTITY[3:]
        if abs((length := np.linalg.norm(quaternion)) - 1) > 0.1:
            raise rows.refusal(row, f"the quaternion has length {length:.3g}. The columns are id x y z qx qy qz qw")
        if number in landmarks:
            raise rows.refusal(row, f"landmark {number} is listed twice. Keep one")
        landmarks[number] = KnownLandmark(
            number, se3.to_matrix(np.append(pose[:3], quaternion / length)), len(pose) == 7
        )
    return list(landmarks.values())
