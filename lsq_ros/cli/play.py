"""`lsq play`."""

from pathlib import Path
from typing import Annotated

import typer

from lsq_ros.cli.common import JsonOption, format_table, print_result, progress_bar
from lsq_ros.io.bags import open_bag
from lsq_ros.nodes import require_ros
from lsq_ros.support.errors import InputError


def play(
    bag: Annotated[Path, typer.Argument(metavar="BAG", help="A ROS 1 or ROS 2 bag.")],
    topic: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Play only this topic; repeatable.")] = None,
    rate: Annotated[float, typer.Option(help="Times the recorded speed.")] = 1.0,
    clock: Annotated[bool, typer.Option("--clock", help="Publish the recording's time on /clock.")] = False,
    wait: Annotated[bool, typer.Option("--wait", help="Start when a node subscribes to the scans.")] = False,
    loop: Annotated[bool, typer.Option("--loop", help="Start again at the end.")] = False,
    best_effort: Annotated[bool, typer.Option("--best-effort", help="Publish as many drivers do.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Publish a bag's scans, camera info, IMU, odometry and tf on ROS 2."""
    if not 0 < rate < float("inf"):
        raise InputError(f"--rate must be above 0, not {rate:g}.")
    recording = open_bag(bag)
    require_ros()
    from lsq_ros.nodes.tools.peer import Peer
    from lsq_ros.nodes.tools.player import Player, playable_topics

    topics = playable_topics(recording, topic or ())
    with Peer("lsq_play") as peer:
        player = Player(peer, recording, topics, clock, best_effort)
        if wait:
            player.wait_for_subscriber()
        while True:
            with progress_bar("playing", sum(each.count for each in topics)) as advance:
                player.play(rate, advance)
            if not loop:
                break
    print_result(
        {"published": player.published}, as_json, format_table([("topic", "published"), *player.published.items()])
    )
