"""Races lsq_ros against its peers, and prints median times, ratios, peak memory and accuracy."""

import argparse
import os
import statistics
import tempfile
from pathlib import Path

from benchmarks.speed import contests
from benchmarks.speed.race import race
from lsq_ros.cli.common import format_table

TOPICS = ("optimum", "bundle", "incremental", "marginals", "icp", "lidar", "depth")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("topics", nargs="*", metavar="TOPIC", help=f"some of {', '.join(TOPICS)}; all by default")
    parser.add_argument("--kitti", type=Path, help="a folder of .bin scans, with times.txt and small_gicp.tum")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--cpu-time", action="store_true", help="one thread each, by CPU time: for a busy machine")
    arguments = parser.parse_args()
    if arguments.cpu_time:
        os.environ.update(LSQ_CPU_TIME="1", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    if unknown := set(arguments.topics) - set(TOPICS):
        parser.error(f"unknown topic {unknown.pop()}")
    for topic in arguments.topics or TOPICS:
        with tempfile.TemporaryDirectory() as scratch:
            rows = getattr(contests, topic)(contests.Places(arguments.kitti, Path(scratch)))
            ratios = [_hold(topic, contest, arguments.rounds) for contest in rows]
        if len(ratios) > 1:
            print(f"{topic}: {statistics.geometric_mean(ratios):.3f} of the best peer's time, in geometric mean\n")
        elif not ratios:
            print(f"{topic}: skipped, since it needs --kitti\n")


def _hold(topic: str, contest: contests.Contest, rounds: int) -> float:
    busy = 2.0 if "LSQ_CPU_TIME" in os.environ else 1.0  # Patience is by the wall clock.
    race(contest.contenders, contest.judge, rounds, busy * contest.patience)
    ours = contest.contenders[0]
    rows = [[f"{topic}: {contest.name}", "ms", "runs", "ours ÷ this", "MB", "result"]]
    for each in contest.contenders:
        timed = [f"{1e3 * each.median:.1f}", str(len(each.seconds))] if each.seconds else ["", ""]
        ratio = f"{ours.median / each.median:.3f}" if each.counts else "not there"
        rows.append([each.name, *timed, ratio, f"{each.megabytes:.0f}" if each.seconds else "", each.accuracy])
    print(format_table(rows), end="\n\n", flush=True)
    peers = [each.median for each in contest.contenders if each.counts and not each.is_ours]
    return ours.median / min(peers, default=float("nan"))


main()
