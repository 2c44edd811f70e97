"""Which topics hold the colour images that go with a depth camera's, by the names that drivers give them."""

import re
from collections.abc import Iterable

# The folders of a camera's colour images, best first. Simulators and kinect2_bridge use none.
_FOLDERS = ("color", "colour", "rgb", "", "left")
_OTHER_IMAGES = re.compile(
    r"depth|infra|(^|[_/])ir([_/]|$)|disparity|confidence|debug|fisheye|right|theora|zstd|ffmpeg"
)


def choose_colour(depth_topic: str, image_topics: Iterable[str]) -> str:
    """The full name of the colour topic in the depth camera's namespace, or "". Raw is preferred to compressed."""
    namespace = re.sub(r"/[^/]*depth[^/]*$", "", _folder(depth_topic))
    ranked = []
    for topic in image_topics:
        name = topic.removeprefix(f"{namespace}/")
        folder = _folder(name).partition("/")[0]
        if name != topic and folder in _FOLDERS and not _OTHER_IMAGES.search(name.lower()):
            grey = any(word in name for word in ("mono", "gray", "grey"))
            ranked.append((grey, _FOLDERS.index(folder), name.endswith("/compressed"), "rect" not in name, topic))
    return min(ranked)[-1] if ranked else ""


def camera_info_beside(image_topic: str) -> str:
    """The topic on which image_transport expects the images' CameraInfo."""
    folder, slash, _ = _without_transport(image_topic).rpartition("/")
    return f"{folder}{slash}camera_info"


def _folder(topic: str) -> str:
    return _without_transport(topic).rpartition("/")[0]


def _without_transport(topic: str) -> str:
    return re.sub(r"/compressed(Depth)?$", "", topic)
