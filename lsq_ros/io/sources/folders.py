"""Folders of point cloud files, and of depth images in the TUM layout."""

import logging
import os
import re
from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from lsq_ros.config.input import InputConfig
from lsq_ros.io import limits
from lsq_ros.io.cells import SPACE
from lsq_ros.io.clouds import READERS, SHARED_SUFFIXES, read_fields
from lsq_ros.io.clouds.raw import detect_columns
from lsq_ros.io.messages import ScanDecoder
from lsq_ros.io.messages.colour import aligned_image, read_colour_image
from lsq_ros.io.messages.depth import read_depth_image
from lsq_ros.io.sources.source import Event, Source
from lsq_ros.io.stamp_order import warn_of_restart
from lsq_ros.io.tables import read_rows
from lsq_ros.io.text import in_natural_order, parse_stamp, read_lines
from lsq_ros.slam.colour_pairing import max_skew
from lsq_ros.slam.scans import DroppedScan, ReadyScan, Scan
from lsq_ros.support.errors import InputError

_log = logging.getLogger(__name__)

_SCAN_FOLDERS = (".", "velodyne", "velodyne_points/data", "data", "scans", "points", "lidar", "pcd", "LIDAR_TOP")
_OUR_OUTPUTS = ("map.ply", "map.las")
# The first files that are asked for a folder's .bin layout. A nearly empty scan cannot tell by itself.
_LAYOUT_SAMPLES = 5
_INTRINSICS_FILES = ("camera-intrinsics.txt", "intrinsics.txt")
# The TUM RGB-D data set's default camera, and its depth units a metre.
_TUM_INTRINSICS = "525 525 319.5 239.5"
_TUM_SCALE = 5000.0
_IMAGE_NAME = re.compile(r"\.(png|pgm|ppm|jpe?g|tiff?)\b", re.IGNORECASE)
_STAMP_AND_FILE = re.compile(r"""["']?([-+]?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)["']?[\s,;|]+["']?(.*?)["']?[\s,;|]*""", re.I)
# Seconds or a smaller unit since 1970. nuScenes puts the sensor's name before it.
_STAMP_IN_NAME = re.compile(r"(?:.*__)?([1-8]\d{8,18}(?:\.\d+)?)(?:\.pcd)?")


class _FileSource(Source):
    """One file for each scan."""

    def __init__(self, folder: Path, stamps: list[int], files: list[Path], read: Callable[[int, Path], Scan]) -> None:
        self.name = folder.resolve().name
        self.count = len(files)
        self._stamps = stamps
        self._files = files
        self._read = read
        self._description: dict[str, str] = {}

    def describe(self) -> dict[str, str]:
        return self._description

    def __iter__(self) -> Iterator[Event]:
        for stamp, file in zip(self._stamps, self._files, strict=True):
            try:
                yield ReadyScan(self._read(stamp, file))
            except InputError as error:
                yield DroppedScan(stamp, str(error))


class ScanFolderSource(_FileSource):
    """Clouds in the order of their names, stamped by times.txt, else by their names, else evenly."""

    sensor = "lidar3d"

    def __init__(self, files: list[Path], config: InputConfig) -> None:
        decoder = ScanDecoder(config)
        if _named_by_stamp(files):
            files = sorted(files, key=_stamp_in_name)
        stamps, origin = _scan_stamps(files, config)
        columns = config.bin_columns or _bin_columns(files)
        super().__init__(
            files[0].parent, stamps, files, lambda t, file: decoder.points(t, "lidar", read_fields(file, columns))
        )
        self._description = {"scans": f"{len(files)} {files[0].suffix} files", "stamps": origin}
        if columns and files[0].suffix.lower() == ".bin":
            self._description["scans"] += f", with {columns} values for each point"


class DepthFolderSource(_FileSource):
    """The images that depth.txt lists, each after its stamp, with the aligned colour images of rgb.txt."""

    sensor = "depth"

    def __init__(self, listing: Path, config: InputConfig) -> None:
        config = _with_folder_camera(listing, config)
        self._decoder = ScanDecoder(config)
        stamps, files = _read_listing(listing)
        self._colours = _colour_files(listing, stamps) if config.use_colour else {}
        self._warned = False
        super().__init__(listing.parent, stamps, files, self._read_pair)
        self._description = {
            "scans": f"{self.count} depth images",
            "intrinsics": config.intrinsics,
            "depth scale": f"{config.depth_scale or 1000:g} units a metre",
        }
        if self._colours:
            self._description["colour"] = f"rgb.txt, for {len(self._colours)} of the depth images"

    def _read_pair(self, stamp: int, file: Path) -> Scan:
        scan = self._decoder.depth_image(stamp, "camera", read_depth_image(file, file))
        if stamp not in self._colours:
            return scan
        colour_stamp, path = self._colours[stamp]
        try:
            return replace(scan, colour=aligned_image(colour_stamp, read_colour_image(path, path), scan))
        except InputError as error:
            if not self._warned:
                self._warned = True
                _log.warning("Depth is used without its colour where that is bad. The first: %s", error)
            return scan


def find_file(folder: Path, *names: str) -> Path | None:
    """The first of the files that is in the folder, in any letter case."""
    present = {path.name.lower(): path for path in folder.iterdir()}
    return next((present[name] for name in names if name in present), None)


def find_scan_files(folder: Path) -> list[Path]:
    """The clouds of the most frequent format, in the folder or in a usual folder below it.

    Files such as .txt and .csv count only where there is no other format, and only if they are numbered.
    """
    places = [folder / name for name in _SCAN_FOLDERS if (folder / name).is_dir()]
    for shared in (False, True):
        suffixes = [suffix for suffix in READERS if (suffix in SHARED_SUFFIXES) == shared]
        for place in places:
            paths = [
                path for path in place.iterdir() if not path.name.startswith(".") and path.name not in _OUR_OUTPUTS
            ]
            paths = [path for path in paths if not shared or path.stem[-1].isdigit()]
            files = max(([path for path in paths if path.suffix.lower() == suffix] for suffix in suffixes), key=len)
            if len(files) > shared:
                return in_natural_order(files)
    return []


