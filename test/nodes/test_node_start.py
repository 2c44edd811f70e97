"""What a warm front-end does, and leaves undone, before its first scan."""

import json
import subprocess
import sys

import pytest

from lsq_ros.pipeline.readiness import ensure_compiled

START = """
import json, sys
import lsq_ros.nodes.slam
from lsq_ros.config import load_config
from lsq_ros.nodes.frontend.rehearsal import rehearse
from lsq_ros.slam.frontend import Frontend
from lsq_ros.support.code_cache import CodeCache

loads = []
load = CodeCache.load_overload
def counted(cache, *arguments):
    loads.append(load(cache, *arguments))
    return loads[-1]
CodeCache.load_overload = counted

config = load_config(sensor=sys.argv[1])
rehearse(config)
found = {"imported": list(sys.modules), "compiled": loads.count(None), "early": len(loads)}

from lsq_ros.evaluation.simulator import DepthCamera, Laser, Lidar, simulate
device = {"laser2d": Laser(), "lidar3d": Lidar(columns=256), "depth": DepthCamera(width=160, height=120)}[sys.argv[1]]
drive = simulate(sys.argv[1], device=device, skip=2.0, seconds=1.0)
scans = [drive.scan(index) for index in range(5)]
loads.clear()
frontend = Frontend(config)
for scan in scans:
    frontend.process(scan, drive.T_base_sensor)
print(json.dumps(found | {"late": len(loads)}))
"""
UNWANTED = (
    "lsq_ros.slam.backend",
    "lsq_ros.evaluation",
    "lsq_ros.io.bags",
    "scipy.linalg",
    "rosbags",
    "PIL",
    "coverage",
)


@pytest.mark.parametrize("sensor", ["laser2d", "lidar3d", "depth"])
def test_the_rehearsal_loads_the_functions_of_the_first_scans_and_compiles_none(sensor):
    ensure_compiled(f"frontend:{sensor}")
    found = json.loads(subprocess.run([sys.executable, "-c", START, sensor], stdout=subprocess.PIPE, check=True).stdout)
    assert found["compiled"] == 0 and found["late"] <= found["early"] / 5
    assert [name for name in found["imported"] if name.startswith(UNWANTED)] == []
