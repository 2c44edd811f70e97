"""Recordings of every kind, as one stream of scans."""

from pathlib import Path

from lsq_ros.config import Config
from lsq_ros.io.bags import is_bag, open_bag
from lsq_ros.io.clouds import has_cloud_suffix
from lsq_ros.io.sources.bag import BagSource
from lsq_ros.io.sources.carmen import CarmenSource
from lsq_ros.io.sources.folders import DepthFolderSource, ScanFolderSource, find_file, find_scan_files
from lsq_ros.io.sources.source import Event, Measurement, Source
from lsq_ros.io.text import existing_path
from lsq_ros.support.errors import InputError

__all__ = ["Event", "Measurement", "Source", "open_source"]


def open_source(path: str | Path, config: Config) -> Source:
    """Opens a bag, a CARMEN log, or a folder of scans or of depth images, whichever `path` is."""
    found = existing_path(path)
    if found.is_dir():
        if listing := find_file(found, "depth.txt"):
            return DepthFolderSource(listing, config.input)
        if not is_bag(found) and (files := find_scan_files(found)):
            return ScanFolderSource(files, config.input)
    elif not found.is_file():
        raise InputError(f"{path} is a pipe or a device. Save it as a file, because it is read more than once.")
    if is_bag(found):
        return BagSource(open_bag(found), config.input)
    if found.is_dir():
        raise InputError(
            f"{path} holds no bag (.mcap, .db3, .bag), no scans (.bin, .ply, .pcd, .las, .xyz) and no depth.txt. "
            "Give the folder that holds them, or name a log file."
        )
    if found.name.lower() == "depth.txt":
        return DepthFolderSource(found, config.input)
    if has_cloud_suffix(found):
        raise InputError(f"{path} is one cloud. Give its folder to replay, or align two with `lsq register`.")
    return CarmenSource(found, config.input)