def _bin_columns(files: list[Path]) -> int:
    """The layout of a folder's .bin files; 0 if each must tell for itself."""
    for file in files[:_LAYOUT_SAMPLES]:
        if file.suffix.lower() == ".bin" and os.access(file, os.R_OK) and file.is_file():
            if columns := detect_columns(
                np.fromfile(file, "<f4", min(file.stat().st_size // 4, limits.MAX_SCAN_POINTS))
            ):
                return columns
    return 0


def _scan_stamps(files: list[Path], config: InputConfig) -> tuple[list[int], str]:
    folder = files[0].parent.resolve()
    places = [folder, folder.parent] if folder.name in (Path(name).name for name in _SCAN_FOLDERS) else [folder]
    for times in filter(None, (find_file(place, "times.txt", "timestamps.txt") for place in places)):
        stamps = _read_times(times)
        if len(stamps) != len(files):
            raise InputError(f"{times} has {len(stamps)} times for {len(files)} scans. Give one line for each scan.")
        return stamps, f"from {times.name}"
    if _named_by_stamp(files):
        return list(map(_stamp_in_name, files)), "from the files' names"
    period = round(config.scan_period * 1e9)
    return [index * period for index in range(len(files))], f"every {config.scan_period:g} s (there is no times.txt)"


def _named_by_stamp(files: list[Path]) -> bool:
    return all(_STAMP_IN_NAME.fullmatch(file.stem) for file in files)


def _stamp_in_name(file: Path) -> int:
    return parse_stamp(_STAMP_IN_NAME.sub(r"\1", file.stem))


def _read_times(path: Path) -> list[int]:
    """Seconds, or the dates of KITTI's raw data, which are taken as UTC."""
    rows = read_rows(path, single_column=True)
    if all(":" in row for row in rows.rows):  # The space in a date is no separator.
        rows = replace(rows, rows=[row.replace(" ", SPACE) for row in rows.rows])
    elif rows.select(range(rows.common_width(with_text=True))).values.shape[1] != 1:
        raise rows.refusal(0, "give one time in seconds on each line")
    stamps = rows.stamps(0, "".join(rows.units[:1]))
    warn_of_restart(path, stamps, rows.lines)
    return list(map(int, stamps))


def _read_listing(listing: Path) -> tuple[list[int], list[Path]]:
    stamps: list[int] = []
    files = []
    lines = []
    for number, line in enumerate(read_lines(listing), 1):
        content = re.split(r"(?:^|\s)#", line)[0].strip(" \t,;|")
        match = _STAMP_AND_FILE.fullmatch(content) if len(content) < 4096 else None
        if not content:
            continue
        if not (match or stamps or content[0].isdigit() or _IMAGE_NAME.search(content)):
            _log.info("%s, line %d is taken as a title: %.60r", listing, number, content)
            continue
        try:
            if not match:
                raise ValueError
            stamps.append(parse_stamp(match[1].replace(",", ".")))
        except ValueError:
            raise InputError(f"{listing}, line {number}: expected a time in seconds and an image's name.") from None
        files.append(listing.parent / match[2].strip().replace("\\", "/"))
        lines.append(number)
        limits.check_limit(len(files), limits.MAX_TABLE_ROWS, "rows", listing)
    if not files:
        raise InputError(f"{listing} lists no images. Each line needs a time in seconds and an image's name.")
    warn_of_restart(listing, np.array(stamps), lines)
    return stamps, files


def _colour_files(depth_listing: Path, depth_stamps: list[int]) -> dict[int, tuple[int, Path]]:
    """For each depth image's stamp, the stamp and file of the nearest colour image, if that is near enough."""
    listing = find_file(depth_listing.parent, "rgb.txt")
    if listing is None:
        return {}
    try:
        images = sorted(zip(*_read_listing(listing), strict=True))
    except InputError as error:
        raise InputError(f"{error} To go without colour, set input.use_colour=false.") from None
    stamps = [stamp for stamp, _ in images]
    skew = max_skew(int(np.median(np.diff(depth_stamps))) if len(depth_stamps) > 1 else 0)
    pairs = {}
    for stamp in depth_stamps:
        after = bisect_left(stamps, stamp)
        offset, image = min((abs(image[0] - stamp), image) for image in images[max(after - 1, 0) : after + 1])
        if offset <= skew:
            pairs[stamp] = image
    if not pairs:
        _log.warning("No image in %s is stamped near a depth image, so there is no colour.", listing)
    return pairs


def _with_folder_camera(listing: Path, config: InputConfig) -> InputConfig:
    """The configuration, completed by the folder's intrinsics or by the conventions of TUM RGB-D's own sequences."""
    from_tum = "rgbd_dataset_freiburg" in " ".join([listing.resolve().parent.name, *islice(read_lines(listing), 3)])
    intrinsics = config.intrinsics or find_file(listing.parent, *_INTRINSICS_FILES) or (from_tum and _TUM_INTRINSICS)
    if not intrinsics:
        raise InputError(
            f'{listing.parent} has no camera-intrinsics.txt (a 3×3 matrix). Add it, or give --intrinsics "fx fy cx cy".'
        )
    scale = config.depth_scale or (_TUM_SCALE if from_tum else 0.0)
    return config.model_copy(update={"intrinsics": str(intrinsics), "depth_scale": scale})
