"""The one folder in which the back-end reads and writes."""

import os
from pathlib import Path

from lsq_ros.io.static_maps import STATIC_MAP_SUFFIXES
from lsq_ros.support.errors import InputError

LOADABLE = (".lsq", *STATIC_MAP_SUFFIXES)

_MAX_NAME_BYTES = 200  # Linux allows 255, and endings are added.


def map_file(folder: str, name: str, endings: tuple[str, ...] = (".lsq",)) -> Path:
    """The file that a request names. With no ending it gets the first; outside the folder it is refused."""
    root = Path(os.path.realpath(os.path.expanduser(folder)))
    if not name.strip("./ ") or not name.isprintable() or len(name.encode()) > _MAX_NAME_BYTES:
        raise InputError(f"Give the map a name of at most {_MAX_NAME_BYTES} printable characters, such as office.")
    path = root / os.path.expanduser(name)
    if not path.suffix[1:2].isalpha():  # As in floor_1.5
        path = path.with_name(path.name + endings[0])
    if path.suffix.lower() not in endings:
        raise InputError(f"{name} must end in {' or '.join(endings)}, or have no ending.")
    path = Path(os.path.realpath(path))
    if root not in path.parents:
        raise InputError(f"{name} is outside {root}. Give a name within it, or change ros.map_folder.")
    return path
