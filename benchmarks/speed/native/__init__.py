"""Ceres and PCL, which have no complete Python module: small programs that are compiled when first needed."""

import os
import subprocess
from pathlib import Path
from typing import Any

import numpy as np

# Where both are installed: a conda-forge environment, or the system.
PREFIX = Path(os.environ.get("LSQ_PEERS", "/usr"))
_SOURCES = Path(__file__).parent
_BUILD = _SOURCES.parents[2] / "build" / "peers"
_LIBRARIES = {
    "ceres_peer": ["ceres", "glog"],
    "pcl_peer": ["pcl_registration", "pcl_filters", "pcl_search", "pcl_kdtree", "pcl_common"],
}


def build(name: str) -> None:
    """Compiles a program unless it is up to date. If that fails, says why, and its turns will fail."""
    program = _BUILD / name
    if program.exists() and all(each.stat().st_mtime < program.stat().st_mtime for each in _SOURCES.glob("*.[ch]*")):
        return
    _BUILD.mkdir(parents=True, exist_ok=True)
    includes = [PREFIX / "include" / "eigen3", *PREFIX.glob("include/pcl-*")]
    command = [os.environ.get("CXX", "c++"), "-std=c++17", "-O3", "-DNDEBUG", "-DGLOG_USE_GLOG_EXPORT", "-o", program]
    command += [_SOURCES / f"{name}.cpp", f"-I{PREFIX}/include", *(f"-I{folder}" for folder in includes)]
    command += [f"-L{PREFIX}/lib", f"-Wl,-rpath,{PREFIX}/lib", *(f"-l{library}" for library in _LIBRARIES[name])]
    try:
        subprocess.run(command, check=True, capture_output=True, text=True)
    except (OSError, subprocess.CalledProcessError) as error:
        print(f"{name} was not built; set LSQ_PEERS to where it is installed.\n{getattr(error, 'stderr', error)}")


def run(name: str, options: list[Any], *arrays: Any) -> tuple[float, Any, float]:
    """A program's seconds, output and peak megabytes."""
    if not (_BUILD / name).exists():
        raise RuntimeError("not installed")
    message = np.concatenate([np.append(array.size, array) for array in arrays], dtype=float).tobytes()
    # setpriv ends the program with this process, which is killed when a turn takes too long.
    command = ["setpriv", "--pdeathsig", "KILL", _BUILD / name, *map(str, options)]
    finished = subprocess.run(command, input=message, capture_output=True)
    if finished.returncode:
        raise RuntimeError(finished.stderr.decode() or f"exit code {finished.returncode}")
    numbers = np.frombuffer(finished.stdout)
    return numbers[0], numbers[2:], numbers[1]
