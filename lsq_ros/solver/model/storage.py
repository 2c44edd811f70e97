"""Saving a graph with nothing lost: a NumPy archive of its arrays, with a JSON description. No code is stored."""

import dataclasses
import json
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from lsq_ros.geometry.camera import Pinhole
from lsq_ros.solver.model.factor import Factor
from lsq_ros.solver.model.graph import Graph
from lsq_ros.solver.model.variable import Status, Variable, vector
from lsq_ros.solver.model.variable_store import gather
from lsq_ros.solver.optimize.robust_kernels import BY_POLICY, KERNEL_NAMES, Kernel
from lsq_ros.support.atomic import write_atomically
from lsq_ros.support.errors import InputError

# Format 2 adds bounds and own kernels. A graph with neither is written as format 1, which every release reads.
FORMAT_VERSION = 2


def save_graph(graph: Graph, path: str | Path) -> None:
    """Writes values, statuses, bounds, factors, ids, kernels and levels. A failure leaves an older file as it was.

    A factor's parameters may be numbers, text, arrays, sequences, dataclasses and variable types. A
    correspondence finder is code, and is left out.
    """
    store = graph.store
    arrays: dict[str, Any] = {"keys": store.key, "kinds": store.kind, "status": store.status}
    for index, kind in enumerate(store.kinds):
        arrays[f"values{index}"] = gather(store.numbers, store.place[store.kind == index], kind.size)
    for index, batch in enumerate(graph.batches):
        arrays.update({f"{name}{index}": column for name, column in batch.table.columns().items()})
    description = {
        "version": 1,
        "next_id": graph.next_id,
        "kinds": [_encode(kind, arrays) for kind in store.kinds],
        "factors": [_encode(batch.factor, arrays) for batch in graph.batches],
    }
    if store.bounds is not None or any(batch.own_kernels for batch in graph.batches):
        arrays["bounds"] = store.padded_bounds()
        description["kernels"] = [_encode(batch.own_kernels, arrays) for batch in graph.batches]
        description["version"] = FORMAT_VERSION
    with write_atomically(path, "wb") as file:
        np.savez_compressed(file, description=np.array(json.dumps(description)), **arrays)


def load_graph(path: str | Path, types: Iterable[type] = ()) -> Graph:
    """Reads what `save_graph` wrote.

    Variable and factor types are found by name among those already imported. Name in `types` any
    dataclass of your own that a factor holds, and any type whose name is ambiguous.
    """
    try:
        with np.load(Path(path).expanduser(), allow_pickle=False) as archive:
            return _rebuild(archive, {_name(kind): kind for kind in [*_known_types(), *types]})
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    except (ValueError, LookupError, TypeError, AttributeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is damaged, or was not written by save_graph") from error


def _rebuild(archive: Any, known: dict[str, type]) -> Graph:
    description = json.loads(str(archive["description"]))
    if description["version"] > FORMAT_VERSION:
        raise InputError(f"format {description['version']} is newer than this release reads: upgrade lsq_ros")
    graph = Graph()
    keys = archive["keys"]
    kinds = archive["kinds"]
    # Runs of one type, so that the variables come back in their order.
    values = [archive[f"values{index}"] for index in range(len(description["kinds"]))]
    taken = [0] * len(description["kinds"])
    types = [_decode(kind, archive, known) for kind in description["kinds"]]
    for run in np.split(np.arange(len(keys)), np.diff(kinds).nonzero()[0] + 1) if len(keys) else ():
        index = kinds[run[0]]
        graph.add_variables(types[index], keys[run], values[index][taken[index] : taken[index] + len(run)])
        taken[index] += len(run)
    for status in Status:
        graph.set_status(keys[archive["status"] == status], status)
    for index, encoded in enumerate(description["factors"]):
        columns = [archive[f"{name}{index}"] for name in ("variables", "measurements", "information")]
        ids = graph.add_factors(_decode(encoded, archive, known), keys[columns[0]], *columns[1:])
        table = graph.batches[-1].table
        for name in ("ids", "enabled", "levels", "kernel_codes", "kernel_widths"):
            getattr(table, name)[-len(ids) :] = archive[f"{name}{index}"]
        own_kernels = graph.batches[-1].own_kernels
        own_kernels += _decode(description["kernels"][index], archive, known) if "kernels" in description else []
        if not ((table.kernel_codes >= BY_POLICY - len(own_kernels)) & (table.kernel_codes < len(KERNEL_NAMES))).all():
            raise ValueError
        graph.next_id = int(description["next_id"])
    graph.next_id = int(description["next_id"])
    if "bounds" in archive and np.isfinite(archive["bounds"]).any():
        graph.store.bounds = archive["bounds"].reshape(graph.store.used, 2)
    return graph


def _name(kind: type) -> str:
    """Without the module, so that files outlive a move."""
    return kind.__qualname__


def _known_types() -> list[type]:
    found: list[type] = [Pinhole, Variable, Factor, Kernel]
    for kind in found:
        found.extend(kind.__subclasses__())
    return found


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        arrays[name := f"parameter{len(arrays)}"] = value
        return {"array": name}
    if isinstance(value, tuple | list):
        return {"tuple" if isinstance(value, tuple) else "list": [_encode(item, arrays) for item in value]}
    if isinstance(value, type) and issubclass(value, Variable):
        return {"vector": value.dim} if value is vector(value.dim) else {"type": _name(value)}
    if isinstance(value, Factor) or dataclasses.is_dataclass(value):
        fields = {name: None if name == "finder" else _encode(item, arrays) for name, item in vars(value).items()}
        return {"instance": _name(type(value)), "fields": fields}
    raise InputError(f"cannot save a factor that holds a {type(value).__name__}: keep numbers, arrays or dataclasses")


def _decode(value: Any, archive: Any, known: dict[str, type]) -> Any:
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return archive[value["array"]]
    if "vector" in value:
        return vector(int(value["vector"]))
    for name, container in (("tuple", tuple), ("list", list)):
        if name in value:
            return container(_decode(item, archive, known) for item in value[name])
    name = value.get("type") or value["instance"]
    if name not in known:
        raise InputError(f"the type {name} is unknown: import its module first, or pass it in `types`")
    if "type" in value:
        return known[name]
    instance: Any = object.__new__(known[name])
    vars(instance).update({field: _decode(item, archive, known) for field, item in value["fields"].items()})
    return instance
