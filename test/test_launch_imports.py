"""On a robot, `ros2 launch` and our executables start on ROS's Python, which has none of our dependencies."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BARE_PYTHON = [sys.executable, "-I", "-S"]  # No site-packages, and no PYTHONPATH.

# The ROS wheels lack `launch`, so placeholders stand in for it. test/nodes/test_launch_files.py uses the real one.
LOAD = """
import importlib.util, runpy, sys
from unittest.mock import MagicMock

assert importlib.util.find_spec("numpy") is None
for name in '''ament_index_python ament_index_python.packages launch launch.actions launch.logging
        launch_ros launch_ros.actions launch_ros.parameter_descriptions launch_ros.substitutions'''.split():
    sys.modules[name] = MagicMock()
sys.path.append(sys.argv[1])
runpy.run_path(sys.argv[2])["generate_launch_description"]()
assert sys.modules["launch"].LaunchDescription.called
"""


def run(*command, **options):
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=120, **options)


def executable(folder, environment):
    """`lsq`, as CMake configures it."""
    text = (ROOT / "resource" / "executable.py.in").read_text()
    for name, value in (
        ("module", "lsq_ros.cli.app"),
        ("LSQ_ENVIRONMENT", environment),
        ("CMAKE_CURRENT_SOURCE_DIR", ROOT),
    ):
        text = text.replace(f"@{name}@", str(value))
    (folder / "lsq").write_text(text)
    (folder / "lsq_ros").symlink_to(ROOT / "lsq_ros")
    return folder / "lsq"


@pytest.mark.parametrize("file", sorted((ROOT / "launch").glob("*.launch.py")), ids=lambda file: file.name)
def test_a_launch_file_loads_without_our_dependencies(file):
    done = run(*BARE_PYTHON, "-c", LOAD, ROOT, file)
    assert done.returncode == 0, done.stderr


def test_an_executable_switches_to_the_installed_environment(tmp_path):
    program = executable(tmp_path, sys.prefix)
    done = run(os.path.realpath(sys.executable), "-E", "-S", program, "--version")
    assert done.stdout.startswith("lsq "), done.stderr


def test_a_missing_dependency_names_the_command_that_installs_it(tmp_path):
    done = run(sys.executable, "-E", "-S", executable(tmp_path, tmp_path / "absent"), "--version")
    assert done.returncode == 2 and "Traceback" not in done.stderr
    assert "No module named" in done.stderr and str(ROOT / "scripts" / "install") in done.stderr


def test_the_package_works_with_the_empty_init_that_rosidl_installs(tmp_path):
    package = tmp_path / "lsq_ros"
    package.mkdir()
    (package / "__init__.py").touch()
    for folder in filter(Path.is_dir, (ROOT / "lsq_ros").iterdir()):
        if folder.name != "__pycache__":
            (package / folder.name).symlink_to(folder)
    imports = "import lsq_ros.cli.app, lsq_ros.pipeline.replay, lsq_ros.evaluation.report; print(lsq_ros.__file__)"
    done = run(sys.executable, "-c", imports, cwd=tmp_path)
    assert done.stdout.strip() == str(package / "__init__.py"), done.stderr


def test_the_installer_asks_for_ros_to_be_sourced():
    done = run(ROOT / "scripts" / "install", env={"PATH": os.environ["PATH"]})
    assert done.returncode == 2 and "source /opt/ros" in done.stderr
