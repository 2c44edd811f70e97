"""Reads maps that other software made: a map_server YAML file with its image, or a cloud file."""

import math
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from lsq_ros.io.clouds import READERS, read_cloud
from lsq_ros.io.text import existing_path, read_lines
from lsq_ros.slam.backend import Backend
from lsq_ros.slam.backend.localization.static_map import StaticCloud, StaticGrid, StaticMap
from lsq_ros.slam.maps import FREE, OCCUPIED, OccupancyGrid
from lsq_ros.slam.maps.occupancy import UNKNOWN
from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.errors import InputError

STATIC_MAP_SUFFIXES = (".yaml", ".yml", *READERS)

_MAX_YAML_BYTES = 1 << 20
_MAX_CELLS = 170_000_000  # 650 m square at 5 cm. Pillow refuses a little more.
_MAX_METRES = 1e9
_MIN_MAP_POINTS = 50
_MODES = ("trinary", "scale", "raw")
_TRUTH_VALUES = {"0": False, "false": False, "no": False, "off": False, "true": True, "yes": True, "on": True}


def is_static_map(path: str | Path) -> bool:
    """Whether the name is that of a grid or a cloud, and not of a map store."""
    return Path(path).suffix.lower() in STATIC_MAP_SUFFIXES


def load_map(backend: Backend, path: str | Path, folder: Path | None = None) -> None:
    """Gives a back-end a map store, a grid or a cloud. `folder` is as in `read_static_map`."""
    if Path(path).suffix.lower() in (".pgm", ".png"):
        raise InputError(f"{path} is an image, which has no scale. Give the YAML file that names it.")
    if not is_static_map(path):
        backend.load(path)
    elif backend.config.backend.mode != "localization":
        raise InputError(
            f"{path} has no keyframes, so it cannot be extended. To localise in it, add --localize or set "
            "backend.mode to localization."
        )
    else:
        backend.use_static_map(read_static_map(path, folder))


def read_static_map(path: str | Path, folder: Path | None = None) -> StaticMap:
    """A grid, from a YAML file, or a cloud. With `folder`, an image that lies outside it is refused."""
    file = existing_path(path)
    result = _read_grid(file, folder) if file.suffix.lower() in (".yaml", ".yml") else StaticCloud(read_cloud(file))
    if len(result.points) < _MIN_MAP_POINTS:
        advice = "Check negate, mode and occupied_thresh." if isinstance(result, StaticGrid) else "Is it the whole map?"
        raise InputError(f"{path} has {len(result.points)} points on walls, too few to localise in. {advice}")
    if np.abs(result.points).max() > _MAX_METRES:
        raise InputError(f"{path} has points over {_MAX_METRES:.0e} m from the origin. Is it damaged?")
    return result


def _read_grid(path: Path, folder: Path | None) -> StaticGrid:
    fields = _read_fields(path)

    def number(name: str, text: Any, lowest: float, highest: float) -> float:
        try:
            value = float(str(text).replace(",", "."))
        except ValueError:
            value = math.nan
        if not lowest <= value <= highest:
            raise InputError(f"{path}: {name} must be a number from {lowest:g} to {highest:g}, not {text!r:.40}.")
        return value

    resolution = number("resolution", fields["resolution"], 1e-4, 1e3)
    origin = fields["origin"]
    if not isinstance(origin, list) or len(origin) != 3:
        raise InputError(f"{path}: origin must be [x, y, yaw], in metres and radians.")
    x, y, yaw = (number("origin", text, -_MAX_METRES, _MAX_METRES) for text in origin)
    occupied = number("occupied_thresh", fields.get("occupied_thresh", 0.65), 0.0, 1.0)
    free = number("free_thresh", fields.get("free_thresh", 0.196), 0.0, 1.0)
    negate = fields.get("negate", "0").lower()
    negated = _TRUTH_VALUES[negate] if negate in _TRUTH_VALUES else bool(number("negate", negate, 0, 1))
    mode = fields.get("mode", "trinary").lower()
    if mode not in _MODES:
        raise InputError(f"{path}: mode must be one of {', '.join(_MODES)}, not {mode!r:.40}.")
    image = path.parent / os.path.expanduser(fields["image"])
    if folder is not None and Path(os.path.realpath(folder)) not in Path(os.path.realpath(image)).parents:
        raise InputError(f"{path} names the image {image}, which is outside {folder}. Put it beside the YAML file.")
    cells = _classified(*_read_image(image, path), mode, negated, free, occupied)
    return StaticGrid(OccupancyGrid(cells[::-1].copy(), resolution, (x, y)), yaw)  # An image's first row is its top.


