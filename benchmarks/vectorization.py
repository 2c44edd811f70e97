"""Counts the vector instructions in the hot compiled functions, as LLVM generates them for ARM and for x86.

It cross-compiles, so it needs no ARM machine and measures no time. It fails if a function has no vector arithmetic.
"""

import argparse
import os
import pickle
import re
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path

_X86 = "x86_64-unknown-linux-gnu"
_ARM = "aarch64-unknown-linux-gnu"
# The cores of the Raspberry Pi 4 and 5 and of the Jetson Orin; and what numba takes where it knows no better.
PROCESSORS = {"cortex-a72": _ARM, "cortex-a76": _ARM, "cortex-a78": _ARM, "generic": _ARM, "haswell": _X86}
FUNCTIONS = {
    "point-to-point ICP": "registration.residuals.point_moments",
    "scan linearisation": "registration.residuals.plane_rows",
    "downsampling": "registration.downsampling._sum_voxels",
    "depth downsampling": "slam.frontend.preprocessing.sweep._average_blocks",
    "projective matching": "slam.frontend.local_map.depth_model._project",
    "depth normals": "slam.frontend.local_map.depth_model._fit_windows",
    "assembly of H": "solver.linear.assembly._add_all",
    "Cholesky fronts": "solver.linear.multifrontal.factorize_part",
    "substitution": "solver.linear.substitution.substitute",
    "incremental update": "solver.incremental.numeric.renew_top",
}
# Floating-point sums, products, quotients and roots, on whole vector registers and on single numbers.
_ARITHMETIC = {
    _ARM: (
        r"\tf(add|sub|mul|ml[as]|div|sqrt)\tv\d+\.(2d|4s)",
        r"\tf(add|sub|n?mul|n?madd|n?msub|ml[as]|div|sqrt)\t[ds]\d",
    ),
    _X86: (r"\tv(add|sub|mul|div|sqrt|fn?m(add|sub)\d+)p[ds]\t", r"\tv(add|sub|mul|div|sqrt|fn?m(add|sub)\d+)s[ds]\t"),
}


def _function(path):
    module, _, name = path.rpartition(".")
    return getattr(import_module(f"lsq_ros.{module}"), name)


def _signatures(paths):
    """The argument types that the product calls the functions with."""
    import numpy as np

    from lsq_ros.config import Config
    from lsq_ros.evaluation import random_graphs
    from lsq_ros.factors.graph_optimization import optimize_graph
    from lsq_ros.pipeline.warmup import PARTS
    from lsq_ros.registration import register

    rng = np.random.default_rng(0)
    cloud = rng.uniform(-1, 1, (200, 3))
    graph = random_graphs.sphere(5, 5, 3).measure(rng, 0.05, 0.01)
    optimize_graph(graph.copy(), Config(), incremental=True)
    optimize_graph(graph)
    register(cloud, cloud, method="point_to_point")
    PARTS["frontend:depth"]()
    return {path: _function(path).signatures[0] for path in paths}


def _cross_compile(triple, folder):
    """In a process of its own, where numba takes the target for its host. None of the code is run."""
    import llvmlite.binding as llvm

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    llvm.get_process_triple = lambda: triple
    llvm.Target.from_default_triple = lambda: llvm.Target.from_triple(triple)
    from numba.core.caching import NullCache

    for path, signature in pickle.loads((folder / "signatures").read_bytes()).items():
        function = _function(path)
        function._cache = NullCache()
        function.compile(signature)
        (folder / f"{path}.{os.environ['NUMBA_CPU_NAME']}.s").write_text(function.inspect_asm(signature))
    os._exit(0)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.vectorization", description=__doc__)
    parser.add_argument("--processor", action="append", choices=PROCESSORS, help="all by default")
    parser.add_argument("--only", default="", metavar="TEXT", help="the functions with this in their row's name")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="where to leave the assembly")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        _cross_compile(arguments.child, arguments.keep)
    from lsq_ros.cli.common import format_table

    processors = arguments.processor or list(PROCESSORS)
    rows = {path: [name] for name, path in FUNCTIONS.items() if arguments.only in name}
    missing = []
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "signatures").write_bytes(pickle.dumps(_signatures(rows)))
        for processor in processors:
            triple = PROCESSORS[processor]
            settings = {"NUMBA_CPU_NAME": processor, "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": scratch}
            command = [sys.executable, "-m", __spec__.name, "--child", triple, "--keep", str(folder)]
            subprocess.run(command, env=os.environ | settings, check=True)
            for path, row in rows.items():
                code = (folder / f"{path}.{processor}.s").read_text()
                vector, scalar = (len(re.findall(pattern, code)) for pattern in _ARITHMETIC[triple])
                row.append(f"{vector} / {scalar}")
                missing += [] if vector else [f"{row[0]} on {processor}"]
    print(format_table([["vector / scalar instructions", *processors], *rows.values()]))
    if missing:
        sys.exit(f"Not vectorised: {', '.join(missing)}.")


if __name__ == "__main__":
    main()
