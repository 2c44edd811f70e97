"""`lsq play`."""

from pathlib import Path
from typing import Annotated

import typer

from lsq_ros.cli.common import JsonOption, format_table, print_result, progress_bar
from lsq_ros.config import Config
from lsq_ros.io.bags import is_bag, open_bag
from lsq_ros.io.sources import Source, open_source
from lsq_ros.io.text import existing_path
from lsq_ros.nodes import require_ros
from lsq_ros.support.errors import InputError


def play(
    bag: Annotated[
        Path, typer.Argument(metavar="BAG", help="A ROS 1 or ROS 2 bag, or a folder of clouds or depth images.")
    ],
    topic: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Play only this topic; repeatable.")] = None,
    rate: Annotated[float, typer.Option(help="Times the recorded speed.")] = 1.0,
    clock: Annotated[bool, typer.Option("--clock", help="Publish the recording's time on /clock.")] = False,
    wait: Annotated[bool, typer.Option("--wait", help="Start when a node subscribes to the scans.")] = False,
    loop: Annotated[bool, typer.Option("--loop", help="Start again at the end.")] = False,
    best_effort: Annotated[bool, typer.Option("--best-effort", help="Publish as many drivers do.")] = False,
    as_json: JsonOption = False,
    wait_for_backend: Annotated[
        bool, typer.Option("--wait-for-backend", help="Start when a back-end subscribes to keyframes.")
    ] = False,
) -> None:
    """Publish a bag's scans, camera info, IMU, odometry and tf on ROS 2."""
    if not 0 < rate < float("inf"):
        raise InputError(f"--rate must be above 0, not {rate:g}.")
    path = existing_path(bag)
    recording = open_source(bag, Config()) if path.is_dir() and not is_bag(path) else open_bag(bag)
    require_ros()
    from lsq_ros.nodes.tools.folder_player import FolderPlayer
    from lsq_ros.nodes.tools.peer import Peer
    from lsq_ros.nodes.tools.player import Player, await_backend, playable_topics

    with Peer("lsq_play") as peer:
        player: Player | FolderPlayer
        if isinstance(recording, Source):
            player = FolderPlayer(peer, recording, clock, best_effort)
            total = recording.count
        else:
            topics = playable_topics(recording, topic or ())
            player = Player(peer, recording, topics, clock, best_effort)
            total = sum(each.count for each in topics)
        if wait:
            player.wait_for_subscriber()
        if wait_for_backend:
            await_backend(peer)
        while True:
            with progress_bar("playing", total) as advance:
                player.play(rate, advance)
            if not loop:
                break
    print_result(
        {"published": player.published}, as_json, format_table([("topic", "published"), *player.published.items()])
    )
