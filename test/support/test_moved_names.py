import importlib
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

from lsq_ros.support.moved import MEMBERS, MODULES, NAMES

ROOT = Path(__file__).parents[2]


def resolve(path):
    if path.startswith("nodes"):
        pytest.importorskip("rclpy")
    module, _, name = f"lsq_ros.{path}".rpartition(".")
    return getattr(importlib.import_module(module), name)


@pytest.mark.parametrize("in_nodes", [False, True])
def test_every_old_name_is_the_new_object(in_nodes):
    for old, new in NAMES.items():
        if old.startswith("nodes") == in_nodes:
            assert resolve(old) is resolve(new), old


@pytest.mark.parametrize("in_nodes", [False, True])
def test_every_old_module_has_the_names_of_the_new_one(in_nodes):
    if in_nodes:
        pytest.importorskip("rclpy")
    for old, new in MODULES.items():
        if old.startswith("nodes") == in_nodes:
            for name, value in list(vars(importlib.import_module(f"lsq_ros.{new}")).items()):
                if not name.startswith("_") and f"{old}.{name}" not in NAMES:
                    assert resolve(f"{old}.{name}") is value


def test_every_old_member_is_on_its_class():
    for path in MEMBERS:
        owner, _, old = path.rpartition(".")
        assert old in vars(resolve(owner))


def test_a_released_program_runs_with_no_warning():
    program = (
        "import lsq_ros, pickle\n"
        "from lsq_ros.errors import *\n"
        "from lsq_ros.compiled import kernel\n"
        "from lsq_ros.registration import thin, voxel_downsample\n"
        "assert thin is voxel_downsample and lsq_ros.errors.InputError is InputError\n"
        "assert pickle.loads(b'clsq_ros.errors\\nInputError\\n.') is InputError\n"
    )
    subprocess.run([sys.executable, "-W", "error:::lsq_ros", "-c", program], check=True, cwd=ROOT)


def test_an_unknown_name_is_still_an_error():
    with pytest.raises(AttributeError):
        pkgutil.resolve_name("lsq_ros.errors:NoSuchError")
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("lsq_ros.no_such_module")


def test_the_project_itself_uses_no_old_module():
    old = re.compile(r"\blsq_ros\.(" + "|".join(map(re.escape, MODULES)) + r")\b")
    folders = ("lsq_ros", "docs", "examples", "launch", "benchmarks", "scripts")
    files = [file for folder in folders for file in (ROOT / folder).rglob("*") if file.suffix in (".py", ".md")]
    assert [file.name for file in [*files, ROOT / "README.md"] if old.search(file.read_text(encoding="utf-8"))] == []