def _read_fields(path: Path) -> dict[str, Any]:
    """Every value is text, but for the origin, which may be a list of texts."""
    if path.stat().st_size > _MAX_YAML_BYTES:
        raise InputError(f"{path} is too large for a map_server file, which has about seven lines.")
    try:
        fields = yaml.load("\n".join(line.replace("\t", " ") for line in read_lines(path)), yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        raise InputError(f"{path} is not valid YAML{f' at line {mark.line + 1}' if mark else ''}.") from error
    fields = fields if isinstance(fields, dict) else {}
    if missing := [name for name in ("image", "resolution", "origin") if not fields.get(name)]:
        raise InputError(f"{path} has no {' or '.join(missing)}. Give the YAML file that nav2's map_server loads.")
    for name in ("image", "resolution", "origin", "occupied_thresh", "free_thresh", "negate", "mode"):
        values = fields[name] if name == "origin" and isinstance(fields[name], list) else [fields.get(name, "")]
        if not all(isinstance(value, str) and "\0" not in value for value in values):
            raise InputError(f"{path}: {name} must be a plain value.")
    return fields


def _read_image(image: Path, described_in: Path) -> tuple[Floats, Floats | None]:
    """Each pixel's mean brightness, and its opacity if the image has one; both from 0 to 1."""
    from PIL import Image

    if not os.path.isfile(image):
        raise InputError(f"{described_in} names the image {image}, which does not exist. Correct its `image` line.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with Image.open(image, formats=("PPM", "PNG", "BMP", "JPEG", "TIFF", "GIF")) as file:
                if file.width * file.height > _MAX_CELLS:
                    raise Image.DecompressionBombError
                if file.mode.startswith("I"):
                    return np.asarray(file) / 65535.0, None
                has_alpha = "A" in file.mode or "transparency" in file.info
                if file.mode in ("1", "L") and not has_alpha:
                    return np.asarray(file.convert("L")) / 255.0, None
                pixels = np.asarray(file.convert("RGBA"))
    except Image.DecompressionBombError as error:
        raise InputError(f"{image} has over {_MAX_CELLS:,} pixels. Crop it, or give it larger cells.") from error
    except (OSError, ValueError, SyntaxError) as error:
        raise InputError(f"Cannot read {image}: it is damaged, or not a PGM, PNG or BMP image.") from error
    return pixels[..., :3].mean(axis=2) / 255.0, pixels[..., 3] / 255.0 if has_alpha else None


def _classified(shade: Floats, opacity: Floats | None, mode: str, negated: bool, free: float, occupied: float) -> Ints:
    """Free, occupied or unknown, as map_server has it. Its values in between count as unknown."""
    if mode == "trinary" and opacity is not None:
        shade = (3 * shade + opacity) / 4
    if mode == "raw":  # The shade is the percentage itself, whatever `negate` says.
        percent = np.round(255 * shade)
        probability = np.where(percent <= 100, percent / 100, np.nan)
    else:
        probability = shade if negated else 1.0 - shade
    cells = np.full(shade.shape, UNKNOWN, np.int8)
    cells[(probability < free) | ((mode == "raw") & (probability == 0))] = FREE
    cells[(probability > occupied) | ((mode == "raw") & (probability == 1))] = OCCUPIED
    if mode == "scale" and opacity is not None:
        cells[opacity < 1] = UNKNOWN
    return cells
