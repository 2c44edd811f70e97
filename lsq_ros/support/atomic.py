"""Output files that are either whole or as they were before."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, Literal

from lsq_ros.support.errors import InputError


@contextmanager
def write_atomically(path: str | Path, mode: Literal["w", "wb"] = "w") -> Iterator[IO[Any]]:
    """Gives an open file (UTF-8 text, or bytes with "wb") that becomes `path` if the block ends normally."""
    with (
        replace_atomically(path) as draft,
        open(draft, mode) if mode == "wb" else open(draft, mode, encoding="utf-8", errors="replace") as file,
    ):
        yield file


@contextmanager
def replace_atomically(path: str | Path) -> Iterator[Path]:
    """Gives a name to write to, for libraries that open files themselves; it then takes the place of `path`."""
    given = Path(os.path.expanduser(path))
    target = Path(os.path.realpath(given))
    draft = target.parent / f".{secrets.token_hex(6)}.part{target.suffix[:16]}"
    try:
        if given.is_dir():
            raise InputError(f"Cannot write {path}: it is a folder. Name a file.")
        if given.exists() and not given.is_file():
            yield given  # A pipe or a device, such as /dev/stdout, must not be replaced.
            return
        target.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        with open(draft, "rb") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. What was there is unchanged; choose another place."
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()
