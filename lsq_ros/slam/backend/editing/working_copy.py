"""Maps are merged and edited in a temporary copy, so that a crash or a mistake costs no stored map."""

from collections.abc import Sequence
from pathlib import Path

from lsq_ros.slam.backend.mapper import Mapper
from lsq_ros.slam.backend.storage.store import Store
from lsq_ros.support.errors import InputError


def working_copy(path: Path) -> Store:
    """A writable copy of a store, which vanishes with the process."""
    store = Store(path, writable=False)
    try:
        store.replace(store, None)
    except BaseException:
        store.close()
        raise
    return store


def check_new_name(output: Path, inputs: Sequence[Path]) -> None:
    """Refuses an output that is one of the inputs, by whatever name."""
    if any(output == path or (output.exists() and path.exists() and output.samefile(path)) for path in inputs):
        raise InputError(f"{output} is an input, and inputs are never changed; choose a new name")
    if output.suffix.lower() != ".lsq" or output.is_dir():
        raise InputError(f"{output} is not a name for a map store; name a file such as merged.lsq")


def save_map(mapper: Mapper, path: Path) -> None:
    """Writes the map. A file that is there is replaced once the new one is complete."""
    mapper.commit(everything=True)
    mapper.archive.store.save(path)
