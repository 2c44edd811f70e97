"""Makes sure that a part of the package is compiled, at no cost if it already is."""

import subprocess
import sys

from lsq_ros.support import compile_progress
from lsq_ros.support.code_cache import CacheFile
from lsq_ros.support.source_digest import package_digest

_CHILD = """
import logging, sys
sys.path[:] = sys.argv[2:]
logging.basicConfig(format="%(message)s", stream=sys.stdout)
from lsq_ros.pipeline.warmup import warm_up
warm_up([sys.argv[1]])
"""


def ensure_compiled(part: str) -> None:
    """Returns once no function of a part of `warmup.PARTS` will have to be compiled. Each then loads on first use.

    A child process compiles, so that the compiler's memory and the warm-up's simulator do not stay in this one.
    """
    if is_compiled(part):
        return
    if CacheFile(__file__, "writable", "").write(b""):
        _compile_in_child(part)
    if not is_compiled(part):
        from lsq_ros.pipeline.warmup import warm_up

        warm_up([part])


def is_compiled(part: str) -> bool:
    """Whether a warm-up of the part has run, with this code, on this kind of machine."""
    return next(_receipt(part).contents(), None) is not None


def mark_compiled(part: str) -> None:
    """Leaves a receipt in the cache, beside the machine code."""
    _receipt(part).write(b"")


def _receipt(part: str) -> CacheFile:
    return CacheFile(__file__, "warm." + part.replace(":", "."), package_digest())


def _compile_in_child(part: str) -> None:
    command = [sys.executable, "-c", _CHILD, part, *sys.path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as child:
        try:
            for line in child.stdout or ():
                compile_progress.say(line.rstrip())
        finally:
            child.kill()
