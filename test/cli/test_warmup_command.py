import json
import os
import subprocess
import sys

import pytest

# In a process of its own, because other tests leave kernels loaded.
SURVEY = """
import importlib, json, pathlib
from numba.core.dispatcher import Dispatcher
import lsq_ros
from lsq_ros.cli.app import main

assert main(["warmup"]) == 0
package, found = pathlib.Path(lsq_ros.__file__).parent, set()
for file in package.rglob("*.py"):
    if "support.jit" in file.read_text(encoding="utf-8") and "nodes" not in file.parts:
        name = ".".join(file.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__")
        found |= {value for value in vars(importlib.import_module(name)).values() if isinstance(value, Dispatcher)}

# A kernel that comes from the disk holds its callees, which then show no signature of their own.
reached, waiting = set(), [each for each in found if each.signatures]
while waiting:
    reached.add(caller := waiting.pop())
    callees = [caller.py_func.__globals__.get(name) for name in caller.py_func.__code__.co_names]
    waiting += [each for each in callees if isinstance(each, Dispatcher) and each not in reached]
kernels = [each for each in found if not each.targetoptions.get("no_cpython_wrapper")]
print(json.dumps({f"{each.__module__}.{each.__name__}": each in reached for each in kernels}))
"""


def run(root, *arguments, **variables):
    done = subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, cwd=root, env=os.environ | variables
    )
    assert done.returncode == 0, done.stderr
    return done


def test_warmup_reaches_every_kernel(root):
    reached = json.loads(run(root, "-c", SURVEY).stdout.splitlines()[-1])
    assert len(reached) > 40
    assert not [name for name in reached if not reached[name]], "do work that calls these in pipeline/warmup.py"


def test_a_first_command_compiles_only_what_it_uses_and_says_so(root, tmp_path):
    (tmp_path / "scans").mkdir()
    (tmp_path / "scans" / "0.bin").write_bytes(b"\0\0\x80\x3f" * 400)
    command = ("-m", "lsq_ros.cli", "inspect", tmp_path / "scans")
    cache = tmp_path / "cache"
    assert run(root, *command, NUMBA_CACHE_DIR=str(cache)).stderr.count("Compiling") == 1
    assert 1 <= len(list(cache.rglob("*.nbc"))) <= 2
    assert "Compiling" not in run(root, *command, NUMBA_CACHE_DIR=str(cache)).stderr


def test_a_part_is_compiled_by_a_child_with_progress_and_only_once(root, tmp_path):
    script = "import sys; from lsq_ros.pipeline.readiness import *; ensure_compiled('frontend:pixels')\n"
    script += "print(is_compiled('frontend:pixels'), is_compiled('backend'), 'lsq_ros.pipeline.warmup' in sys.modules)"
    first, second = (run(root, "-c", script, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert first.stdout == second.stdout == "True False False\n"
    assert "Compiling" in first.stderr and not second.stderr


@pytest.mark.slow
def test_after_a_warm_up_no_real_input_compiles_anything(root, data, tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "XDG_CACHE_HOME": str(tmp_path)}
    run(root, "-m", "lsq_ros.cli", "warmup", **cache)
    bags = ("ouster_os1_ros1profile.mcap", "ros1_hokuyo_scan_tools.bag", "ros2_neato_drive_square")
    commands = [
        *(("replay", data / "bags" / name, "-o", tmp_path / "run") for name in bags),
        (
            "replay",
            data / "bags" / bags[-1],
            "-o",
            tmp_path / "where",
            "--map",
            tmp_path / "run/map.yaml",
            "--localize",
        ),
        ("replay", data / "depth" / "seven_scenes", "-o", tmp_path / "run"),
        ("optimize", data / "graphs" / "victoriaPark.txt", "--robust"),
        ("optimize", data / "graphs" / "smallGrid3D.g2o", "--incremental"),
        ("covariance", data / "graphs" / "intel.g2o", "--all"),
    ]
    for command in commands:
        assert "Compiling" not in run(root, "-m", "lsq_ros.cli", *command, **cache).stderr, command
