"""The connected components of the graph. Relative poses are determined within one, and arbitrary between two."""

from collections.abc import Collection
from dataclasses import dataclass, field

from lsq_ros.slam.records import Constraint


@dataclass(eq=False)
class MapComponent:
    """Keyframes and landmarks that measurements connect.

    `root` is the earliest keyframe, which is held fixed until a prior ties the component to the map frame. `age_rank`
    is the root's (order of its trajectory, key). A component is `placed` if its position is known at least roughly, so
    that maps may show it.
    """

    members: list[int]
    root: int
    age_rank: tuple[int, int]
    placed: bool
    pose_priors: int = 0
    positions: list[Constraint] = field(default_factory=list)
    gnss_fixes: int = 0

    @property
    def has_prior(self) -> bool:
        return bool(self.pose_priors or self.positions or self.gnss_fixes)


class MapComponents:
    """The component of every key. A join relabels the smaller side, so a key is relabelled O(log n) times at most."""

    def __init__(self) -> None:
        self.of: dict[int, MapComponent] = {}
        self.all: set[MapComponent] = set()
        self._first: int | None = None
        self._any_prior = False

    def add_keyframe(self, key: int, trajectory_rank: int, placed: bool) -> None:
        self.of[key] = MapComponent([key], key, (trajectory_rank, key), placed)
        self.all.add(self.of[key])
        if self._first is None:
            self._first = key

    def add_landmark(self, key: int, keyframe: int) -> None:
        self.of[key] = self.of[keyframe]
        self.of[key].members.append(key)

    def remove(self, keys: Collection[int]) -> None:
        """Forgets keys that are no root, and whose components stay connected without them."""
        for component in {self.of.pop(key) for key in keys}:
            component.members = [key for key in component.members if key not in keys]

    def add_prior(self, prior: Constraint) -> None:
        component = self.of[prior.target]
        self._any_prior = True
        if prior.kind == "prior":
            component.pose_priors += 1
        else:
            component.positions.append(prior)

    def add_gnss_fix(self, key: int) -> None:
        self._any_prior = True
        self.of[key].gnss_fixes += 1

    def join(self, a: int, b: int) -> None:
        small, large = sorted((self.of[a], self.of[b]), key=lambda component: len(component.members))
        if small is large:
            return
        self.of.update(dict.fromkeys(small.members, large))
        self.all.remove(small)
        large.members += small.members
        large.positions += small.positions
        large.pose_priors += small.pose_priors
        large.gnss_fixes += small.gnss_fixes
        large.placed |= small.placed
        if small.age_rank < large.age_rank:
            large.root = small.root
            large.age_rank = small.age_rank

    def priority(self, component: MapComponent) -> tuple[bool, int, bool, bool, int, int]:
        """A sort key. When two components join, the one of lower priority is moved onto the other."""
        tied = (
            component.pose_priors > 0,
            len(component.positions) + component.gnss_fixes,
            self.in_map(component),
            component.placed,
        )
        return *tied, -component.age_rank[0], len(component.members)

    def in_map(self, component: MapComponent) -> bool:
        """Whether it is tied to the map frame: by a prior or, until there is one, by holding the first keyframe."""
        return component.has_prior if self._any_prior else self._first is not None and component is self.of[self._first]

    def related(self, a: int, b: int) -> bool:
        """Whether the pose of one key as seen from the other is determined by measurements."""
        return self.of[a] is self.of[b] or (self.of[a].has_prior and self.of[b].has_prior)
