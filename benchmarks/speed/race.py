"""Timing contenders on the same input and cores. Each lives in a process of its own, and they take turns."""

import pickle
import statistics
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import import_module
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from pathlib import Path
from time import sleep
from typing import Any

# A first run is a warm-up, unless it is so long that warming up is nothing beside it.
_LONG = 15.0
# A warm-up does not make a peer this much faster.
_MAX_RATIO_TO_REPEAT = 2.5
# Lets the threads of the last contender stop spinning.
_PAUSE = 0.15
_COMPILING = 600.0


@dataclass
class Contender:
    """`function`, as "module.name", takes the arguments and returns the seconds of the timed part and its output.

    One that works in another process also returns that one's peak megabytes.
    """

    name: str
    function: str
    arguments: tuple[Any, ...]
    seconds: list[float] = field(default_factory=list)
    megabytes: float = 0.0
    accuracy: str = ""
    counts: bool = False

    @property
    def is_ours(self) -> bool:
        return self.function.startswith("ours.")

    @property
    def median(self) -> float:
        return statistics.median(self.seconds) if self.seconds else float("inf")


def race(
    contenders: list[Contender], judge: Callable[[Any], tuple[str, bool]], rounds: int, patience: float = 300.0
) -> None:
    """Fills in the contenders. `judge` describes an output and says if it counts.

    A peer that is very slow, or far behind the best, is timed only once.
    """
    running = []
    try:
        for contender in contenders:
            running.append((contender, *_start(contender)))
            if _run(*running[-1], judge, _COMPILING if contender.is_ours else patience) and _is_close(
                contender, contenders
            ):
                contender.seconds.clear()
                _run(*running[-1], judge, patience)
        again = [entry for entry in running if entry[0].counts and _is_close(entry[0], contenders)]
        for _ in range(rounds - 1):
            for entry in again:
                if entry[0].counts:  # It may have been stopped since.
                    _run(*entry, judge, patience)
    finally:
        for _, process, _ in running:
            process.kill()
            process.wait()


def _is_close(contender: Contender, contenders: list[Contender]) -> bool:
    best = min((each.median for each in contenders if each.counts and not each.is_ours), default=_LONG)
    return contender.is_ours or (contender.counts and contender.median < min(_LONG, _MAX_RATIO_TO_REPEAT * best))


def _start(contender: Contender) -> tuple[subprocess.Popen[bytes], Connection]:
    ours, theirs = Pipe()
    command = [sys.executable, "-m", __name__, str(theirs.fileno())]
    process = subprocess.Popen(command, pass_fds=[theirs.fileno()], stdout=subprocess.DEVNULL)
    theirs.close()
    ours.send_bytes(pickle.dumps((contender.function, contender.arguments)))
    return process, ours


def _run(
    contender: Contender,
    process: subprocess.Popen[bytes],
    pipe: Connection,
    judge: Callable[[Any], tuple[str, bool]],
    patience: float,
) -> bool:
    sleep(_PAUSE)
    pipe.send(None)
    reply = pipe.recv() if pipe.poll(patience) else f"stopped after {patience:.0f} s"
    if isinstance(reply, str):
        process.kill()
        contender.accuracy = reply
        contender.counts = False
        return False
    seconds, output, contender.megabytes = reply
    contender.seconds.append(seconds)
    contender.accuracy, contender.counts = judge(output)
    return True


def peak_megabytes() -> float:
    """The most memory that this process has had resident."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def _serve(pipe: Connection) -> None:
    function, arguments = pickle.loads(pipe.recv_bytes())
    module, name = function.split(".")
    while pipe.recv() is None:
        try:
            pipe.send((*getattr(import_module(f"{__package__}.{module}"), name)(*arguments), peak_megabytes())[:3])
        except (ImportError, RuntimeError, ValueError) as error:
            pipe.send(f"failed: {str(error).strip().splitlines()[0][:60]}")


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])))
