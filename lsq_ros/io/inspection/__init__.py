"""What a file holds, what would be used of it, what it lacks, and the commands that fit."""

from pathlib import Path

from lsq_ros.config import Config
from lsq_ros.io.bags import is_bag, open_bag
from lsq_ros.io.inspection.findings import Findings
from lsq_ros.io.inspection.recordings import inspect_bag, inspect_source
from lsq_ros.io.inspection.stored import inspect_cloud, inspect_graph, inspect_store, inspect_truth, kind_of_file
from lsq_ros.io.sources import open_source
from lsq_ros.io.text import existing_path

__all__ = ["Findings", "inspect_path"]


def inspect_path(path: str | Path, config: Config) -> Findings:
    """Looks at a recording, a graph, a map store, a cloud or a trajectory, whichever `path` is."""
    found = existing_path(path)
    kind = kind_of_file(found) if found.is_file() else None
    if kind == "cloud":
        return inspect_cloud(found, config.input.bin_columns)
    if kind:
        return {"store": inspect_store, "graph": inspect_graph, "truth": inspect_truth}[kind](found)
    if (found.is_file() or found.is_dir()) and is_bag(found):
        return inspect_bag(open_bag(found), config.input, config)
    return inspect_source(open_source(found, config), found, config)
