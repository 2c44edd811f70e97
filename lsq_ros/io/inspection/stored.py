"""Inspection of graphs, map stores, clouds and trajectories."""

import re
from collections import Counter
from itertools import islice
from pathlib import Path

import numpy as np

from lsq_ros.io.bags import is_bag
from lsq_ros.io.clouds import has_cloud_suffix, read_cloud, read_fields
from lsq_ros.io.inspection.findings import Findings
from lsq_ros.io.text import read_lines
from lsq_ros.io.trajectories import Relations, read_truth
from lsq_ros.slam.records import INDEX_BITS

_CARMEN_WORDS = {"FLASER", "ROBOTLASER1", "RAWLASER1", "ODOM", "PARAM"}
# Lines that decide a text file's kind: more than any header of comments or parameters.
_SNIFFED_LINES = 200


def _is_our_database(head: bytes) -> bool:
    from lsq_ros.slam.backend.storage.store_format import APPLICATION_ID

    return head[68:] == APPLICATION_ID.to_bytes(4, "big")


def kind_of_file(path: Path) -> str | None:
    """One of store, cloud, graph and truth; None for a recording."""
    with open(path, "rb") as file:
        head = file.read(72)
    if path.suffix.lower() == ".lsq" or (head.startswith(b"SQLite") and _is_our_database(head)):
        return "store"
    if has_cloud_suffix(path):
        return "cloud"
    if is_bag(path) or path.name.lower() == "depth.txt":
        return None
    rows = [words for line in islice(read_lines(path), _SNIFFED_LINES) if (words := line.partition("#")[0].split())]
    if any(words[0].upper() in _CARMEN_WORDS for words in rows):
        return None
    numeric = [words for words in rows if re.match(r"[-+.\d\"]", words[0])]
    bundle = len(rows) > 1 and len(rows[0]) == 3 and all(map(str.isdigit, rows[0])) and len(rows[1]) == 4
    return "truth" if 2 * len(numeric) > len(rows) and not bundle else "graph"


def inspect_graph(path: Path) -> Findings:
    """A graph file in any format that `lsq optimize` reads."""
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    from lsq_ros.io.graphs import read_graph_file
    from lsq_ros.solver import Status

    file = read_graph_file(path)
    graph = file.graph
    keys = np.sort(file.graph.keys())
    factors: Counter[str] = Counter()
    pairs = [np.empty((0, 2), np.int64)]
    for batch in graph.batches:
        factors[type(batch.factor).__name__] += len(batch.ids)
        ends = np.searchsorted(keys, batch.keys)
        pairs += [ends[:, [0, column]] for column in range(ends.shape[1])]
    first, second = np.concatenate(pairs).T
    adjacency = coo_matrix((np.ones(len(first)), (first, second)), (len(keys),) * 2)
    components, _ = connected_components(adjacency, directed=False)
    fixed = keys[graph.status(keys) == Status.FIXED]
    holds = {
        "format": file.format,
        "variables": dict(Counter(graph.kind(key).__name__ for key in keys.tolist())),
        "factors": dict(factors),
        "pieces": int(components),
        "chi2": None if len(file.unplaced) else float(graph.chi2()),
    }
    anchor = f"FIX {', '.join(map(str, fixed[:10]))}" if len(fixed) else "a prior if there is one, else the lowest id"
    findings = Findings("graph", holds, uses={"anchor": anchor + (", ..." if len(fixed) > 10 else "")})
    if len(file.unplaced):
        findings.missing.append(
            f"{len(file.unplaced)} variables have no initial value; they are placed from the edges."
        )
    if isolated := len(keys) - len(np.unique(second)):
        findings.missing.append(f"{isolated} variables have no edge.")
    if components > 1:
        findings.missing.append(f"The graph has {components} connected components; each is solved alone.")
    findings.missing += [f"{count} lines have the unknown tag {tag}." for tag, count in file.unknown_tags.items()]
    findings.suggest("lsq", "optimize", path, "-o", "optimized.txt" if file.format == "bal" else "optimized.g2o")
    return findings


def inspect_store(path: Path) -> Findings:
    """A map.lsq, opened read-only."""
    from contextlib import closing

    from lsq_ros.slam.backend.storage.store import Store

    with closing(Store(path.resolve(), writable=False)) as store:
        sensors = dict(store.read("SELECT sensor, count(*) FROM keyframes GROUP BY sensor"))
        holds = {
            "keyframes": sensors,
            "trajectories": store.read("SELECT count(DISTINCT key >> ?) FROM keyframes", INDEX_BITS)[0][0],
            "robots": [name or "(unnamed)" for (name,) in store.read("SELECT DISTINCT robot FROM keyframes")],
            "constraints": dict(store.read("SELECT kind, count(*) FROM constraints WHERE enabled GROUP BY kind")),
            "disabled constraints": store.read("SELECT count(*) FROM constraints WHERE NOT enabled")[0][0],
            "landmarks": store.read("SELECT count(DISTINCT landmark) FROM observations")[0][0],
            "points": store.read("SELECT coalesce(sum(length(points)), 0) / 12 FROM clouds")[0][0],
        }
    findings = Findings("map store", holds)
    if not holds["points"]:
        findings.missing.append("The map has no points, so nothing can be localised in it.")
        return findings
    sensor = max(sensors, key=sensors.__getitem__, default="")
    file = path.resolve()
    words = f"sensor:={sensor}", f"map_folder:={file.parent}", f"store:={file.name}", "mode:=localization"
    findings.suggest("lsq", "replay", "BAG", "-o", "run", "--map", path, "--localize")
    findings.suggest("ros2", "launch", "lsq_ros", "slam.launch.py", *words)
    return findings


def inspect_cloud(path: Path, bin_columns: int = 0) -> Findings:
    """One point cloud."""
    points = read_cloud(path, bin_columns)
    extent = np.ptp(points, axis=0).round(3).tolist() if len(points) else []
    findings = Findings(
        "cloud", {"points": len(points), "fields": list(read_fields(path, bin_columns)), "extent": extent}
    )
    findings.suggest("lsq", "register", path, "MOVING")
    return findings


def inspect_truth(path: Path) -> Findings:
    """A trajectory or a relations file."""
    truth = read_truth(path)
    if isinstance(truth, Relations):
        findings = Findings("relations", {"relations": len(truth.first)})
    else:
        findings = Findings("trajectory", {"poses": len(truth)})
        if truth.stamped:
            findings.holds["seconds"] = round((int(truth.stamps.max()) - int(truth.stamps.min())) * 1e-9, 3)
        else:
            findings.missing.append("The poses have no times, so they pair with scans by their number.")
    findings.suggest("lsq", "replay", "INPUT", "-o", "run", "--truth", path)
    return findings
