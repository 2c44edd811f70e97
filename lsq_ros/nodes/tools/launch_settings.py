"""`lsq_launch_settings` reads and checks settings for the launch files, whose Python lacks our dependencies.

It takes the arguments of `resolve` as one JSON object on stdin, and prints the result as another.
"""

import json
import logging
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lsq_ros.config import Config
from lsq_ros.config.files import OtherNodesError, read_file
from lsq_ros.config.layers import preset_values
from lsq_ros.config.schema import read_values
from lsq_ros.config.settings import Value
from lsq_ros.support.errors import InputError

log = logging.getLogger(__name__)

_SIM_TIME = re.compile(rb"^\s*use_sim_time:\s*true", re.MULTILINE | re.IGNORECASE)  # ROS's own, so not a setting.


def resolve(
    values: Mapping[str, Any],
    defaults: Mapping[str, Any] | None = None,
    file: str = "",
    file_is_shared: bool = False,
    recording: str = "",
) -> dict[str, Any]:
    """Layers `defaults` < `file` < `values`, and completes them from a recording.

    A shared file may hold nothing for our nodes. The result has the typed `values`, the file's `use_sim_time`,
    and `single_process`, which a preset may have chosen.
    """
    resolved = read_values(defaults or {})
    use_sim_time = False
    if file:
        try:
            resolved |= read_file(file)
            use_sim_time = bool(_SIM_TIME.search(Path(file).expanduser().read_bytes()))
        except OtherNodesError as error:
            if not file_is_shared:
                raise
            log.warning("%s It is not used.", error)
    resolved |= read_values(values)
    if recording:
        resolved |= _recording_settings(recording, Config().with_values(resolved))
    single_process = (preset_values(str(resolved.get("ros.preset", ""))) | resolved).get("ros.single_process", False)
    return {"values": resolved, "use_sim_time": use_sim_time, "single_process": single_process}


def _recording_settings(path: str, config: Config) -> dict[str, Value]:
    # Imported here, because the readers take a second to load and only a replay needs them.
    from lsq_ros.io.sources import open_source
    from lsq_ros.io.sources.bag import BagSource
    from lsq_ros.nodes.tools.folder_player import check_playable, scan_topic

    source = open_source(path, config)
    if isinstance(source, BagSource):
        return {"ros.sensor": source.sensor} | {f"input.{name}": value for name, value in source.survey.config}
    check_playable(source)
    return {"ros.sensor": source.sensor, "input.topic": scan_topic(source), "input.base_frame": "base_link"}


def main() -> int:
    try:
        print(json.dumps(resolve(**json.load(sys.stdin))))
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    return 0
