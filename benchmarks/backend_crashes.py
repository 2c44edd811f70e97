"""Kills a mapping back-end at random moments, and checks what its store then holds.

python -m benchmarks.backend_crashes [KILLS]
"""

import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import numpy as np

from lsq_ros.config import load_config
from lsq_ros.geometry import se2
from lsq_ros.slam.backend import Backend
from lsq_ros.slam.records import Constraint, Keyframe, pose_key

CONFIG = load_config().with_values({"loop.enabled": False})
LAP = 50


@dataclass
class Crash:
    """Keyframes acknowledged before the kill and stored after it, and the age of the oldest one that was lost."""

    acknowledged: int
    stored: int
    lost_seconds: float


def pose(index):
    return se2.to_matrix(se2.exp(np.array([1.0, 0.0, 2 * np.pi / LAP]) * index))


def write_for_ever(path):
    """Carries on from what the store holds, as fast as it can, so that most kills land in a write."""
    backend = Backend(CONFIG, path)
    rng = np.random.default_rng(0)
    for index in count(backend.durable(1, "keyframes").contiguous):
        print("sent", index, time.monotonic(), flush=True)
        key = pose_key(1, index)
        points = rng.normal(0, 5, (1000, 3))
        backend.add_keyframe(Keyframe(key, index, "laser2d", pose(index), np.eye(4), points))
        if index:
            backend.add_constraint(Constraint(1, index - 1, "odometry", index, key - 1, key, pose(1), np.eye(3)))
        if index and index % LAP == 0:
            backend.add_constraint(Constraint(2, index // LAP, "loop", index, key - LAP, key, np.eye(4), np.eye(3)))
        backend.update()
        print("durable", backend.durable(1, "keyframes").contiguous, time.monotonic(), flush=True)


def crash_once(path, seconds):
    """Runs a writer for some seconds after its second commit, kills it, and opens the store."""
    command = [sys.executable, "-m", "benchmarks.backend_crashes", "--write", str(path)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=Path(__file__).parents[1]) as writer:
        try:
            lines = [writer.stdout.readline() for _ in range(4)]
            assert lines[-1], "the writer ended by itself"
            time.sleep(seconds)
        finally:
            writer.kill()
        killed = time.monotonic()
        events = [line.split() for line in lines + writer.stdout.readlines() if line.endswith("\n")]
    # Only read, so that the next writer meets the store as the crash left it.
    with Backend(CONFIG.with_values({"backend.mode": "localization"}), path) as backend:
        statistics = backend.statistics()
        poses = backend.map_poses()[2]
        stored = statistics.keyframes
        assert backend.received(1, "keyframes").ranges() == [(0, stored)]
        assert (statistics.pieces, statistics.constraints - statistics.loops) == (1, stored - 1)
        assert np.allclose(poses[-1], pose(stored - 1), atol=1e-4)
    lost = [killed - float(when) for what, index, when in events if what == "sent" and int(index) >= stored]
    return Crash(max(int(index) for what, index, _ in events if what == "durable"), stored, max(lost, default=0.0))


def main(kills):
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        crashes = [crash_once(Path(folder, "map.lsq"), rng.uniform(0, 0.2)) for _ in range(kills)]
        Backend(CONFIG).load(Path(folder, "map.lsq"))  # Checks every cloud.
    print("| kills | store opened | acknowledged keyframes lost | oldest keyframe lost | keyframes at the end |")
    print("|---|---|---|---|---|")
    lost = sum(max(crash.acknowledged - crash.stored, 0) for crash in crashes)
    oldest = max(crash.lost_seconds for crash in crashes)
    print(f"| {kills} | {len(crashes)} | {lost} | {oldest:.3f} s | {crashes[-1].stored} |")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--write"]:
        write_for_ever(sys.argv[2])
    else:
        main(int(sys.argv[1]) if sys.argv[1:] else 50)
