import os
import shutil
import subprocess
import sys

import pytest


def test_a_changed_callee_or_constant_in_another_file_is_recompiled(tmp_path, root):
    (tmp_path / "caller.py").write_text(
        "from callee import scale\nfrom constant import OFFSET\nfrom lsq_ros.support.jit import compiled\n"
        "@compiled\ndef run(x):\n    return scale(x) + OFFSET\n"
    )

    def run(factor, offset):
        (tmp_path / "constant.py").write_text(f"OFFSET = {offset}\n")
        (tmp_path / "callee.py").write_text(
            "from lsq_ros.support.jit import compiled_helper\n"
            f"@compiled_helper\ndef scale(x):\n    return {factor} * x\n"
        )
        script = f"import sys; sys.path.append({str(root)!r}); from caller import run\n"
        script += "print(run(1), len(run.stats.cache_hits))"
        return subprocess.check_output([sys.executable, "-B", "-c", script], cwd=tmp_path, text=True).split()

    assert [run(2, 0), run(2, 0), run(3, 0), run(3, 1)] == [["2", "0"], ["2", "1"], ["3", "0"], ["4", "0"]]


SOURCE = """
from typing import NamedTuple
import numpy as np
from lsq_ros.support.jit import compiled

class Pair(NamedTuple):
    {fields}

@compiled
def ramp(count):
    if count < 0:
        raise ValueError("negative")
    return np.arange(count) * 0.5

@compiled
def total(count):
    return ramp(count).sum()

@compiled
def first(pair):
    return pair.a
"""


class Machine:
    """A folder with a module of compiled functions, and processes that call them."""

    def __init__(self, folder, root):
        self.folder, self.root = folder, root
        folder.mkdir()
        (folder / "fast.py").write_text(SOURCE.format(fields="a: int; b: int"))

    def run(self, script="print(ramp(3).tolist())", **variables):
        variables = {"NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": self.folder / "home", **variables}
        environment = os.environ | {name: str(value) for name, value in variables.items()}
        script = f"import sys; sys.path.append({str(self.root)!r}); from fast import *\n{script}"
        done = subprocess.run(
            [sys.executable, "-B", "-c", script], cwd=self.folder, env=environment, text=True, capture_output=True
        )
        assert done.returncode == 0, done.stderr
        self.compiled, self.errors = "Compiling" in done.stderr, done.stderr
        return done.stdout.strip()


@pytest.fixture
def robot(tmp_path, root):
    return Machine(tmp_path / "robot", root)


def test_a_baseline_cache_serves_another_place_and_processor_without_being_written(robot, tmp_path, root):
    builder = Machine(tmp_path / "builder", root)
    builder.run(NUMBA_CACHE_DIR=tmp_path / "made", NUMBA_CPU_NAME="generic")
    assert builder.compiled
    copy = shutil.move(tmp_path / "made", tmp_path / "copy")
    before = {path: path.stat().st_mtime_ns for path in (copy, *copy.iterdir())}
    assert robot.run(NUMBA_CACHE_DIR=copy) == "[0.0, 0.5, 1.0]" and not robot.compiled
    assert before == {path: path.stat().st_mtime_ns for path in (copy, *copy.iterdir())}


def test_loading_starts_no_compiler_and_loaded_code_raises_and_can_be_called_by_new_code(robot):
    robot.run()
    script = """
print(ramp(2).tolist(), "numba.np.linalg" in sys.modules)
try:
    ramp(-1)
except ValueError as error:
    print(error, total(4))
"""
    assert robot.run(script).splitlines() == ["[0.0, 0.5] False", "negative 3.0"]
    assert robot.run("print(total(4))") == "3.0" and not robot.compiled


def test_an_entry_that_was_cut_short_is_compiled_again(robot):
    robot.run()
    (entry,) = robot.folder.rglob("*.nbc")
    entry.write_bytes(entry.read_bytes()[:-100])
    assert robot.run() == "[0.0, 0.5, 1.0]" and robot.compiled


def test_the_home_folder_stands_in_for_one_that_cannot_be_written_and_none_at_all_is_said(robot):
    blocked = robot.folder / "fast.py" / "cache"
    robot.run(NUMBA_CACHE_DIR=blocked)
    robot.run(NUMBA_CACHE_DIR=blocked)
    assert not robot.compiled
    assert robot.run(NUMBA_CACHE_DIR=blocked, XDG_CACHE_HOME=blocked) == "[0.0, 0.5, 1.0]"
    assert "No cache folder is writable" in robot.errors


def test_a_named_tuple_with_other_fields_is_another_signature(robot):
    script = "print(first(NamedTuple('Other', [(name, int) for name in {!r}])(a=1, b=2)))"
    assert [robot.run(script.format(order)) for order in ("ab", "ba")] == ["1", "1"]


def test_outdated_entries_beside_the_code_are_removed(robot):
    robot.run()
    (robot.folder / "fast.py").write_text(SOURCE.format(fields="a: int"))
    robot.run()
    assert robot.compiled and len(list(robot.folder.rglob("*.nbc"))) == 1
