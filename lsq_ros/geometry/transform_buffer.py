"""A tree of frames over time, as tf keeps it, for nodes and bags alike."""

from bisect import bisect_left
from dataclasses import dataclass, field

import numpy as np

from lsq_ros.geometry import se3, so3
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError

_CLOCK_JUMP = 2 * 10**9  # A sample this much older than the newest means that the clock started again.
_MAX_SAMPLES = 100_000
_MAX_FRAMES = 10_000


def frame_name(frame: str) -> str:
    """The name without the leading slash that ROS 1 allowed."""
    return frame.lstrip("/")


@dataclass
class _Link:
    """The poses of a frame in its parent, in order of time."""

    parent: str
    static: bool
    stamps: list[int] = field(default_factory=list)
    poses: list[Floats] = field(default_factory=list)
    moved: bool = False

    def at(self, stamp: int, max_gap: float) -> Floats | None:
        after = bisect_left(self.stamps, stamp)
        if after < len(self.stamps) and self.stamps[after] == stamp:
            return self.poses[after]
        if not 0 < after < len(self.stamps) or self.stamps[after] - self.stamps[after - 1] > max_gap * 1e9:
            return None
        share = (stamp - self.stamps[after - 1]) / (self.stamps[after] - self.stamps[after - 1])
        start, end = self.poses[after - 1], self.poses[after]
        turn = so3.log(so3.compose(so3.inverse(start[3:]), end[3:]))
        position = start[:3] + share * (end[:3] - start[:3])
        return np.concatenate([position, so3.compose(start[3:], so3.exp(share * turn))])


class TransformBuffer:
    """Keeps `seconds` of every moving transform, and interpolates; it never extrapolates."""

    def __init__(self, seconds: float = 30.0) -> None:
        self._keep = round(seconds * 1e9)
        self._links: dict[str, _Link] = {}

    def add(self, parent: str, child: str, stamp: int, T_parent_child: Floats, static: bool = False) -> None:
        """Adds a pose (x, y, z, qx, qy, qz, qw). A frame has one parent: the last one given."""
        parent = frame_name(parent)
        child = frame_name(child)
        pose = np.array(T_parent_child, np.float64)
        if not (np.abs(pose).max() < 1e9 and abs((length := float(pose[3:] @ pose[3:]) ** 0.5) - 1) < 0.1):
            raise InputError(
                f"The transform {parent} → {child} is not finite or has no unit quaternion. Mend its source."
            )
        pose[3:] /= length
        link = self._links.get(child)
        if link is None or link.parent != parent:
            if not parent or not child or child in self._ancestors(parent):
                raise InputError(f"The transform {parent!r} → {child!r} would not leave tf a tree. Mend its source.")
            if len(self._links) >= _MAX_FRAMES and link is None:
                raise InputError(f"tf has more than {_MAX_FRAMES:,} frames; {child} is left out.")
        if link is None or link.parent != parent or static or link.static or stamp < link.stamps[-1] - _CLOCK_JUMP:
            link = self._links[child] = _Link(parent, static)
        link.moved = link.moved or (bool(link.poses) and not np.array_equal(pose, link.poses[-1]))
        place = bisect_left(link.stamps, stamp)
        if place == len(link.stamps) or link.stamps[place] != stamp:
            link.stamps.insert(place, stamp)
            link.poses.insert(place, pose)
        while len(link.stamps) > _MAX_SAMPLES or (len(link.stamps) > 2 and link.stamps[1] < stamp - self._keep):
            del link.stamps[0], link.poses[0]

    def lookup(
        self, target: str, source: str, stamp: int, *, rigid: bool = False, max_gap: float = np.inf
    ) -> Floats | None:
        """The 4×4 T_target_source at a stamp; None if it is not known, or only across more than `max_gap` seconds.

        With `rigid`, a link that has never moved holds at every stamp, as mounts repeated on /tf are meant to.
        """
        branches = self._branches(target, source)
        if branches is None:
            return None
        in_ancestor = []
        for links in branches:
            total = np.eye(4)
            for link in links:
                pose = link.poses[0] if link.static or (rigid and not link.moved) else link.at(stamp, max_gap)
                if pose is None:
                    return None
                total = se3.to_matrix(pose) @ total
            in_ancestor.append(total)
        return np.linalg.solve(in_ancestor[0], in_ancestor[1])

    def newest(self, target: str, source: str) -> int | None:
        """The last stamp at which every link between two frames is known; None if none of them changes with time."""
        links = [link for branch in self._branches(target, source) or () for link in branch]
        return min((link.stamps[-1] for link in links if not link.static), default=None)

    def connected(self, target: str, source: str) -> bool:
        """Whether two frames are in one tree."""
        return self._branches(target, source) is not None

    def parent(self, frame: str) -> str | None:
        """The frame's parent, if it has one."""
        link = self._links.get(frame_name(frame))
        return link.parent if link else None

    def chain(self, target: str, source: str) -> list[str]:
        """The frames from `target` to `source`, both included; none if they are not connected."""
        up = self._ancestors(frame_name(target))
        down = self._ancestors(frame_name(source))
        common = next((frame for frame in up if frame in down), None)
        return [] if common is None else up[: up.index(common) + 1] + down[: down.index(common)][::-1]

    def frames(self) -> list[str]:
        """Every frame that has been named."""
        return sorted(set(self._links) | {link.parent for link in self._links.values()})

    def _ancestors(self, frame: str) -> list[str]:
        frames = [frame]
        while frames[-1] in self._links:
            frames.append(self._links[frames[-1]].parent)
        return frames

    def _branches(self, target: str, source: str) -> list[list[_Link]] | None:
        """The links from each frame up to their closest common ancestor."""
        up = self._ancestors(frame_name(target))
        down = self._ancestors(frame_name(source))
        if up[-1] != down[-1]:
            return None
        while up and down and up[-1] == down[-1]:
            del up[-1], down[-1]
        return [[self._links[frame] for frame in frames] for frames in (up, down)]
