"""Start-up time and memory are mostly imports, so what a command must not load is listed here."""

import subprocess
import sys

import pytest

HEAVY = {"scipy.linalg", "scipy.sparse", "scipy.special", "PIL", "jinja2", "rosbags", "mcap", "pymap3d", "rich"}
# numba imports this when it starts its compiler.
COMPILER = "numba.np.linalg"

TRACK = """
import numpy as np
from lsq_ros.config import load_config
from lsq_ros.slam.frontend import Frontend
from lsq_ros.slam.scans import LaserScan
angles = np.linspace(-3, 3, 360)
rays = np.column_stack([np.cos(angles), np.sin(angles)])
points = (rays * (3 / abs(rays).max(axis=1))[:, None]).astype(np.float32)
frontend = Frontend(load_config(sensor="laser2d"))
statuses = [frontend.process(LaserScan(k * 10**8, "laser", points - np.float32(0.05 * k))).status for k in range(20)]
assert statuses[-1] == "tracking", statuses
"""
OPTIMIZE = """
from lsq_ros.cli.app import main
edges = [f"EDGE_SE2 {k} {(k + 1) % 4} 1 0 1.5 1 0 0 1 0 1" for k in range(4)]
open("square.g2o", "w").write("\\n".join(edges))
assert main(["optimize", "square.g2o", "-o", "out.g2o"]) == 0
"""


def modules_after(script, root, folder):
    script = f"import sys; sys.path.insert(0, {str(root)!r})\n{script}\nprint('\\n', *sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return set(done.stdout.splitlines()[-1].split())


@pytest.mark.parametrize("script", [TRACK, OPTIMIZE], ids=["front-end", "optimize"])
def test_a_warm_run_loads_neither_the_compiler_nor_a_large_library(script, root, tmp_path):
    modules_after(script, root, tmp_path)
    loaded = modules_after(script, root, tmp_path)
    assert "numba" in loaded and not loaded & (HEAVY | {COMPILER, "lsq_ros.slam.backend"})


@pytest.mark.parametrize(
    ("command", "unused"),
    [
        ("config", HEAVY | {"numba"}),
        ("eval", HEAVY | {"numba"}),
        ("inspect", HEAVY | {"lsq_ros.slam.backend"}),
        ("replay", {"rosbags", "mcap", "pymap3d", "trimesh", "lsq_ros.evaluation.simulator"}),
    ],
)
def test_a_command_imports_only_what_every_run_of_it_uses(command, unused, root, tmp_path):
    assert not modules_after(f"import lsq_ros.cli.{command}", root, tmp_path) & unused
