"""What holds the memory: each layer of imports, and then whole replays.

python -m benchmarks.memory [RECORDING...]
"""

import json
import subprocess
import sys
import tempfile

from lsq_ros.cli.common import format_table

# VmHWM is this process's own. The peak that `getrusage` reports is inherited from the parent.
PROBE = """
import json, sys
for label, statement in json.loads(sys.argv[1]):
    exec(statement)
    status = dict(line.split(":") for line in open("/proc/self/status"))
    sizes = [int(status[name].split()[0]) * 1024 / 1e6 for name in ("RssAnon", "RssFile", "VmHWM")]
    print("probe", json.dumps([label, *sizes]))
"""
LAYERS = (
    ("Python", "pass"),
    ("NumPy", "import numpy"),
    ("the settings: pydantic and YAML", "import lsq_ros.config; lsq_ros.config.Config()"),
    ("numba and LLVM", "import numba"),
    ("our solver and front-end", "import lsq_ros.slam.frontend"),
    ("SciPy's k-d tree, and what it imports", "import scipy.spatial"),
    ("our back-end", "import lsq_ros.slam.backend"),
)


def probe(steps: list[tuple[str, str]]) -> list[list]:
    """After each statement of a new process: its label, then private, file-backed and peak MB."""
    done = subprocess.run([sys.executable, "-c", PROBE, json.dumps(steps)], capture_output=True, text=True, check=True)
    return [json.loads(line.removeprefix("probe")) for line in done.stdout.splitlines() if line.startswith("probe")]


def main(recordings: list[str]) -> None:
    subprocess.run([sys.executable, "-m", "lsq_ros.cli", "warmup"], check=True, stdout=subprocess.DEVNULL)
    rows: list[tuple] = [("adds", "private MB", "MB of library files")]
    before = (0.0, 0.0)
    for label, private, shared, _ in probe(list(LAYERS)):
        rows.append((label, round(private - before[0]), round(shared - before[1])))
        before = (private, shared)
    print(format_table(rows))
    for recording in recordings:
        with tempfile.TemporaryDirectory() as folder:
            replay = f"from lsq_ros.cli.app import main; assert main({['replay', recording, '-o', folder]!r}) == 0"
            print(f"lsq replay {recording} peaks at {probe([('', replay)])[0][3]:.0f} MB")


if __name__ == "__main__":
    main(sys.argv[1:])
